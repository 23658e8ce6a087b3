"""What a runner gave for a task, and how two such answers differ."""

import json
from dataclasses import dataclass, field
from pathlib import Path

# Accidents of Harbor's code, which any error without rewards matches.
UNNAMED_ERRORS = ("RuntimeError", "ValidationError")


@dataclass(frozen=True)
class Answer:
    """The parts of a trial's result that are compared."""

    rewards: dict | None
    exception: str | None = None
    tampering: list[str] = field(default_factory=list)
    trial: str = ""
    """The trial's folder, where the logs hold the output behind each checksum."""


NOT_LOADED = Answer(None, "not loaded")


def read_answers(job: Path) -> dict[str, Answer]:
    """By the name of each task's folder. Our jobs and Harbor's have the same form."""
    answers = {}
    for path in job.glob("*/result.json"):
        result = json.loads(path.read_text())
        answers[Path(result["config"]["task"]["path"]).name] = Answer(
            rewards=(result["verifier_result"] or {}).get("rewards"),
            exception=(result["exception_info"] or {}).get("exception_type"),
            tampering=result["harbor_env"]["tampering"] if "harbor_env" in result else [],
            trial=str(path.parent),
        )
    return answers


def differences(harbor: Answer, other: Answer) -> dict[str, str]:
    """Each key that differs, with Harbor's value and the other. What is no reward key is in brackets."""
    found = {}
    if harbor.rewards is not None and other.rewards is not None:
        for key in sorted(harbor.rewards.keys() | other.rewards.keys()):
            # As text, because 1 and 1.0 differ in a job's files.
            values = [_value(answer.rewards, key) for answer in (harbor, other)]
            if values[0] != values[1]:
                found[key] = " != ".join(values)
    elif harbor.rewards is not None:
        found["(rewards)"] = "some != none"
    elif other.rewards is not None:
        found["(rewards)"] = "none != some"

    is_any_error_right = harbor.exception in UNNAMED_ERRORS and other.exception is not None
    if harbor.exception != other.exception and not is_any_error_right:
        found["(exception)"] = f"{harbor.exception} != {other.exception}"
    if other.tampering:
        found["(tampering)"] = "; ".join(other.tampering)
    return found


def _value(rewards: dict, key: str) -> str:
    return json.dumps(rewards[key]) if key in rewards else "absent"
