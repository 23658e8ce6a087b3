"""Any command, the task's own solution, and nothing at all."""

from harbor_env.agents.agent import Agent, Install, Workspace


class CommandAgent(Agent):
    def __init__(self, command: str, install: Install | None = None, name: str = "command") -> None:
        self.command, self.install, self.name = command, install, name

    async def run(self, workspace: Workspace) -> None:
        await workspace.run_to_success(self.command)


class Oracle(Agent):
    """Runs solution/solve.sh as the rules' peer does. Harbor runs it from /solution, whatever its exit status."""

    name = "oracle"
    uses_model = False
    log = "/logs/agent/oracle.txt"

    async def run(self, workspace: Workspace) -> None:
        files, solution = workspace.sandbox.files, workspace.step.solution
        assert solution, "checked before the sandbox starts"
        if workspace.rules.strict_scripts:
            await files.upload(solution, "/oracle")
            return await workspace.run_to_success("bash /oracle/solve.sh")
        await files.upload(solution, "/solution", harborignore=workspace.rules.reads_harborignore)
        await files.make_executable("/solution/solve.sh")
        env = {"DEBIAN_FRONTEND": "noninteractive"}
        # The subshell lets bash take over a script that has no #! line.
        await workspace.run(f"(/solution/solve.sh) > {self.log} 2>&1", env)


class Nop(Agent):
    name = "nop"
    uses_model = False

    async def run(self, workspace: Workspace) -> None:
        pass
