"""The verifiers adapters. No other folder imports verifiers."""

from harbor_env.envs.cli_agent import CliAgentEnv
from harbor_env.envs.harbor import HarborEnv

__all__ = ["CliAgentEnv", "HarborEnv"]
