"""Harbor tasks as an RL environment whose training reward is the evaluation reward."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harbor_env.envs import CliAgentEnv, HarborEnv

__all__ = ["CliAgentEnv", "HarborEnv"]


def __getattr__(name: str) -> Any:
    # verifiers takes seconds to import, and the command line never needs it.
    if name in __all__:
        return getattr(import_module("harbor_env.envs"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
