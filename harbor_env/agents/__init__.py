"""What acts in a sandbox."""

from harbor_env.agents.agent import Agent, Install, Workspace
from harbor_env.agents.bash import Bash
from harbor_env.agents.basic import CommandAgent, Nop, Oracle
from harbor_env.agents.presets import ClaudeCode, Codex, MiniSweAgent, OpenCode

__all__ = ["Agent", "CommandAgent", "Install", "Workspace", "make_agent"]

_AGENTS = {agent.name: agent for agent in (Bash(), MiniSweAgent(), Codex(), ClaudeCode(), OpenCode(), Oracle(), Nop())}


def make_agent(name: str | None = None, run_command: str | None = None, install: str | None = None) -> Agent:
    """With neither a name nor a command, the built-in bash agent."""
    if run_command is not None:
        if name is not None:
            raise ValueError("Give either a command to run or an agent's name, and not both.")
        if not run_command.strip():
            raise ValueError("The command to run is empty.")
        return CommandAgent(run_command, Install(install) if install else None)
    if (name := "bash" if name is None else name) not in _AGENTS:
        raise ValueError(f"There is no agent named {name!r}. Choose from: {', '.join(_AGENTS)}.")
    if install:
        raise ValueError(f"An install script goes with a command to run, not with the {name} agent.")
    return _AGENTS[name]
