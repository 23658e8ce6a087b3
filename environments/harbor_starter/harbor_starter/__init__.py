"""Ten small Harbor tasks as a verifiers environment."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harbor_env import HarborEnv

TASKS = Path(__file__).parent / "tasks"


def load_environment(**kwargs: Any) -> "HarborEnv":
    """Takes HarborEnv's arguments."""
    from harbor_env import HarborEnv

    return HarborEnv(dataset_path=TASKS, **kwargs)
