"""What an agent is, and what it is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from harbor_env.gateway import Session
from harbor_env.sandboxes import Command, ExecResult, Sandbox
from harbor_env.tasks import Step


@dataclass
class Workspace:
    """An agent's view of one step. Commands started through `run` are stopped when its time is up."""

    sandbox: Sandbox
    step: Step
    session: Session | None
    env: Mapping[str, str]
    workdir: str
    harborignore: bool
    latest: Command | None = field(default=None, init=False)

    async def run(self, command: str, env: Mapping[str, str] | None = None) -> ExecResult:
        variables = {**(env or {}), **self.env}
        self.latest = await self.sandbox.spawn(command, user=self.step.agent.user, env=variables, cwd=self.workdir)
        return await self.latest.wait()

    async def stop(self) -> ExecResult | None:
        """Stop the agent if it is still running, and return what its last command gave."""
        if self.latest is None:
            return None
        await self.sandbox.processes.stop(self.latest)
        return await self.latest.wait()


class Agent(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def uses_model(self) -> bool: ...

    @property
    def install(self) -> str | None:
        """A script that root runs once for each image, with the network."""

    async def run(self, workspace: Workspace) -> None:
        """Work on the step. An error that the agent owns leaves its work to be graded."""
