"""What this machine can do, found by trying it, and how to mend what it cannot."""

import shutil
from collections.abc import AsyncIterator
from typing import NamedTuple

from harbor_env.errors import SandboxError
from harbor_env.sandboxes import programs
from harbor_env.sandboxes.backend import BackendOptions, SandboxSpec
from harbor_env.sandboxes.docker.engine import Engine
from harbor_env.sandboxes.lifetime import cache_dir
from harbor_env.sandboxes.local import LocalBackend
from harbor_env.sandboxes.local.probe import LIMITS

_CGROUP_REMEDY = (
    "Run as root, or in a systemd session on cgroup v2 with Delegate=cpu memory pids for user@.service. "
    "Until then, each result names the limit under `unenforced`."
)
_USERS_REMEDY = (
    "As root: apt-get install uidmap; usermod --add-subuids 100000-165535 --add-subgids 100000-165535 YOU. "
    "Until then, tasks that need a user other than root fail, and so may apt."
)


class Finding(NamedTuple):
    subject: str
    works: bool
    detail: str  # what was found, or how to mend it


async def diagnose() -> list[Finding]:
    return [await _docker(), *[finding async for finding in _local()]]


async def _docker() -> Finding:
    try:
        engine = Engine()
        version = await engine.call("give its version", lambda api: api.version())
    except SandboxError as error:
        return Finding("docker", False, str(error).partition(" (")[0])
    return Finding("docker", True, f"engine {version['Version']} at {engine.host}")


async def _local() -> AsyncIterator[Finding]:
    try:
        backend = LocalBackend(BackendOptions(stand_in_image=True))
        abilities = await backend.abilities()
    except (SandboxError, OSError) as error:
        yield Finding("local", False, str(error))
        return
    free = shutil.disk_usage(cache_dir()).free >> 30
    yield Finding(
        "local",
        True,
        f"runc, {'rootless' if backend.privileges.rootless else 'as root'}; {free} GiB free in {cache_dir()}",
    )
    yield Finding("local: users", backend.privileges.all_users, "" if backend.privileges.all_users else _USERS_REMEDY)
    missing = [limit for limit in LIMITS if limit not in abilities.limits]
    yield Finding(
        "local: limits", not missing, f"No {', '.join(missing)}. {_CGROUP_REMEDY}" if missing else ", ".join(LIMITS)
    )
    yield await _try_launch("local: stand-in image", backend, online=False, remedy="")
    yield await _try_launch(
        "local: network", backend, online=True, remedy="It needs slirp4netns and access to /dev/net/tun."
    )
    for subject, program in (("local: pull without Docker", "skopeo"), ("local: build without Docker", "buildah")):
        yield Finding(subject, bool(path := programs.find(program)), path or f"apt-get install {program}")


async def _try_launch(subject: str, backend: LocalBackend, *, online: bool, remedy: str) -> Finding:
    try:
        await (await backend.launch(SandboxSpec(await backend.pull(""), network="on" if online else "off"))).destroy()
    except (SandboxError, OSError) as error:
        return Finding(subject, False, f"{error} {remedy}".strip())
    return Finding(subject, True, "")
