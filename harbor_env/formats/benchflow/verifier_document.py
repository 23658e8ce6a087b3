"""verifier/verifier.md as it is written. Only the selected strategy is looked into."""

import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from harbor_env.errors import TaskError
from harbor_env.formats.benchflow.front_matter import Json, read_front_matter
from harbor_env.formats.benchflow.validation import validated
from harbor_env.formats.harbor import read_toml
from harbor_env.tasks.config import Section

_ROLE_HEADING = re.compile(r"^##\s+role:([A-Za-z0-9_.-]+)\s*$", re.IGNORECASE | re.MULTILINE)


def relative_path(path: str) -> str:
    if _without_parent_parts(path).startswith("/"):
        raise ValueError(f"{path!r} must be a relative path")
    return str(PurePosixPath(path))


def _without_parent_parts(path: str) -> str:
    if ".." in path.split("/") or "\0" in path:
        raise ValueError(f"{path!r} must be a plain path, with no ..")
    return path


Text = Annotated[str, Field(min_length=1)]
Relative = Annotated[Text, AfterValidator(relative_path)]
Inputs = Annotated[tuple[Annotated[Text, AfterValidator(_without_parent_parts)], ...], Field(min_length=1)]


class StrategyEntry(Section):
    """One of `verifier.strategies`, of any type."""

    type: Text


class ScriptEntry(StrategyEntry):
    """A strategy of the type `script`."""

    command: Text


class RewardKitEntry(StrategyEntry):
    """A strategy of the type `reward-kit`."""

    root: Relative
    entrypoint: Relative = "reward.py"
    criteria: Relative | None = None


class RubricJudgeEntry(StrategyEntry):
    """A strategy of the type `llm-judge`."""

    rubric: Relative
    model: Text | None = None
    input_dir: Text | None = None
    context: Text | None = None
    context_file: Relative | None = None

    @model_validator(mode="after")
    def _has_one_context(self) -> Self:
        if self.context and self.context_file:
            raise ValueError("give context or context_file, and not both")
        return self


class AgentJudgeEntry(StrategyEntry):
    """A strategy of the type `agent-judge`."""

    role: Text
    isolation: Literal["verifier-only"]
    inputs: Inputs
    model: Text | None = None


class EpisodeEntry(StrategyEntry):
    """A strategy of the type `ors-episode`."""

    inputs: Inputs
    format: Literal["json", "jsonl", "auto"] = "auto"


ENTRIES: dict[str, type[StrategyEntry]] = {
    "script": ScriptEntry,
    "reward-kit": RewardKitEntry,
    "llm-judge": RubricJudgeEntry,
    "agent-judge": AgentJudgeEntry,
    "ors-episode": EpisodeEntry,
}


class Outputs(Section):
    """`verifier.outputs`: where the reward is written, and how metrics make one reward."""

    reward_text: Text | None = None
    reward_json: Text | None = None
    details_json: Text | None = None
    aggregate_policy: dict[str, Any] | None = None


class Declaration(Section):
    """The `verifier` key of verifier.md."""

    name: Text | None = None
    default_strategy: Text | None = None
    strategies: dict[str, Json] = Field(min_length=1)
    rubric: Json | None = None
    outputs: Outputs | None = None


@dataclass(frozen=True)
class VerifierDocument:
    """A verifier.md that has been read, with the strategy that it selects."""

    path: Path
    version: Any
    declared: Declaration
    selected: str
    entry: StrategyEntry
    role_prompts: dict[str, str]
    stray_keys: list[str]

    @property
    def outputs(self) -> Outputs:
        return self.declared.outputs or Outputs()

    @property
    def entry_path(self) -> str:
        return f"verifier.strategies.{self.selected}"

    def other_sources(self) -> list[str]:
        """The strategies that the rubric's dimensions draw on, but that do not run."""
        dimensions = (self.declared.rubric or {}).get("dimensions")
        rows = dimensions.values() if isinstance(dimensions, dict) else ()
        sources = [row.get("source") for row in rows if isinstance(row, dict)]
        return [name for name in self.declared.strategies if name in sources and name != self.selected]


def read_verifier_document(folder: Path, inside: Path) -> VerifierDocument:
    path = folder / "verifier.md"
    front, body = read_front_matter(path, inside)
    declared = validated(Declaration, front.get("verifier"), path, "verifier")
    name = declared.default_strategy or next(iter(declared.strategies))
    if name not in declared.strategies:
        raise TaskError(f"{path}: verifier.default_strategy is {name!r}, which verifier.strategies does not have.")
    fields = declared.strategies[name]
    entry = validated(ENTRIES.get(str(fields.get("type")), StrategyEntry), fields, path, f"verifier.strategies.{name}")
    projection = folder / "task.toml"
    if projection.exists():
        _require_agreement(
            projection, dict.fromkeys(Declaration.model_fields) | front["verifier"] | {"default_strategy": name}
        )
    _, *parts = _ROLE_HEADING.split(body)
    prompts = {role: text.strip() for role, text in zip(parts[::2], parts[1::2], strict=True)}
    stray = [key for key in front if key not in ("document_version", "verifier")]
    return VerifierDocument(path, front.get("document_version"), declared, name, entry, prompts, stray)


def _require_agreement(projection: Path, declared: Json) -> None:
    projected = read_toml(projection).get("verifier")
    if not isinstance(projected, dict):
        return
    for key, value in projected.items():
        if declared.get(key, value) != value:
            raise TaskError(f"{projection} and verifier.md differ in verifier.{key}.")
