"""The local backend: it joins the image cache, a container and its network."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path

from harbor_env.errors import SandboxError, UnsupportedFeatureError
from harbor_env.sandboxes import programs
from harbor_env.sandboxes.backend import STAND_IN, BackendOptions, Image, Machine, Recipe, SandboxSpec
from harbor_env.sandboxes.files import Files, in_batches
from harbor_env.sandboxes.lifetime import Once, uninterrupted
from harbor_env.sandboxes.local import network, stand_in
from harbor_env.sandboxes.local.container import Container, scratch_dir
from harbor_env.sandboxes.local.images import Images
from harbor_env.sandboxes.local.oci import Confinement
from harbor_env.sandboxes.local.privileges import get_privileges
from harbor_env.sandboxes.local.probe import LIMITS, Abilities, probe
from harbor_env.sandboxes.local.store import Store


class LocalBackend:
    name = "local"

    def __init__(self, options: BackendOptions) -> None:
        if sys.platform != "linux":
            raise SandboxError("The local sandbox needs Linux.")
        if options.network not in (None, "host", "none"):
            raise ValueError(f"The local sandbox has no network named {options.network!r}, only host and none.")
        for program in ("runc", "unshare", "mount"):
            programs.require(program, "The local sandbox")
        self.privileges = get_privileges()
        self.options = options
        self._scratch = scratch_dir()
        self._store = Store(self.privileges)
        self.images = Images(self._store, self.privileges, options)
        self._abilities: Once[Abilities] = Once()

    async def abilities(self) -> Abilities:
        return await self._abilities.get("local probe", lambda: probe(self._scratch, self.privileges))

    async def pull(self, reference: str) -> Image:
        if self.options.stand_in_image:
            return await self.images.known.get(STAND_IN, lambda: stand_in.make_stand_in(self._store))
        return await self.images.pull(reference)

    async def build(self, context: Path, recipe: Recipe | None = None) -> Image:
        assert recipe is None, "only a Compose file gives one"
        if self.options.stand_in_image:
            raise UnsupportedFeatureError(f"{context / 'Dockerfile'} cannot be built on the stand-in image.")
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
            self._store.add_on_top(base.id, id)
            return self._store.image(id, base.name)

        return await self.images.known.get(f"local layer {id}", make)

    async def launch(self, spec: SandboxSpec, keep_changes_in: Path | None = None) -> Machine:
        assert not (spec.gpus or spec.project), "refused by name before this"
        abilities = await self.abilities()
        asked = {limit: value for limit in (*LIMITS, "storage_mb") if (value := getattr(spec, limit))}
        enforced = {limit: value for limit, value in asked.items() if limit in abilities.limits}
        mode = (self.options.network or "outbound") if spec.network == "on" else "none"
        confinement = Confinement(
            **enforced, host_network=mode == "host", relayed=spec.network == "relayed", systemd=abilities.systemd
        )
        layers = self._store.layers(spec.image.id) or [self._scratch / "root"]
        overlays = stand_in.overlays_with_host(layers) if self.options.stand_in_image else {"": layers}
        container = Container(self._scratch, self.privileges)
        cleanup = contextlib.AsyncExitStack()
        cleanup.push_async_callback(container.stop)
        try:
            await container.start(overlays, confinement, keep_changes_in)
            if mode == "outbound":
                await cleanup.enter_async_context(network.outbound_access(await container.pid(), self.privileges))
            await self._write_network_files(Files(container.link), container.name[-12:], mode, spec)
        except BaseException:
            await uninterrupted(cleanup.aclose())
            raise
        unenforced = tuple(limit for limit in asked if limit not in enforced)
        preserve = functools.partial(
            self._store.keep, container.name, {point: container.folder / f"changes{point}" for point in overlays}
        )
        return Machine(
            container.name, container.link, cleanup.aclose, preserve, unenforced, all_users=self.privileges.all_users
        )

    async def _write_network_files(self, files: Files, hostname: str, mode: str, spec: SandboxSpec) -> None:
        hosts = ["127.0.0.1 localhost", "::1 localhost ip6-localhost ip6-loopback"]
        hosts.append(f"{network.ADDRESS if mode == 'outbound' else '127.0.1.1'} {hostname}")
        hosts += [f"{address} {host}" for host, address in spec.hosts(self.options).items()]
        resolver = (
            Path("/etc/resolv.conf").read_text("utf-8", "replace")
            if mode == "host"
            else f"nameserver {network.NAME_SERVER}"
        )
        contents = {"hostname": hostname, "hosts": "\n".join(hosts), "resolv.conf": resolver}
        writes = (files.write(f"/etc/{name}", f"{content}\n".encode()) for name, content in contents.items())
        await in_batches([files.make_folder("/etc"), *writes])
