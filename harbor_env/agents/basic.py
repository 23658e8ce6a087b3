"""Any command, the task's own solution, and nothing at all."""

from dataclasses import dataclass

from harbor_env.agents.agent import Workspace
from harbor_env.errors import NonZeroAgentExitCodeError


@dataclass(frozen=True)
class CommandAgent:
    command: str
    install: str | None = None
    name: str = "command"
    uses_model = True

    async def run(self, workspace: Workspace) -> None:
        result = await workspace.run(self.command)
        if result.exit_code:
            raise NonZeroAgentExitCodeError(
                f"The agent exited with status {result.exit_code}. {result.last_words()}".strip()
            )


class Oracle:
    """Runs solution/solve.sh as Harbor does: from /solution, whatever its exit status."""

    name = "oracle"
    uses_model = False
    install = None
    log = "/logs/agent/oracle.txt"

    async def run(self, workspace: Workspace) -> None:
        files, solution = workspace.sandbox.files, workspace.step.solution
        assert solution, "checked before the sandbox starts"
        await files.upload(solution, "/solution", harborignore=workspace.harborignore)
        await files.make_executable("/solution/solve.sh")
        env = {"DEBIAN_FRONTEND": "noninteractive"}
        # The subshell lets bash take over a script that has no #! line.
        await workspace.run(f"(/solution/solve.sh) > {self.log} 2>&1", env)


class Nop:
    name = "nop"
    install = None
    uses_model = False

    async def run(self, workspace: Workspace) -> None:
        pass
