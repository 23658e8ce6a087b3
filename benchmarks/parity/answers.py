"""What a runner gave for a task."""

import json
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Answer:
    """The parts of a trial's result that are compared."""

    rewards: dict | None
    exception: str | None = None


def read_answers(job: Path) -> dict[str, Answer]:
    """By the name of each task's folder. Our jobs and Harbor's have the same form."""
    answers = {}
    for path in job.glob("*/result.json"):
        result = json.loads(path.read_text())
        rewards = (result["verifier_result"] or {}).get("rewards")
        exception = (result["exception_info"] or {}).get("exception_type")
        answers[Path(result["config"]["task"]["path"]).name] = Answer(rewards, exception)
    return answers
