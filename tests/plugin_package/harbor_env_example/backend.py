"""A backend as another package would write it: the public names, and the `docker` command line."""

import asyncio
import json
import os
import uuid

from harbor_env.errors import ImagePullError, SandboxBuildFailedError, SandboxError
from harbor_env.sandboxes import Backend, Capabilities, Container, ExecResult, Finding, Image

LABEL = "cli-backend.runner"  # the id of the process that started the container
REPOSITORY = "cli-backend-build"


async def docker(*arguments):
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        "docker", *arguments, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe
    )
    try:
        stdout, stderr = await process.communicate()
    except asyncio.CancelledError:
        if process.returncode is None:
            process.kill()
        await process.communicate()
        raise
    return ExecResult(process.returncode, stdout.decode(errors="replace"), stderr.decode(errors="replace"))


async def docker_or_raise(*arguments, error=SandboxError):
    result = await docker(*arguments)
    if result.exit_code:
        raise error(f"docker {arguments[0]} {arguments[-1]} failed: {result.last_words()}")
    return result.stdout


class CliContainer(Container):
    def __init__(self, id):
        self.id = id

    async def exec(self, arguments):
        result = await docker("exec", "--user=0:0", "--workdir=/", self.id, *arguments)
        # The client's status does not tell a program that failed from a container that is gone.
        if result.exit_code:
            state = await docker_or_raise("inspect", "--format={{.State.Status}}", self.id)
            if state.strip() != "running":
                raise SandboxError(f"The container {self.id} is {state.strip()}.")
        return result

    async def upload(self, source, target):
        await docker_or_raise("cp", source, f"{self.id}:{target}")

    async def download(self, source, target):
        await docker_or_raise("cp", f"{self.id}:{source}", target)

    async def stop(self):
        result = await docker("rm", "--force", "--volumes", self.id)
        if result.exit_code and "No such container" not in result.stderr:
            raise SandboxError(f"The container {self.id} was not removed: {result.last_words()}")


class CliBackend(Backend):
    name = "docker-cli"
    capabilities = Capabilities(builds=True, no_network=True, limits=("cpus", "memory_mb"))

    async def pull_image(self, reference):
        if (await docker("image", "inspect", reference)).exit_code:
            await docker_or_raise("pull", reference, error=ImagePullError)
        (found,) = json.loads(await docker_or_raise("image", "inspect", reference))
        return Image.from_config(found["Id"], reference, found["Architecture"], found["Config"] or {})

    async def build_image(self, context, digest):
        tag = f"{REPOSITORY}:{digest[:32]}"
        if self.options.rebuild or self.options.force_build or (await docker("image", "inspect", tag)).exit_code:
            flags = ["--no-cache"] if self.options.rebuild else []
            await docker_or_raise("build", "--force-rm", *flags, "--tag", tag, context, error=SandboxBuildFailedError)
        return await self.pull_image(tag)

    async def start_container(self, spec):
        container = CliContainer(f"cli-backend-{uuid.uuid4().hex[:16]}")
        flags = ["--detach", "--no-healthcheck", f"--name={container.id}", f"--label={LABEL}={os.getpid()}"]
        flags.append("--network=none" if spec.network == "off" else f"--network={self.options.network or 'default'}")
        flags += [f"--add-host={host}:{address}" for host, address in self.options.extra_hosts.items()]
        if spec.cpus:
            flags.append(f"--cpus={spec.cpus}")
        if spec.memory_mb:
            flags.append(f"--memory={spec.memory_mb}m")
        # As process 1, sleep cannot be killed from inside.
        starting = asyncio.create_task(docker_or_raise("run", *flags, "--entrypoint=sleep", spec.image.id, "infinity"))
        try:
            await asyncio.shield(starting)
        except BaseException:
            await asyncio.gather(starting, return_exceptions=True)  # The engine would go on without its client.
            await container.stop()
            raise
        return container

    @classmethod
    async def diagnose(cls):
        result = await docker("version", "--format={{.Server.Version}}")
        return [Finding(cls.name, not result.exit_code, result.last_words())]

    @classmethod
    async def clean(cls, *, images):
        removed = []
        columns = f'--format={{{{.Names}}}} {{{{.Label "{LABEL}"}}}}'
        for row in (await docker_or_raise("ps", "--all", f"--filter=label={LABEL}", columns)).splitlines():
            name, runner = row.split()
            if not is_alive(int(runner)):
                await CliContainer(name).stop()
                removed.append(f"container {name}")
        if images:
            for tag in (await docker_or_raise("images", "--format={{.Repository}}:{{.Tag}}", REPOSITORY)).split():
                if not (await docker("rmi", tag)).exit_code:
                    removed.append(f"image {tag}")
        return removed


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


class Bare(Backend):
    """States no capability, and is named after its class."""
