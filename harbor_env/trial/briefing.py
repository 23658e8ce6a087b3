"""What an agent is given before a step: the task's files, the step's set-up, and its environment variables."""

import json

import tomli_w

from harbor_env.errors import TaskError
from harbor_env.sandboxes import Sandbox
from harbor_env.sandboxes.files import in_batches
from harbor_env.tasks import Step, Task
from harbor_env.tasks.config import McpServer
from harbor_env.tasks.places import INSTRUCTION, LOG_FOLDERS, ORACLE, TASK_DIR, TESTS
from harbor_env.tasks.variables import resolve_variables
from harbor_env.trial.health import wait_until_healthy
from harbor_env.trial.settings import TrialSettings


async def show_task(sandbox: Sandbox, task: Task, step: Step, settings: TrialSettings) -> None:
    files, config = sandbox.files, tomli_w.dumps(task.config_for_agent())
    await files.ensure_real_folder(TASK_DIR)
    await in_batches(
        [files.write(f"{TASK_DIR}/task.toml", config.encode()), files.write(INSTRUCTION, step.instruction.encode())]
    )
    if settings.instruction_path:
        await sandbox.write_file(settings.instruction_path, step.instruction)


async def clear_previous_step(sandbox: Sandbox, *, by_oracle: bool) -> None:
    for folder in (TESTS, ORACLE, *(["/solution"] if by_oracle else [])):
        if folder != sandbox.workdir:
            await sandbox.files.remove(folder)
    await sandbox.files.ensure_real_folder("/logs")
    await in_batches(sandbox.files.reset_folder(folder, 0o777) for folder in LOG_FOLDERS)


async def set_up_step(sandbox: Sandbox, step: Step) -> None:
    if step.workdir_files and step.workdir_files.is_dir():
        await sandbox.files.upload(step.workdir_files, sandbox.workdir)
        if (step.workdir_files / "setup.sh").exists():
            setup = await (await sandbox.spawn(["bash", sandbox.absolute("setup.sh")], user=step.agent.user)).wait()
            if setup.exit_code:
                raise TaskError(f"The step's setup.sh exited with status {setup.exit_code}. {setup.last_words()}")
    if step.healthcheck:
        await wait_until_healthy(sandbox, step.healthcheck, step.agent.user)


def mcp_servers(task: Task, settings: TrialSettings) -> list[McpServer]:
    return [
        server.model_copy(update={"headers": resolve_variables(server.headers, settings.allow_env)})
        for server in task.config.environment.mcp_servers
    ]


def agent_variables(task: Task, workdir: str, settings: TrialSettings) -> dict[str, str]:
    servers = [server.model_dump(exclude_none=True) for server in mcp_servers(task, settings)]
    offered = {
        "HARBOR_MCP_SERVERS": servers and json.dumps(servers),
        "ROLLOUT_TASK_INSTRUCTION": settings.instruction_path,
        "HARBOR_SKILLS_DIR": task.config.environment.skills_dir,
    }
    return {
        "HARBOR_TASK_NAME": task.name,
        "HARBOR_TASK_DIR": TASK_DIR,
        "HARBOR_INSTRUCTION_PATH": INSTRUCTION,
        "AGENT_WORKDIR": workdir,
        **{name: value for name, value in offered.items() if isinstance(value, str)},
        **settings.agent_env,
    }
