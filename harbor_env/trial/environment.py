"""Bringing a task's environment up, to the point where an agent can start."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import tomli_w

from harbor_env.errors import EnvironmentStartTimeoutError, TaskError
from harbor_env.sandboxes import Backend, Image, Sandbox, SandboxSpec
from harbor_env.sandboxes.files import in_batches
from harbor_env.sandboxes.local import stand_in
from harbor_env.tasks import Step, Task
from harbor_env.tasks.variables import resolve_variables
from harbor_env.trial.health import wait_for_image_health, wait_until_healthy
from harbor_env.trial.settings import TrialSettings

TASK_DIR = "/task"
INSTRUCTION_PATH = f"{TASK_DIR}/instruction.md"
LOG_FOLDERS = ("/logs/agent", "/logs/verifier", "/logs/artifacts")


def image_reference(task: Task, settings: TrialSettings) -> str | None:
    """The ready-made image that the task runs in, or None where its Dockerfile is to be built."""
    named = task.config.environment.docker_image
    if task.environment_has("Dockerfile") and (settings.force_build or not named):
        return None
    if named or settings.default_image:
        return named or settings.default_image
    raise TaskError(f"{task.name} has neither environment/Dockerfile nor environment.docker_image.")


async def get_image(backend: Backend, task: Task, settings: TrialSettings, reference: str | None) -> Image:
    async with _start_timeout(task, settings, "The image was not ready"):
        if not reference:
            assert task.environment_dir
            return await backend.build(task.environment_dir)
        image = await backend.pull(reference)
    if image.is_stand_in and task.directory and stand_in.shows(task.directory):
        raise TaskError(f"The stand-in image would show {task.directory} to the agent. Move the task elsewhere.")
    return image


async def launch(backend: Backend, task: Task, settings: TrialSettings, image: Image) -> Sandbox:
    config = task.config.environment
    env = resolve_variables(config.env, settings.allow_env)
    spec = SandboxSpec(
        image,
        online=config.network != "no-network",
        cpus=settings.cpus or config.cpus,
        memory_mb=settings.memory_mb or config.memory_mb,
        storage_mb=settings.storage_mb or config.storage_mb,
        max_processes=settings.max_processes,
    )
    async with _start_timeout(task, settings, "The sandbox did not start"):
        return Sandbox(await backend.launch(spec), image, env, config.workdir)


async def prepare(sandbox: Sandbox, task: Task, settings: TrialSettings) -> None:
    files = sandbox.files
    # Harbor mounts empty folders over whatever the image has there.
    await in_batches(files.reset_folder(folder, 0o777) for folder in LOG_FOLDERS)
    folders = (sandbox.workdir, sandbox.absolute(settings.agent_workdir or "."), TASK_DIR)
    await in_batches(map(files.make_folder, folders))
    await sandbox.run_entrypoint(task_env=settings.rules.entrypoint_sees_task_env)
    await wait_for_image_health(sandbox)
    if task.environment_dir and task.environment_dir.is_dir() and not task.environment_has("Dockerfile"):
        await files.upload(task.environment_dir, sandbox.workdir)
    if task.config.environment.healthcheck:
        await wait_until_healthy(sandbox, task.config.environment.healthcheck)
    await files.write(f"{TASK_DIR}/task.toml", tomli_w.dumps(task.config_for_agent()).encode())
    await show_instruction(sandbox, task.steps[0])


async def show_instruction(sandbox: Sandbox, step: Step) -> None:
    await sandbox.files.ensure_real_folder(TASK_DIR)
    await sandbox.files.write(INSTRUCTION_PATH, step.instruction.encode())


async def prepare_step(sandbox: Sandbox, step: Step) -> None:
    if step.workdir_files and step.workdir_files.is_dir():
        await sandbox.files.upload(step.workdir_files, sandbox.workdir)
        if (step.workdir_files / "setup.sh").exists():
            setup = await (await sandbox.spawn(["bash", sandbox.absolute("setup.sh")], user=step.agent.user)).wait()
            if setup.exit_code:
                raise TaskError(f"The step's setup.sh exited with status {setup.exit_code}. {setup.last_words()}")
    if step.healthcheck:
        await wait_until_healthy(sandbox, step.healthcheck, step.agent.user)


@contextlib.asynccontextmanager
async def _start_timeout(task: Task, settings: TrialSettings, failure: str) -> AsyncIterator[None]:
    seconds = settings.scaled(task.config.environment.build_timeout_sec)
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise EnvironmentStartTimeoutError(f"{failure} within {seconds:g} s.") from None
