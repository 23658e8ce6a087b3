"""What this machine can do, found by trying it, and how to mend what it cannot."""

import shutil
from collections.abc import AsyncIterator
from typing import NamedTuple

from harbor_env.errors import SandboxError
from harbor_env.sandboxes import programs
from harbor_env.sandboxes.backend import BackendOptions, SandboxSpec
from harbor_env.sandboxes.backends.docker.engine import Engine
from harbor_env.sandboxes.backends.docker.images import Images
from harbor_env.sandboxes.backends.local import LocalBackend
from harbor_env.sandboxes.backends.local.layer_folder import why_unfit_for_layers
from harbor_env.sandboxes.backends.local.probe import LIMITS
from harbor_env.sandboxes.backends.local.store import Store
from harbor_env.sandboxes.lifetime import cache_dir

_CGROUP_REMEDY = (
    "Run as root, or in a systemd session on cgroup v2 with Delegate=cpu memory pids for user@.service. "
    "Until then, each result names the limit under `unenforced`."
)
_STORAGE_REMEDY = (
    "storage_mb needs root, mke2fs (e2fsprogs) and loop devices. "
    "Until then, one rollout can fill the disk, and all that run meanwhile are masked."
)
_CLIENT_REMEDY = (
    "Install Docker's Compose or buildx plug-in. Until then, builds go through the bare Engine API, "
    "and each result names what may differ from Harbor's image."
)
_USERS_REMEDY = (
    "As root: apt-get install uidmap; usermod --add-subuids 100000-165535 --add-subgids 100000-165535 YOU. "
    "Until then, tasks that need a user other than root fail, and so may apt."
)


class Finding(NamedTuple):
    """One row of `harbor-env doctor`."""

    subject: str
    works: bool
    detail: str  # what was found, or how to mend it


async def diagnose() -> list[Finding]:
    docker = await _docker()
    builds = [await _docker_builds()] if docker.works else []
    return [docker, *builds, *[finding async for finding in _local()]]


async def _docker() -> Finding:
    try:
        engine = Engine()
        version = await engine.call("give its version", lambda api: api.version())
    except SandboxError as error:
        return Finding("docker", False, str(error).partition(" (")[0])
    return Finding("docker", True, f"engine {version['Version']} at {engine.host}")


async def _docker_builds() -> Finding:
    subject, images = "docker: BuildKit", Images(Engine(), BackendOptions())
    if not await images.can_use_buildkit():
        return Finding(subject, False, "This engine has none. Dockerfiles are rewritten for its own builder.")
    if client := await images.buildkit.find_client():
        return Finding(subject, True, f"through {client}")
    return Finding(subject, False, _CLIENT_REMEDY)


def _layers(store: Store) -> Finding:
    subject = "local: layers"
    if problem := why_unfit_for_layers(store.unpacked / "partial"):
        return Finding(
            subject,
            False,
            f"Neither {cache_dir()} nor {store.unpacked} can hold a layer that deletes a file ({problem}). "
            "Set HARBOR_ENV_CACHE or HARBOR_ENV_SCRATCH to a folder on a local disk.",
        )
    detail = f"{shutil.disk_usage(store.unpacked).free >> 30} GiB free in {store.unpacked}"
    if store.unpacked != store.folder:
        detail += f", since {cache_dir()} cannot hold a layer that deletes a file"
    return Finding(subject, True, detail)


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
    yield _layers(Store(backend.privileges))
    yield Finding("local: users", backend.privileges.all_users, "" if backend.privileges.all_users else _USERS_REMEDY)
    missing = [limit for limit in LIMITS if limit not in abilities.limits]
    yield Finding(
        "local: limits", not missing, f"No {', '.join(missing)}. {_CGROUP_REMEDY}" if missing else ", ".join(LIMITS)
    )
    limits_storage = await backend.limits_storage()
    yield Finding("local: storage", limits_storage, "storage_mb" if limits_storage else _STORAGE_REMEDY)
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
