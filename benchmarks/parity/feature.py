"""The parts that a generated task is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random


@dataclass(frozen=True)
class Feature:
    """One trait of a task, and what to observe of it. Any subset of a task's features is a task too.

    An observation is a shell command. Its value is the number that it prints, a checksum of any
    other output, or, if it prints nothing, 1 for success and 0 for failure.
    """

    name: str
    build: str = ""
    """Shell, run as root. All features share one RUN, since each RUN costs a container."""
    dockerfile: str = ""
    user: str = ""
    dockerfile_after_user: str = ""
    verifier_build: str = ""
    """As `build`, for the image of a separate verifier."""
    entrypoint: str = ""
    config: dict[str, str] = field(default_factory=dict)
    """Lines of task.toml by table. "" is the top, and "steps.one" the step of that name."""
    artifacts: tuple[str, ...] = ()
    """Each is a TOML value."""
    files: dict[str, str] = field(default_factory=dict)
    links: dict[str, str] = field(default_factory=dict)
    """Symbolic links in the task's folder, and their targets."""
    solve: str = ""
    """In a task with steps, only the first step runs it."""
    agent_sees: dict[str, str] = field(default_factory=dict)
    """Observed at the start of each solve.sh."""
    tests_see: dict[str, str] = field(default_factory=dict)
    steps: tuple[str, ...] = ()
    separate_verifier: bool = False


@dataclass(frozen=True)
class Kind:
    """Features that exclude each other, and the chance that a task has one of them."""

    name: str
    choices: Callable[[Random], list[Feature]]
    chance: float
    chance_if_separate: float = 0
    """A separate verifier sees little of the agent's sandbox, so there most kinds would tell nothing."""
    needs_steps: bool = False


def stat_of(path: str) -> dict[str, str]:
    return {"mode": f"stat -Lc %a {path}", "uid": f"stat -Lc %u {path}", "gid": f"stat -Lc %g {path}"}


def tree_of(folder: str) -> dict[str, str]:
    """One observation for each aspect, so that the key says what differs."""
    return {
        "names": f'find {folder}/ -printf "%P %y %l\\n" | sort',
        "modes": f'find {folder}/ -printf "%P %m\\n" | sort',
        "owners": f'find {folder}/ -printf "%P %U:%G\\n" | sort',
        "files": f'find {folder}/ -type f -printf "%P %s bytes %n links\\n" | sort',
    }
