"""Ten small Harbor tasks as a verifiers environment."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harbor_env import HarborEnv

TASKS = Path(__file__).parent / "tasks"


def load_environment(**kwargs: Any) -> "HarborEnv":
    """Takes HarborEnv's arguments. With no `run_command` or `agent`, the oracle solves the tasks."""
    from harbor_env import HarborEnv

    if "run_command" not in kwargs:
        kwargs.setdefault("agent", "oracle")
    return HarborEnv(dataset_path=TASKS, **kwargs)
