"""What acts in a sandbox."""

from harbor_env.agents.agent import Agent, Workspace
from harbor_env.agents.basic import CommandAgent, Nop, Oracle

__all__ = ["AGENT_NAMES", "Agent", "Workspace", "make_agent"]

_AGENTS: dict[str, Agent] = {agent.name: agent for agent in (Oracle(), Nop())}
AGENT_NAMES = tuple(_AGENTS)


def make_agent(name: str | None = None, run_command: str | None = None, install: str | None = None) -> Agent:
    if (name is None) == (run_command is None):
        raise ValueError(f"Give either a command to run or an agent's name ({', '.join(AGENT_NAMES)}), and not both.")
    if run_command is not None:
        if not run_command.strip():
            raise ValueError("The command to run is empty.")
        return CommandAgent(run_command, install)
    if name not in _AGENTS:
        raise ValueError(f"There is no agent named {name!r}. Choose from: {', '.join(AGENT_NAMES)}.")
    if install:
        raise ValueError(f"An install script goes with a command to run, not with the {name} agent.")
    return _AGENTS[name]
