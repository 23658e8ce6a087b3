"""A real Ray cluster on loopback: a head with no CPUs, and workers that share no cache and cannot see the tasks."""

import contextlib
import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from harbor_env import run_job
from support.cli import COMMAND, harbor_env, trials_of
from support.needs import require
from support.processes import pids_with, wait_until
from support.tasks import write_task

RAY_ENV = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex()}
ROLLOUTS = """
import asyncio, json, sys
from harbor_env import HarborEnv
from support.agents import SHELL_LOOP
from support.model_server import ModelServer, turns_so_far

class Hooked(HarborEnv):
    async def post_sandbox_setup(self, state):
        await state["sandbox"].write_file("big", bytes(range(256)) * 40_000)
        assert await state["sandbox"].read_file("big") == bytes(range(256)) * 40_000

model = ModelServer()
model.script = lambda request: ["cp /installed done", "done"][turns_so_far(request)]
env = Hooked(SHELL_LOOP, sys.argv[1], install="touch /installed", sandbox="docker", ray_address=sys.argv[2])
states = [asyncio.run(env.rollout(env.dataset[0], model.client(), "policy")) for _ in range(3)]
print(json.dumps([(state["reward"], state["harbor"]["error"], len(state["trajectory"])) for state in states]))
"""


class Cluster:
    def __init__(self, folder, hidden):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        # Ray would swap 127.0.0.1 for the machine's public address.
        self.address, self.folder, self._hidden, self.nodes = f"127.0.0.2:{self.port}", folder, hidden, {}

    def start(self, name, *flags):
        command = [Path(sys.executable).with_name("ray"), "start", "--block", "--node-ip-address=127.0.0.2", *flags]
        command += [
            "--object-store-memory=100000000",
            "--disable-usage-stats",
            "--min-worker-port=0",
            "--max-worker-port=0",
        ]
        # In its own namespaces, so that it cannot see the tasks, and all of it dies at once, as a machine would.
        hide = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c"]
        hide += ['mount -t tmpfs none "$0" && exec "$@"', self._hidden]
        env = os.environ | RAY_ENV | {"HARBOR_ENV_CACHE": str(self.folder / name), "PYTHONUNBUFFERED": "1"}
        with (log := self.folder / f"{name}.log").open("w") as file:
            self.nodes[name] = subprocess.Popen([*hide, *command], env=env, stdout=file, stderr=file, cwd="/")
        wait_until(lambda: "Ray runtime started" in log.read_text() or self.nodes[name].poll() is not None, 120)
        assert self.nodes[name].poll() is None, log.read_text()

    def has_run_images(self, name):
        return len(list((self.folder / name).glob("cluster/docker/*")))


@pytest.fixture
def tasks(tmp_path):
    (tmp_path / "set").mkdir()
    return tmp_path / "set"


@pytest.fixture
def cluster(engine, tasks, monkeypatch):
    require(os.geteuid() == 0, "root")
    for name, value in RAY_ENV.items():
        monkeypatch.setenv(name, value)
    cluster = Cluster(Path(tempfile.mkdtemp(prefix="ray")), tasks)  # Its sockets' paths must be short.
    try:
        head = ["--head", f"--port={cluster.port}", "--include-dashboard=false", f"--temp-dir={cluster.folder}"]
        cluster.start("head", *head, "--num-cpus=0")
        for name in "ab":
            cluster.start(name, f"--address={cluster.address}", "--num-cpus=2", f"--memory={1 << 30}")
        yield cluster
    finally:
        for node in cluster.nodes.values():
            node.kill()
            node.wait()
        shutil.rmtree(cluster.folder, ignore_errors=True)


def most_at_once(trials):
    moments = [
        (trial["agent_execution"][key], change)
        for trial in trials
        for key, change in (("started_at", 1), ("finished_at", -1))
    ]
    return max(sum(change for when, change in moments if when <= now) for now, _ in moments)


def test_rollouts_and_a_job_that_loses_a_node(cluster, tasks, tmp_path):
    """One test, since the cluster is slow to start."""
    built = write_task(
        tasks / "built", dockerfile="COPY data /data", check="[ -e done -a -e /data ]", files={"environment/data": "x"}
    )
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    output = subprocess.check_output([sys.executable, "-c", ROLLOUTS, built, cluster.address], env=env, timeout=200)
    assert json.loads(output.splitlines()[-1]) == [[1, None, 2]] * 3
    assert sorted(map(cluster.has_run_images, "ab")) == [0, 1]  # Each went where the image was.

    on_ray = ["--ray", cluster.address, "--sandbox", "docker", "-o", str(tmp_path)]
    assert "No node of the Ray cluster has" in harbor_env("run", built, *on_ray, "--override-memory-mb", 2000).stderr

    for name, case in {"pass": {"txt": "1"}, "part": {"txt": "0.1"}, "crash": {}}.items():
        write_task(tasks / name, **case)
    seconds = f"600.{secrets.randbelow(10**12)}"
    flags = ["--run-command", f"s={seconds}; sleep $s; true", "-k", "4", "-n", "8", "--job-name", "job"]
    flags.append("--no-controls")  # A control would wait for a place, which the sleeping agents hold.

    def agents():
        return pids_with(f"sleep {seconds}")

    def let_agents_finish():
        for pid in agents():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    with subprocess.Popen([*COMMAND, "run", tasks, *on_ray, *flags]) as runner, contextlib.ExitStack() as cleanup:
        cleanup.callback(runner.kill)
        wait_until(lambda: len(agents()) == 4, 120)  # Each node has room for two.
        let_agents_finish()
        wait_until(lambda: len(trials_of(tmp_path / "job")) == len(agents()) == 4, 120)
        cluster.nodes["a"].send_signal(signal.SIGKILL)
        cluster.nodes["a"].wait()
        wait_until(lambda: let_agents_finish() or runner.poll() is not None, 200)
        assert runner.returncode == 0
    trials = trials_of(tmp_path / "job")
    assert any(trial["harbor_env"]["retried"] for trial in trials)
    assert (len(trials), most_at_once(trials)) == (16, 4)
    here = run_job(tasks, run_command="true", n_attempts=4, sandbox="docker", jobs_dir=tmp_path, job_name="here")
    on_one, on_many = (json.loads((job / "result.json").read_text())["stats"] for job in (here, tmp_path / "job"))
    assert on_many == on_one
