"""The local sandbox as an ordinary user. Root only sets the stage, in a mount namespace that ends with the test."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest

from support.agents import curl
from support.cli import trials_of
from support.gpus import REACHABLE, StandInDriver
from support.needs import BASE_ARCHIVE, BASE_IMAGE, ROOT, require
from support.tasks import write_task


@pytest.fixture
def home(local):
    require(os.geteuid() == 0, "root, to become another user")
    path = Path(tempfile.mkdtemp(dir="/var/tmp"))
    shutil.chown(path, "nobody")
    yield path
    shutil.rmtree(path)


def as_nobody(home, script, *, subordinate_ids, as_root=()):
    """Our Python and our code may lie where only root can look, so they are mounted into the user's home."""
    lent = {"python": sys.base_prefix, "site": sysconfig.get_path("purelib"), "code": ROOT}
    (home / "ids").write_text("nobody:200000:65536\n" if subordinate_ids else "")
    env = {"HOME": home, "PATH": "/usr/bin:/bin", "HARBOR_ENV_SCRATCH": home, "DOCKER_HOST": f"unix://{home}/none"}
    env |= {"PYTHONPATH": f"{home}/code:{home}/site", "LD_LIBRARY_PATH": home / "python/lib"}
    program = f'harbor-env() {{ {home}/python/bin/python3 -m harbor_env "$@"; }}; {script}'
    stage = [f"mkdir {name}; mount --bind {shlex.quote(str(path))} {name}" for name, path in lent.items()]
    stage += ["mount --bind ids /etc/subuid; mount --bind ids /etc/subgid"]
    stage += ["mount -t tmpfs -o mode=755 none /dev/net; mknod -m 666 /dev/net/tun c 10 200"]  # as on most hosts
    stage += as_root
    become = [
        "setpriv",
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "env",
        "-i",
        *(f"{k}={v}" for k, v in env.items()),
    ]
    stage.append(shlex.join([*become, "bash", "-ec", program]))
    subprocess.run(["unshare", "--mount", "bash", "-ec", "\n".join(stage)], cwd=home, check=True)
    assert [path.name for path in (home / "harbor-env-65534").iterdir()] == ["root"]
    return {trial["task_name"]: trial["harbor_env"] for trial in trials_of(home / "jobs/job")}


def test_with_subordinate_ids(home, model):
    dockerfile = "RUN useradd -m worker\nUSER worker\nWORKDIR /home/worker"
    check = '[ "$(cat who) $(stat -c %U who) $(cat /installed)" = "worker worker yes" ] && ! touch /etc/x'
    write_task(home / "task", dockerfile=dockerfile, toml="[environment]\nmemory_mb = 300", check=check)
    flags = ["--run-command", f"id -un > who; {curl(flags='-f')}", "--install", "echo yes > /installed", "-m", "policy"]
    script = f"harbor-env load code/{BASE_ARCHIVE.relative_to(ROOT)}; harbor-env run task --job-name job "
    script += f"--base-url {model.url} {shlex.join(flags)} --cache-limit-gb 0.000001; "
    script += "(cd .cache/harbor-env/images; ls -A layers; ls -A | grep -e buildah -e evicted || :) > left; "
    script += "harbor-env clean --images"
    result = as_nobody(home, script, subordinate_ids=True)["task"]
    assert (result["error"], result["reward"], len(model.requests)) == (None, 1, 1)
    assert result["unenforced"] == ["memory_mb", "max_processes"]  # This user has been given no cgroup.
    assert len((home / "left").read_text().split()) == 1  # The loaded image's layer alone was not evicted.
    assert not (home / ".cache/harbor-env/images").exists()


def test_without_them_only_root_exists(home):
    image = f"[environment]\ndocker_image = '{BASE_IMAGE}'\n"
    write_task(home / "tasks/root", toml=image, solve="touch /made", check="[ -e /made ]")
    write_task(home / "tasks/user", toml=f"{image}[agent]\nuser = 'nobody'", txt="1")
    results = as_nobody(home, "! harbor-env run tasks --stand-in-image --job-name job", subordinate_ids=False)
    assert results["root"]["reward"] == 1
    assert "subordinate ids" in results["user"]["error"]["message"]


def test_the_stand_in_image_names_the_mount_that_keeps_it_from_working(home):
    """A GPU node has its driver mounted below /usr."""
    write_task(home / "task", toml=f"[environment]\ndocker_image = '{BASE_IMAGE}'", txt="1")
    script = "COLUMNS=400 harbor-env doctor > doctor || :; harbor-env run task --stand-in-image --job-name job"
    result = as_nobody(home, script, subordinate_ids=False, as_root=["mount -t tmpfs none /usr/src"])["task"]
    reason = "needs root on this host, because /usr/src is a mount point"
    assert reason in result["error"]["message"] and reason in (home / "doctor").read_text()
    assert "slirp4netns" not in (home / "doctor").read_text()


def test_the_demonstration_uses_its_tasks_own_image_where_the_stand_in_needs_root(home):
    script = f"harbor-env load code/{BASE_ARCHIVE.relative_to(ROOT)} --name python:3.12-slim; "
    script += "harbor-env demo -i fix-median -k 1 -a oracle --job-name job"
    [result] = as_nobody(home, script, subordinate_ids=True, as_root=["mount -t tmpfs none /usr/src"]).values()
    assert (result["error"], result["reward"]) == (None, 1)


def test_a_gpu(home):
    driver = StandInDriver(home / "driver", {5: "NVIDIA H200", 2: "NVIDIA H200"})
    toml = f"[environment]\ndocker_image = '{BASE_IMAGE}'\ngpus = 1"
    write_task(home / "task", toml=toml, check=f'[ "$({REACHABLE})" = 2 ] && ldconfig -p | grep -q libcuda.so.1')
    script = f"HARBOR_ENV_GPU_ROOT={driver.root} harbor-env run task --stand-in-image --gpu-devices 1 --job-name job"
    assert as_nobody(home, script, subordinate_ids=False)["task"]["reward"] == 1
