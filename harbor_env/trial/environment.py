"""One environment of a task, the agent's or a separate verifier's: from its image to a running sandbox."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection
from pathlib import Path
from typing import TYPE_CHECKING

from harbor_env.errors import EnvironmentStartTimeoutError, TaskError
from harbor_env.sandboxes import Backend, Image, Sandbox, SandboxSpec
from harbor_env.sandboxes.files import in_batches
from harbor_env.sandboxes.local import stand_in
from harbor_env.tasks.config import EnvironmentConfig
from harbor_env.tasks.network import NetworkPolicy
from harbor_env.tasks.places import LOG_FOLDERS
from harbor_env.tasks.variables import resolve_variables
from harbor_env.trial.health import wait_for_image_health
from harbor_env.trial.settings import TrialSettings

if TYPE_CHECKING:
    from harbor_env.sandboxes.compose.project import Project

COMPOSE_FILE = "docker-compose.yaml"


class Environment:
    def __init__(
        self, config: EnvironmentConfig, folder: Path | None, phases: Collection[NetworkPolicy], settings: TrialSettings
    ) -> None:
        self.config = config
        self.folder = folder
        self.policies = {config.network, *phases}
        self.cpus = settings.cpus or config.cpus or settings.rules.cpus
        self.memory_mb = settings.memory_mb or config.memory_mb or settings.rules.memory_mb
        self.gpus = config.gpus if settings.gpus is None else settings.gpus
        self._settings = settings
        self._project: Project | None = None

    def has(self, file_name: str) -> bool:
        return self.folder is not None and (self.folder / file_name).exists()

    @property
    def needs_relay(self) -> bool:
        return {policy.mode for policy in self.policies} not in ({"public"}, {"no-network"})

    def image_reference(self) -> str | None:
        """The ready-made image to run in, or None where the folder's files say how to get one."""
        named = self.config.docker_image
        if self.has("Dockerfile") and (self._settings.force_build or not named):
            return None
        if named or self.has(COMPOSE_FILE):
            return named
        if self._settings.default_image:
            return self._settings.default_image
        raise TaskError(f"{self.folder} has no Dockerfile, and the task names no docker_image.")

    async def get_image(self, backend: Backend, reference: str | None) -> Image:
        async with self._in_time("The image was not ready"):
            if self.has(COMPOSE_FILE):
                self._project = await self.read_project(reference)
                source = self._project.source("main")
                if reference or isinstance(source, str):
                    return await backend.pull(self._project.model["services"]["main"]["image"])
                return await backend.build(*source)
            if not reference:
                assert self.folder
                return await backend.build(self.folder)
            image = await backend.pull(reference)
        if image.is_stand_in and self.folder and stand_in.shows(self.folder):
            raise TaskError(
                f"The stand-in image would show {self.folder.parent} to the agent. Move the task elsewhere."
            )
        return image

    async def launch(self, backend: Backend, image: Image) -> Sandbox:
        config, settings = self.config, self._settings
        offline = backend.options.network == "none" or {policy.mode for policy in self.policies} == {"no-network"}
        spec = SandboxSpec(
            self._project.as_main_runs(image) if self._project else image,
            network="off" if offline else "relayed" if self.needs_relay else "on",
            cpus=self.cpus,
            memory_mb=self.memory_mb,
            storage_mb=settings.storage_mb or config.storage_mb,
            max_processes=settings.max_processes,
            gpus=self.gpus,
            project=self._project,
        )
        env = resolve_variables(config.env, settings.allow_env)
        async with self._in_time("The sandbox did not start"):
            sandbox = Sandbox(await backend.launch(spec), spec.image, env, config.workdir)
        if spec.network == "relayed":
            from harbor_env.sandboxes.relay import Relay

            sandbox.relay = Relay(sandbox.machine.link, backend.options, config.network)
        return sandbox

    async def prepare(self, sandbox: Sandbox) -> None:
        """Do what Harbor's `compose up` and the copying after it do."""
        files = sandbox.files
        if sandbox.relay:
            await sandbox.relay.open()
        # Harbor mounts empty folders over whatever the image has there.
        await in_batches(
            [*(files.reset_folder(each, 0o777) for each in LOG_FOLDERS), files.make_folder(sandbox.workdir)]
        )
        await sandbox.run_entrypoint(task_env=self._settings.rules.entrypoint_sees_task_env)
        await wait_for_image_health(sandbox)
        is_loose_files = not (self.has("Dockerfile") or self.has(COMPOSE_FILE))
        if self.folder and self.folder.is_dir() and is_loose_files and not self._settings.rules.as_benchflow:
            await files.upload(self.folder, sandbox.workdir)

    async def read_project(self, reference: str | None) -> "Project":
        from harbor_env.sandboxes.compose.project import Project

        assert self.folder
        config, settings = self.config, self._settings
        main = {"image": reference} if reference else {"build": {"context": "."}} if self.has("Dockerfile") else {}
        harbors = {
            "CONTEXT_DIR": self.folder,
            "MAIN_IMAGE_NAME": "harbor-env-main",
            "PREBUILT_IMAGE_NAME": reference,
            "CPUS": self.cpus and f"{self.cpus:g}",
            "MEMORY": self.memory_mb and f"{self.memory_mb}M",
        }
        given = resolve_variables(config.env, settings.allow_env) | {k: str(v) for k, v in harbors.items() if v}
        return await Project.read(
            self.folder / COMPOSE_FILE, main, given, settings.allow_env, settings.allow_host_access
        )

    @contextlib.asynccontextmanager
    async def _in_time(self, failure: str) -> AsyncIterator[None]:
        seconds = self._settings.scaled(self.config.build_timeout_sec)
        try:
            async with asyncio.timeout(seconds):
                yield
        except TimeoutError:
            raise EnvironmentStartTimeoutError(f"{failure} within {seconds:g} s.") from None
