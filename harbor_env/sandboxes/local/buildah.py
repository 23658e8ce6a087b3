"""Building a Dockerfile with no engine."""

import asyncio
import contextlib
import os
import re
import subprocess
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

from harbor_env.errors import ImagePullError, SandboxBuildFailedError, SandboxError
from harbor_env.sandboxes import programs
from harbor_env.sandboxes.backend import BackendOptions, Image
from harbor_env.sandboxes.local import network
from harbor_env.sandboxes.local.archives import read_images
from harbor_env.sandboxes.local.privileges import Privileges
from harbor_env.sandboxes.local.store import Store, full_name

_THE_TASKS_FAULT = re.compile(
    r"building at STEP.*(exit status|checking on sources|Unknown instruction)|pars(e|ing)|no FROM"
)


def tls_flags(reference: str, prefix: str = "") -> list[str]:
    """Docker lets a registry on loopback do without TLS."""
    on_loopback = re.match(r"(localhost|127\.\d+\.\d+\.\d+)[:/]", full_name(reference))
    return [f"--{prefix}tls-verify=false"] if on_loopback else []


class Buildah:
    def __init__(self, store: Store, privileges: Privileges, options: BackendOptions) -> None:
        self._store = store
        self._privileges = privileges
        self._options = options

    async def build(self, context: Path, bases: Mapping[str, Image], workspace: Path) -> Path:
        """Returns an archive of the image, in `workspace`."""
        for name, image in bases.items():
            await self._provide_base(name, image)
        flags = ["--format=docker", "--layers", "--force-rm", "--runtime=runc", "--isolation=oci", "--network=host"]
        flags += [f"--add-host={host}:{address}" for host, address in self._options.extra_hosts.items()]
        flags += ["--http-proxy=false", f"--iidfile={workspace}/id", f"--file={context}/Dockerfile"]
        if self._options.network != "host":
            flags.append(f"--dns={network.NAME_SERVER}")
        async with self._build_network() as entering:
            status, output = await self._run("build", *flags, context, entering=entering)
        if status:
            is_the_tasks = _THE_TASKS_FAULT.search(output) and "no space left on device" not in output.lower()
            kind = SandboxBuildFailedError if is_the_tasks else SandboxError
            raise kind(f"{context / 'Dockerfile'} did not build: {output}")
        status, output = await self._run(
            "push", "-q", (workspace / "id").read_text(), f"docker-archive:{workspace}/image"
        )
        if status:
            raise SandboxError(f"buildah could not write the image out: {output}")
        return workspace / "image"

    async def _provide_base(self, name: str, image: Image) -> None:
        if (await self._run("tag", image.id, full_name(name)))[0] == 0:
            return
        if (archive := self._store.archive(image.id)).exists():
            images = await asyncio.to_thread(read_images, archive)
            index = [each.id for each in images].index(image.id)
            source = f"{images[index].transport}:{archive}" + (f":@{index}" if len(images) > 1 else "")
            status, output = await self._run("pull", "-q", source)
            if not status:
                status, output = await self._run("tag", output.split()[-1], full_name(name))
        else:
            status, output = await self._run("pull", "-q", *tls_flags(name), f"docker://{full_name(name)}")
        if status:
            raise ImagePullError(f"buildah could not get the base image {name}: {output}")

    @contextlib.asynccontextmanager
    async def _build_network(self) -> AsyncIterator[list[str]]:
        """A namespace like a sandbox's. buildah's own would add bridges and firewall rules to the host."""
        if self._options.network == "host":
            yield []
            return
        command = [*self._privileges.as_root, "unshare", "--net", "sh", "-c", "echo; read _"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            assert holder.stdout
            holder.stdout.readline()
            async with contextlib.AsyncExitStack() as stack:
                if self._options.network != "none":
                    await stack.enter_async_context(network.outbound_access(holder.pid, self._privileges))
                yield ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]

    async def _run(self, *arguments: str | Path, entering: list[str] | None = None) -> tuple[int, str]:
        buildah = programs.require("buildah", "With no Docker engine, building a Dockerfile")
        storage = self._store.folder / "buildah"
        flags = [
            f"--root={storage}",
            f"--runroot={storage}/run",
            "--storage-driver=overlay",
            "--cgroup-manager=cgroupfs",
        ]
        # In namespaces of its own, so that killing it ends its build steps and leaves no mount.
        confined = ["unshare", "--mount-proc", "--pid", "--kill-child"]
        command = [*self._privileges.as_root, *(entering or []), *confined, buildah, *flags, *arguments]
        return await programs.run(command, env=self._environment())

    def _environment(self) -> dict[str, str]:
        env = os.environ | {"PATH": programs.search_path()}
        if not Path(env.get("DOCKER_CONFIG", ""), "config.json").exists():  # Docker does without it; buildah stops.
            env.pop("DOCKER_CONFIG", None)
        if self._privileges.rootless:  # What buildah tells itself once it is in its user namespace.
            env |= {"_CONTAINERS_USERNS_CONFIGURED": "done", "_CONTAINERS_ROOTLESS_UID": str(os.geteuid())}
        return env
