"""The least that the trivial trial's steps cost with no runner around them."""

import io
import shutil
import subprocess
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import docker

from benchmarks.workload import SOLVE, TEST
from support.needs import BASE_ARCHIVE, BASE_IMAGE


def timed(trial, count, at_once):
    started = time.perf_counter()
    with ThreadPoolExecutor(at_once) as pool:
        assert list(pool.map(lambda _: trial(), range(count))) == [b"1\n"] * count
    return time.perf_counter() - started


def as_archive(script):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        (entry := tarfile.TarInfo("script.sh")).size = len(script)
        archive.addfile(entry, io.BytesIO(script.encode()))
    return buffer.getvalue()


def engine_api(count, at_once):
    api = docker.from_env(max_pool_size=at_once).api

    def trial():
        container = api.create_container(BASE_IMAGE, ["sleep", "infinity"])
        try:
            api.start(container)
            for script in (SOLVE, TEST):
                api.put_archive(container, "/", as_archive(script))
                api.exec_start(api.exec_create(container, ["bash", "/script.sh"]))
            chunks, _ = api.get_archive(container, "/logs/verifier/reward.txt")
            with tarfile.open(fileobj=io.BytesIO(b"".join(chunks))) as archive:
                return archive.extractfile("reward.txt").read()
        finally:
            api.remove_container(container, force=True)

    return timed(trial, count, at_once)


def bubblewrap(folder, count, at_once):
    """Both scripts in one process, with no network, no limits and no record."""
    if not (lower := folder / "lower").exists():
        lower.mkdir()
        subprocess.run(["sh", "-c", 'tar xOf "$0" layer.tar | tar x', BASE_ARCHIVE], cwd=lower, check=True)
    start = """mkdir u w r && mount -t overlay -o "lowerdir=$0,upperdir=u,workdir=w,volatile" overlay r &&
        exec bwrap --bind r / --proc /proc --dev /dev --unshare-all bash -c "$1" """

    def trial():
        scratch, script = tempfile.mkdtemp(dir=folder), f"{SOLVE}{TEST}cat /logs/verifier/reward.txt"
        try:
            return subprocess.check_output(["unshare", "--mount", "sh", "-c", start, lower, script], cwd=scratch)
        finally:
            shutil.rmtree(scratch)

    return timed(trial, count, at_once)
