"""The local backend, which combines the image store, a container and its network, with its `doctor` and `clean`."""

import asyncio
import contextlib
import dataclasses
import functools
import hashlib
import logging
import os
import shutil
import sys
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from pathlib import Path

from harbor_env import host
from harbor_env.cache import Memo, cache_dir, is_locked, schedule_eviction
from harbor_env.concurrency import uninterrupted
from harbor_env.errors import SandboxError, TaskError, TrialError, UnsupportedFeatureError
from harbor_env.images import Recipe
from harbor_env.sandboxes.backend import ALL_LIMITS, Backend, Builder, Capabilities, Finding
from harbor_env.sandboxes.container import LoweredStorage, Machine
from harbor_env.sandboxes.files import Files, in_batches
from harbor_env.sandboxes.gpus import GpuRequest, find_program, find_usable_gpus, list_gpus
from harbor_env.sandboxes.local import network, nvidia, stand_in
from harbor_env.sandboxes.local.container import NAME_PREFIX, Filesystem, RuncContainer, scratch_dir
from harbor_env.sandboxes.local.images import LocalImages
from harbor_env.sandboxes.local.oci import CRUN_STATE, HOST_DISK, Confinement, ContainerEdits, Runtime
from harbor_env.sandboxes.local.privileges import get_privileges
from harbor_env.sandboxes.local.probe import LIMITS, HostSupport, probe, probe_storage
from harbor_env.sandboxes.local.store import SCRATCH_LAYERS_PREFIX, Store, scratch_layers_dir, why_unfit_for_layers
from harbor_env.sandboxes.overlay_mounts import LowerDirectories, can_mount_overlays
from harbor_env.sandboxes.spec import STAND_IN, BackendOptions, Image, SandboxSpec

_MAX_SHARE_OF_FREE_SPACE = 0.8  # File system metadata adds up to a tenth, and other sandboxes need the rest.
_MIN_STORAGE_MB = 4
# A program that meets a full disk may delete its file at once, so samples look for one that is nearly full.
_NEARLY_FULL_FREE_SHARE = 0.1
_MAX_FILL_BYTES_PER_SEC = 4 << 30
_MIN_SAMPLE_INTERVAL_SEC = 0.005
_MAX_SAMPLE_INTERVAL_SEC = 0.25

_CGROUP_REMEDY = (
    "Run as root, or in a systemd session on cgroup v2 with Delegate=cpu memory pids for user@.service. "
    "Until then, each result names the limit under `unenforced`."
)
_STORAGE_REMEDY = (
    "storage_mb needs root, mke2fs (e2fsprogs) and loop devices. "
    "Until then, one rollout can fill the disk, and all that run meanwhile are masked."
)
_USERS_REMEDY = (
    "As root: apt-get install uidmap; usermod --add-subuids 100000-165535 --add-subgids 100000-165535 YOU. "
    "Until then, tasks that need a user other than root fail, and so may apt."
)

_IPV6_NAMES = ("fe00::0\tip6-localnet", "ff00::0\tip6-mcastprefix", "ff02::1\tip6-allnodes", "ff02::2\tip6-allrouters")

logger = logging.getLogger("harbor_env")


class LocalBackend(Backend):
    """Sandboxes on this machine, with runc or crun and no daemon.

    Attributes:
        privileges: How this process acts as root for its sandboxes.
        images: Pulls, builds and loads images into the local store.
    """

    name = "local"
    capabilities = Capabilities(
        builds=True,
        buildkit=True,
        no_network=True,
        limits=ALL_LIMITS,
        allowlists=True,
        layers=True,
        protected_supervisor=True,
        stand_in_image=True,
        starts_ahead=True,
        test_caches=True,
        snapshots=True,
        named_gpus=True,
    )

    def __init__(self, options: BackendOptions) -> None:
        super().__init__(options)
        if sys.platform != "linux":
            raise SandboxError("The local sandbox needs Linux.")
        if options.network not in (None, "host", "none"):
            raise ValueError(f"The local sandbox has no network named {options.network!r}, only host and none.")
        for program in ("runc", "unshare", "mount"):
            host.require(program, "The local sandbox")
        self.privileges = get_privileges()
        self._scratch = scratch_dir()
        self._store = Store(self.privileges)
        self.images = LocalImages(self._store, self.privileges, options)
        self._host_support: Memo[HostSupport] = Memo()
        self._limits_storage: Memo[bool] = Memo()
        self._volumes: Memo[list[str]] = Memo()

    @classmethod
    async def diagnose(cls) -> list[Finding]:
        return [finding async for finding in _diagnose()]

    @classmethod
    async def clean(cls, *, images: bool) -> list[str]:
        return await _clean(images=images)

    @classmethod
    async def find_builder(cls, options: BackendOptions) -> Builder:
        from harbor_env.sandboxes.docker.maintenance import engine_builder

        return await engine_builder(options) or "buildah"

    async def host_support(self) -> HostSupport:
        """Return the limits and the container runtime that this host supports. The host is probed once.

        Raises:
            SandboxError: If no sandbox can start on this host.
        """
        return await self._host_support.get_or_create("local probe", lambda: probe(self._scratch, self.privileges))

    async def limits_storage(self) -> bool:
        """Return whether this host can enforce `storage_mb`. The host is probed once."""
        return await self._limits_storage.get_or_create(
            "local storage", lambda: probe_storage(self._scratch, self.privileges)
        )

    async def pull(self, reference: str) -> Image:
        if self.options.stand_in_image:
            return await self.images.known.get_or_create(
                STAND_IN, lambda: stand_in.make_stand_in(self._store, rootless=self.privileges.rootless)
            )
        return await self.images.pull(reference)

    async def build(self, context: Path, recipe: Recipe | None = None) -> Image:
        assert recipe is None, "only a Compose file gives one"
        if self.options.stand_in_image:
            raise UnsupportedFeatureError(
                f"{context / 'Dockerfile'} cannot be built on the stand-in image. Turn stand_in_image off; with no "
                "registry, `harbor-env load` imports the base image from an archive."
            )
        return await self.images.build(context)

    async def layer(self, base: Image, key: str, fill: Callable[[Machine], Awaitable[None]]) -> Image:
        id = hashlib.sha256(f"{base.id} {key}".encode()).hexdigest()

        async def make() -> Image:
            async with self._store.new_layer(id) as target:
                if target:
                    machine = await self.launch(SandboxSpec(base), keep_changes_in=target)
                    try:
                        await fill(machine)
                    finally:
                        await uninterrupted(machine.destroy())
            await self._store.add_on_top(base.id, id)
            if target:
                schedule_eviction(self.options.cache_limit_gb)
            return self._store.image(id, base.name)

        return await self.images.known.get_or_create(f"local layer {id}", make)

    async def launch(self, spec: SandboxSpec, keep_changes_in: Path | None = None) -> Machine:
        """Start a sandbox, as `Backend.launch` does.

        Args:
            spec: The image to start, its network mode and its resource limits.
            keep_changes_in: A directory to which the sandbox's changed files are moved when it stops, to become a
                layer.
        """
        assert not spec.project, "the trial's validation refuses it"
        support = await self.host_support()
        asked = {limit: getattr(spec, limit) for limit in (*LIMITS, "storage_mb") if getattr(spec, limit)}
        enforced = {limit: value for limit, value in asked.items() if limit in support.limits}
        if spec.storage_mb and await self.limits_storage():
            enforced["storage_mb"] = _storage_that_fits(spec.storage_mb, self._scratch)
        mode = (self.options.network or "outbound") if spec.network == "on" else "none"
        confinement = Confinement(
            **enforced,
            host_network=mode == "host",
            relayed=spec.network == "relayed",
            systemd=support.systemd,
            devices=support.devices,
            runtime=support.runtime,
            hostname=spec.hostname,
        )
        lower = LowerDirectories()
        layers = self._store.layers_to_mount(spec.image, lower) or [self._scratch / "root"]
        overlays = stand_in.overlays_with_host(layers) if self.options.stand_in_image else {"": layers}
        container = RuncContainer(self._scratch, self.privileges)
        etc = self._network_files(spec.hostname or container.name[-12:], mode, spec)
        filesystem = Filesystem(overlays, await self._volume_paths(spec.image), etc)
        cleanup = contextlib.AsyncExitStack()
        cleanup.callback((await self._store.lease(spec.image)).release)
        cleanup.callback(lower.close)
        cleanup.push_async_callback(container.stop)
        lowered_storage = None
        try:
            gpus = await _gpu_edits(spec, None if self.options.stand_in_image else layers)
            await container.start(filesystem, dataclasses.replace(confinement, gpus=gpus), keep_changes_in)
            if spec.storage_mb and confinement.storage_mb and confinement.storage_mb < spec.storage_mb:
                watch = _DiskWatch(container.own_disk())
                cleanup.callback(watch.close)
                lowered_storage = LoweredStorage(spec.storage_mb, confinement.storage_mb, watch.was_nearly_full)
            if mode == "outbound":
                await cleanup.enter_async_context(network.outbound_access(await container.pid(), self.privileges))
            await _add_docker_files(Files(container.link), has_own_disk="storage_mb" in enforced)
            await nvidia.register_libraries(container.link, spec.image, gpus)
        except BaseException:
            await uninterrupted(cleanup.aclose())
            raise
        logger.debug("local: launched %s from %s", container.name, spec.image.name)
        return Machine(
            container.name,
            container.link,
            cleanup.aclose,
            functools.partial(
                self._store.keep, container.name, {point: container.changes(point) for point in overlays}
            ),
            container.exit_reason,
            unenforced=tuple(limit for limit in asked if limit not in enforced),
            all_users=self.privileges.all_users,
            host_disk=HOST_DISK if "storage_mb" in enforced else "/",
            overlay_site=functools.partial(container.overlay_site, lower) if can_mount_overlays() else None,
            is_intact=lower.are_intact,
            lowered_storage=lowered_storage,
            env=gpus.env,
        )

    async def _volume_paths(self, image: Image) -> list[str]:
        """Resolve the image's VOLUME paths in a sandbox, since the host would follow their links to its own files."""

        if not image.volumes:
            return []

        async def resolve() -> list[str]:
            machine = await self.launch(SandboxSpec(dataclasses.replace(image, volumes=()), network="off"))
            try:
                return sorted({await Files(machine.link).resolve(path) for path in image.volumes} - {"/"})
            except OSError as error:
                raise TaskError(f"A VOLUME of the image cannot be mounted: {error}") from None
            finally:
                await uninterrupted(machine.destroy())

        return await self._volumes.get_or_create(f"local volumes {image.id}", resolve)

    def _network_files(self, hostname: str, mode: str, spec: SandboxSpec) -> dict[str, str]:
        hosts = ["127.0.0.1\tlocalhost", "::1\tlocalhost ip6-localhost ip6-loopback", *_IPV6_NAMES]
        hosts += [f"{address}\t{host}" for host, address in spec.hosts(self.options).items()]
        hosts.append(f"{network.ADDRESS if mode == 'outbound' else '127.0.1.1'}\t{hostname}")
        if mode == "host":
            resolver = Path("/etc/resolv.conf").read_text("utf-8", "replace")
        else:
            resolver = f"nameserver {network.NAME_SERVER}"
        return {"hostname": f"{hostname}\n", "hosts": "\n".join(hosts) + "\n", "resolv.conf": f"{resolver}\n"}


async def _gpu_edits(spec: SandboxSpec, layers: Sequence[Path] | None) -> ContainerEdits:
    if len(spec.gpu_uuids) != (spec.gpus or 0):
        raise UnsupportedFeatureError("The local sandbox gives only the GPUs that `SandboxSpec.gpu_uuids` names.")
    if not spec.gpus:
        return ContainerEdits()
    by_uuid = {gpu.uuid: gpu for gpu in await list_gpus()}
    return await asyncio.to_thread(nvidia.edits_for, [by_uuid[uuid] for uuid in spec.gpu_uuids], layers)


async def _add_docker_files(files: Files, *, has_own_disk: bool) -> None:
    """Add /etc/mtab and /.dockerenv, from which scripts learn what is mounted and that they are in a container."""
    additions = [files.make_link("/etc/mtab", "/proc/mounts")]
    if not has_own_disk:
        additions.append(files.write("/.dockerenv", b"", 0o755))
    await in_batches(additions)


def _storage_that_fits(asked_mb: int, scratch: Path) -> int:
    """Return `asked_mb`, or less if a disk of that size could fill the host's.

    A sandbox's disk is a sparse file, so nothing else stops it from outgrowing the host's free space.
    """
    free_mb = shutil.disk_usage(scratch).free >> 20
    return min(asked_mb, max(int(free_mb * _MAX_SHARE_OF_FREE_SPACE), _MIN_STORAGE_MB))


class _DiskWatch:
    """Records whether a disk was ever nearly full. It samples in a thread, since a trainer may block the event loop."""

    def __init__(self, disk: Path) -> None:
        self._disk = disk
        self._was_nearly_full = False
        self._is_closed = threading.Event()
        threading.Thread(target=self._watch, name="harbor-env-disk", daemon=True).start()

    async def was_nearly_full(self) -> bool:
        """Return whether the disk has been nearly full so far. The answer stays valid after `close`."""
        return self._was_nearly_full

    def close(self) -> None:
        """Take a last sample, and stop."""
        self._sample()
        self._is_closed.set()

    def _watch(self) -> None:
        while not self._was_nearly_full:
            if self._is_closed.wait(self._sample()):
                return

    def _sample(self) -> float:
        """Sample the disk's free space, and return the seconds until the next sample is due."""
        with contextlib.suppress(OSError):  # The sandbox has ended.
            status = os.statvfs(self._disk)
            if (
                status.f_bavail < status.f_blocks * _NEARLY_FULL_FREE_SHARE
                or status.f_ffree < status.f_files * _NEARLY_FULL_FREE_SHARE
            ):
                self._was_nearly_full = True
            seconds_to_fill = status.f_bavail * status.f_frsize / _MAX_FILL_BYTES_PER_SEC
            return min(max(seconds_to_fill, _MIN_SAMPLE_INTERVAL_SEC), _MAX_SAMPLE_INTERVAL_SEC)
        return _MAX_SAMPLE_INTERVAL_SEC


async def _diagnose() -> AsyncIterator[Finding]:
    """Yield the rows of `harbor-env doctor`, by trying each feature on this host."""
    try:
        backend = LocalBackend(BackendOptions(stand_in_image=True))
        support = await backend.host_support()
    except (SandboxError, OSError) as error:
        yield Finding("local", False, str(error))
        return
    free = shutil.disk_usage(cache_dir()).free >> 30
    user = "rootless" if backend.privileges.rootless else "as root"
    yield Finding("local", True, f"{support.runtime.name}, {user}; {free} GiB free in {cache_dir()}")
    yield _diagnose_layers(Store(backend.privileges))
    yield Finding("local: users", backend.privileges.all_users, "" if backend.privileges.all_users else _USERS_REMEDY)
    if missing := [limit for limit in LIMITS if limit not in support.limits]:
        yield Finding("local: limits", False, f"No {', '.join(missing)}. {_CGROUP_REMEDY}")
    else:
        yield Finding("local: limits", True, ", ".join(LIMITS))
    limits_storage = await backend.limits_storage()
    yield Finding("local: storage", limits_storage, "storage_mb" if limits_storage else _STORAGE_REMEDY)
    stand_in_row = await _try_launch("local: stand-in image", backend, online=False, remedy="")
    yield stand_in_row
    if find_program("nvidia-smi"):
        yield await _diagnose_gpus()
    if stand_in_row.works:
        remedy = "It needs slirp4netns and access to /dev/net/tun."
        yield await _try_launch("local: network", backend, online=True, remedy=remedy)
    else:
        yield Finding("local: network", False, "Not tried, since the check runs on the stand-in image.")
    for subject, program in (("local: pull without Docker", "skopeo"), ("local: build without Docker", "buildah")):
        path = host.find(program)
        yield Finding(subject, bool(path), path or f"apt-get install {program}")


def _diagnose_layers(store: Store) -> Finding:
    subject = "local: layers"
    if problem := why_unfit_for_layers(store.unpacked / "partial"):
        return Finding(
            subject,
            False,
            f"Neither {cache_dir()} nor {store.unpacked} can hold a layer that deletes a file ({problem}). "
            "Set HARBOR_ENV_CACHE or HARBOR_ENV_SCRATCH to a directory on a local disk.",
        )
    detail = f"{shutil.disk_usage(store.unpacked).free >> 30} GiB free in {store.unpacked}"
    if store.unpacked != store.directory:
        detail += f", since {cache_dir()} cannot hold a layer that deletes a file"
    return Finding(subject, True, detail)


async def _diagnose_gpus() -> Finding:
    """Look for what a sandbox would get. No GPU is used, since none has been named."""
    subject = "local: GPUs"
    try:
        gpus = await list_gpus()
        uuids = await find_usable_gpus(GpuRequest(1, devices=("all",)))
        usable = [gpu for gpu in gpus if gpu.uuid in uuids]
        edits = await asyncio.to_thread(nvidia.edits_for, usable, None)
    except (SandboxError, UnsupportedFeatureError) as error:
        return Finding(subject, False, str(error))
    source = "the driver's files" if edits.library_directory else "CDI"
    return Finding(subject, True, f"{', '.join(map(str, usable))}, from {source}. --gpu-devices says which to use")


async def _try_launch(subject: str, backend: LocalBackend, *, online: bool, remedy: str) -> Finding:
    try:
        await (await backend.launch(SandboxSpec(await backend.pull(""), network="on" if online else "off"))).destroy()
    except (TrialError, OSError) as error:
        return Finding(subject, False, f"{error} {remedy}".strip())
    return Finding(subject, True, "")


async def _clean(*, images: bool) -> list[str]:
    """Remove the orphaned resources of dead harbor-env processes, and nothing that is live or belongs to others."""
    as_root = get_privileges().as_root
    stores = [*cache_dir().glob("images*"), *scratch_layers_dir().glob("images*")]
    sandboxes = [
        each
        for each in scratch_dir().iterdir()
        if each.name not in ("root", CRUN_STATE) and not each.name.startswith(SCRATCH_LAYERS_PREFIX)
    ]
    workspaces = [directory for store in stores for directory in store.glob("partial/*")]
    orphaned = [directory for directory in sandboxes + workspaces if not is_locked(directory)]
    for directory in orphaned:
        for container in directory.glob("state/*"):
            await host.run([*as_root, "runc", "--root", directory / "state", "delete", "--force", container.name])
    for state in (scratch_dir() / CRUN_STATE).glob(f"{NAME_PREFIX}*"):
        directory = scratch_dir() / state.name.removeprefix(NAME_PREFIX)
        if host.find("crun") and not is_locked(directory):
            await host.run([*Runtime("crun").command(directory), "delete", "--force", state.name])
    to_remove = list(orphaned)
    if images:
        to_remove += [*cache_dir().glob("images*"), *scratch_dir().glob(scratch_layers_dir().name)]

    for directory in to_remove:
        await host.run([*as_root, "rm", "-rf", directory])
    return [str(directory) for directory in to_remove if not directory.exists()]
