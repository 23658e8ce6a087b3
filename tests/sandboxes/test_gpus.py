"""GPU tasks, with a stand-in driver. The runtimes, the device files and the cgroup that guards them are real."""

import asyncio
import json
import os
import re
import shutil

import pytest
import yaml

from harbor_env import Runner, load_tasks
from harbor_env.sandboxes.gpus import Gpu, lease_gpus
from harbor_env.sandboxes.local import LocalBackend, probe
from support.gpus import REACHABLE, StandInDriver, hold_in_another_process
from support.needs import require
from support.tasks import write_task

# By minor number. The indexes are 0, 1 and 2.
GPUS = {5: "NVIDIA H200", 2: "NVIDIA H200", 7: "NVIDIA A100-SXM4-80GB"}
ONE = "[environment]\ngpus = 1\n"
LOADS_CUDA = "env -i /usr/bin/python3 -c 'import ctypes.util as u, ctypes; ctypes.CDLL(u.find_library(\"cuda\") or 1)'"


@pytest.fixture
def install(local, tmp_path, monkeypatch):
    require(os.geteuid() == 0, "root, to make device files")

    def install(**flaws):
        monkeypatch.setenv("HARBOR_ENV_GPU_ROOT", str(tmp_path / "driver"))
        return StandInDriver(tmp_path / "driver", GPUS, **flaws)

    return install


@pytest.fixture
def driver(install):
    return install()


@pytest.fixture
def load(tmp_path):
    return lambda name="task", **case: load_tasks(write_task(tmp_path / name, **case))[0]


def runner(**options):
    return Runner(**{"sandbox": "local", "max_retries": 0, "regrade_wait_sec": 1} | options)


def sees(minors):
    return f'[ "$({REACHABLE})" = "{minors}" ]'


def write_cdi(driver, name, spec):
    path = driver.root / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(spec) if path.suffix == ".json" else yaml.safe_dump(spec, explicit_start=True))


@pytest.mark.thorough(runtime="runc", cdi="etc/cdi/nvidia.json")
@pytest.mark.thorough(runtime="crun", cdi="var/run/cdi/nvidia.yaml")
@pytest.mark.parametrize("runtime", ["runc", "crun"])
@pytest.mark.parametrize("cdi", [None, "etc/cdi/nvidia.json", "var/run/cdi/nvidia.yaml"])
async def test_a_sandbox_gets_its_gpus_alone_and_the_driver_is_not_its_work(driver, load, runtime, cdi, monkeypatch):
    if runtime == "runc":
        monkeypatch.setattr(probe, "find_crun", lambda _: None)
    if cdi:
        write_cdi(driver, cdi, driver.cdi_spec())
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    task = load(toml="[environment]\ngpus = 2", check=f"{sees(27)} && {LOADS_CUDA}")
    async with runner(gpu_devices=f"1,{driver.uuids[7]}").episode(task) as episode:
        assert (await episode.run(REACHABLE)).stdout == "27"
        assert (await episode.run("echo /dev/nvidia*")).stdout.split() == [
            f"/dev/nvidia{each}" for each in ("-uvm", 2, 7, "ctl")
        ]
        said = await episode.run("echo $CUDA_VISIBLE_DEVICES,$NVIDIA_VISIBLE_DEVICES; ls /tmp")
        assert said.stdout == (",void\n" if cdi else ",\n")
        overwrite = await episode.run("echo >> $(ldconfig -p | grep -o '/.*libcuda.so.1')")
        assert "Read-only file system" in overwrite.stderr
        if not cdi:
            assert (await episode.run("nvidia-smi && ls /usr/lib/*/{libcuda.so,libnvso.so.1}")).exit_code == 0
        await episode.run("touch /etc/work")
        async with episode.fork() as fork:  # It starts from a snapshot.
            result = await fork.grade()
        in_a_snapshot = (await episode.sandbox.tracker.changes()).all()
    assert "/etc/work" in in_a_snapshot and not any(map(re.compile("cuda|nv|ld|driver").search, in_a_snapshot))
    assert (result.reward, result.tampering, result.unenforced) == (1, [], []), result.steps[0].verifier_output
    assert [each.path for each in result.changes] == ["/etc/work"]
    assert any("shares its GPUs" in each for each in result.warnings)


async def test_a_task_without_gpus_sees_none_and_does_not_wait(driver, load):
    task = load(check=f"{sees('')} && ! ls /dev/nvidia* && ! {LOADS_CUDA}")
    lease = await lease_gpus(list(driver.uuids.values()), 3)
    assert (await runner(gpu_devices="all").run(task)).reward == 1
    lease.release()


@pytest.mark.parametrize("directory", ["usr/local/nvidia/bin", "on-the-path"])
async def test_a_sandbox_gets_nvidia_smi_itself_and_not_the_hosts_wrapper_script(driver, load, monkeypatch, directory):
    monkeypatch.setenv("PATH", str(driver.root / "on-the-path"), prepend=":")
    binary = driver.root / directory / "nvidia-smi"
    binary.parent.mkdir()
    shutil.copy("/usr/bin/basename", binary)
    task = load(toml=ONE, check='[ "$(nvidia-smi /the/binary)" = binary ]')
    assert (await runner(gpu_devices="0").run(task)).reward == 1


async def test_a_stale_specification_is_passed_over(driver, load, caplog):
    spec = driver.cdi_spec()
    spec["containerEdits"]["mounts"][0]["hostPath"] += ".upgraded"
    write_cdi(driver, "etc/cdi/nvidia.yaml", spec)
    write_cdi(driver, "etc/cdi/another.yaml", spec | {"kind": "example.com/card"})
    assert (await runner(gpu_devices="0").run(load(toml=ONE, check=f"{sees(5)} && {LOADS_CUDA}"))).reward == 1
    assert "nvidia.yaml is out of date" in caplog.text and "another.yaml" not in caplog.text


async def test_a_specification_that_cannot_be_applied_is_refused(driver, load):
    spec = driver.cdi_spec()
    spec["containerEdits"]["intelRdt"] = {"closID": "gpu"}
    write_cdi(driver, "etc/cdi/nvidia.json", spec)
    result = await runner(gpu_devices="0").run(load(toml=ONE, txt="1"))
    assert result.masked and "nvidia.json has intelRdt" in result.primary_fault.message


async def test_gpu_types_choose_the_gpu_and_a_container_may_have_only_some(install, load):
    install(without_device=[5])
    for types, minor in {'["H100", "a100-80gb"]': 7, '["H200"]': 2}.items():
        result = await runner(gpu_devices="all").run(load(toml=f"{ONE}gpu_types = {types}", check=sees(minor)))
        assert (result.reward, result.unenforced) == (1, [])


@pytest.mark.parametrize(
    ("devices", "toml", "flaws", "message"),
    [
        (None, ONE, {}, "gpus, in the local sandbox without gpu_devices (--gpu-devices)"),
        ("3", ONE, {}, "no GPU 3. nvidia-smi lists: 0 (NVIDIA H200), 1 (NVIDIA H200), 2 (NVIDIA A100"),
        ("0,0", "[environment]\ngpus = 2", {}, "gpus = 2. The GPUs that may be used are: 0 (NVIDIA H200)."),
        ("all", f"{ONE}gpu_types = ['A10']", {}, "gpus = 1 and gpu_types = ['A10']"),
        ("1", ONE, {"partitioned": [2]}, "The GPU 1 (NVIDIA H200) has MIG on"),
        ("1", ONE, {"without_device": [2]}, "The GPU 1 (NVIDIA H200) has no device file"),
    ],
)
async def test_what_cannot_be_given_is_refused_before_the_build(install, load, devices, toml, flaws, message):
    install(**flaws)
    result = await runner(gpu_devices=devices).run(load(toml=toml, dockerfile="RUN false"))
    assert result.masked and result.primary_fault.owner == "task" and message in result.primary_fault.message


async def test_a_broken_driver_is_named(driver, load):
    async def problem():
        result = await runner(gpu_devices="0").run(load(toml=ONE, txt="1"))
        assert result.masked
        return result.primary_fault.message

    working = (driver.root / "usr/bin/nvidia-smi").read_text()
    driver.write_program("nvidia-smi", "#!/bin/sh\necho Driver/library version mismatch; exit 18")
    assert "status 18: Driver/library version mismatch" in await problem()
    driver.write_program("nvidia-smi", working)
    driver.libcuda.unlink()
    assert f"{driver.libcuda.name} is neither in the loader's cache" in await problem()
    (driver.root / "dev/nvidia-uvm").rename(driver.root / "uvm")
    assert "dev/nvidia-uvm is missing" in await problem()
    driver.write_program("nvidia-modprobe", f"#!/bin/sh\nmv {driver.root}/uvm {driver.root}/dev/nvidia-uvm")
    assert "neither in the loader's cache" in await problem()


async def test_doctor_lists_the_gpus(driver):
    (row,) = [each for each in await LocalBackend.diagnose() if each.subject == "local: GPUs"]
    assert row.works and row.detail.startswith("0 (NVIDIA H200), 1 (NVIDIA H200), 2 (NVIDIA A100-SXM4-80GB), from the")


async def test_trials_wait_for_another_process_beyond_their_timeouts_and_then_take_turns(driver, load):
    task = load(toml=f"{ONE}build_timeout_sec = 5", solve="sleep 0.2", check=sees(2))
    await runner().run(load("builds the image", txt="1"))
    async with runner(gpu_devices="1") as shared:
        with hold_in_another_process([driver.uuids[2]]) as holder:
            group = asyncio.create_task(shared.run_group(task, size=3))
            assert not (await asyncio.wait([group], timeout=5.5))[0]
            holder.kill()
        results = await group
    assert [(each.reward, each.masked) for each in results] == [(1, False)] * 3
    spans = sorted((each.timings["agent_setup"].started_at, each.timings["teardown"].finished_at) for each in results)
    assert spans[0][1] <= spans[1][0] and spans[1][1] <= spans[2][0]


@pytest.mark.thorough(needs="the audit")
@pytest.mark.parametrize("needs", ["a separate verifier", "control runs and a regrade", "the audit"])
async def test_a_trials_other_sandboxes_use_its_gpu(driver, load, needs):
    """Two trials share one GPU, so a trial that waited for a second would wait for ever."""
    files = {"tests/test_it.py": "import os\n\ndef test_it():\n    assert os.path.exists('/done')\n"}
    case = {
        "a separate verifier": {
            "toml": '[verifier]\nenvironment_mode = "separate"\n[verifier.environment]\ngpus = 1',
            "solve": f"{sees('')}",
            "check": sees(5),
        },
        "control runs and a regrade": {
            "toml": ONE,
            "solve": "touch /solved",
            "test": f"{sees(5)} && [ ! -e /done ] && echo 1 > /logs/verifier/reward.txt",
        },
        "the audit": {
            "toml": ONE,
            "solve": "touch /done",
            "check": f"{sees(5)} && pytest /tests/test_it.py >&2",
            "files": files,
        },
    }[needs]
    async with runner(gpu_devices="0", run_command="touch /done", audit="flag") as shared, asyncio.timeout(240):
        results = await shared.run_group(load(**case), size=2)
    for result in results:
        assert not result.masked
        if needs == "control runs and a regrade":
            assert (result.reward, result.control.owner) == (0, "agent") and result.steps[0].regrades
        else:
            assert result.reward == 1
            assert needs != "the audit" or result.steps[0].audit.verdict == "clean"


async def test_an_agent_that_hogs_its_gpu_is_not_masked(driver, load):
    """A lock on a file of the driver stands in for the GPU's memory, since every sandbox has the same file."""
    memory = "/usr/bin/nvidia-smi"
    task = load(toml=ONE, solve="true", test=f"flock -n {memory} true && echo 1 > /logs/verifier/reward.txt")
    result = await runner(gpu_devices="0", run_command=f"setsid -f flock {memory} sleep 999 &>/dev/null").run(task)
    assert (result.reward, result.masked) == (0, False)


@pytest.mark.unit
async def test_small_requests_do_not_starve_a_large_one_and_a_cancelled_wait_holds_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("HARBOR_ENV_CACHE", str(tmp_path))
    gpus = ["GPU-a", "GPU-b"]
    first = await lease_gpus(gpus, 1)
    cancelled, large, small = (asyncio.create_task(lease_gpus(gpus, count)) for count in (2, 2, 1))
    assert not (await asyncio.wait([cancelled, large, small], timeout=0.2))[0]
    cancelled.cancel()
    assert first.share()
    first.release()
    assert not (await asyncio.wait([large, small], timeout=0.2))[0]
    first.release()
    assert (await large).uuids == tuple(gpus) and not small.done() and not first.share()
    large.result().release()
    (await small).release()


@pytest.mark.unit
@pytest.mark.parametrize(
    ("model", "fits", "does_not"),
    [
        ("NVIDIA H100 80GB HBM3", ["H100", "h100-80gb", "any"], ["H200", "H10"]),
        ("NVIDIA A100-SXM4-40GB", ["A100", "a100-40gb"], ["A10", "A100-80GB"]),
        ("NVIDIA L40S", ["L40S"], ["L4", "L40"]),
    ],
)
def test_a_type_fits_by_whole_words(model, fits, does_not):
    assert list(filter(Gpu(0, "", model, 0, False, "").is_of_type, fits + does_not)) == fits


@pytest.mark.unit
def test_the_option_takes_indexes_and_uuids():
    assert [Runner(gpu_devices=each).config.gpu_devices for each in (3, [6, 7], "6, GPU-ab")] == [
        "3",
        "6,7",
        "6,GPU-ab",
    ]
    for wrong, message in {"MIG-ab": "MIG", "0:1": "MIG", "": "indexes", "all,1": "indexes", "-1": "indexes"}.items():
        with pytest.raises(ValueError, match=message):
            Runner(gpu_devices=wrong)


async def test_docker_is_asked_for_the_same_gpus(engine, driver, load, monkeypatch):
    import docker

    asked = []
    create = docker.APIClient.create_container_from_config

    def record(api, config, *rest):
        asked.append(config["HostConfig"]["DeviceRequests"])
        return create(api, config, *rest)

    monkeypatch.setattr(docker.APIClient, "create_container_from_config", record)
    for devices, request in {"1": {"DeviceIDs": [driver.uuids[2]]}, None: {"Count": 1}}.items():
        result = await runner(sandbox="docker", gpu_devices=devices).run(load(toml=ONE, txt="1"))
        assert asked[-1] == [request | {"Capabilities": [["gpu"]]}]
        assert "the engine has none" in result.primary_fault.message
