"""A rubric in TOML or JSON: what an llm-judge asks about, and what a reward kit must report."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli
from pydantic import AliasChoices, BeforeValidator, Field, model_validator

from harbor_env.errors import TaskError
from harbor_env.formats.benchflow.front_matter import Json
from harbor_env.formats.benchflow.validation import validated
from harbor_env.scoring.policies import DEFAULT_THRESHOLD
from harbor_env.tasks.config import Section
from harbor_env.tasks.text_files import read_text, require_inside

Number = Annotated[float, Field(allow_inf_nan=False)]


class Criterion(Section):
    """One thing that is scored, with its scale and its weight."""

    name: str
    description: str
    type: Literal["binary", "likert", "numeric"] = "binary"
    points: int = Field(5, gt=1)
    min: Number = 0.0
    max: Number = 100.0
    weight: Number = Field(1.0, ge=0)
    files: tuple[str, ...] = ()
    space: str | None = None  # a label

    @property
    def scale(self) -> tuple[float, float]:
        return (1, self.points) if self.type == "likert" else (self.min, self.max)

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if not self.name.strip() or self.scale[0] >= self.scale[1]:
            raise ValueError("a criterion needs a name or a description, and a max above its min")
        return self


class Scoring(Section):
    """How the criteria's scores make one reward."""

    aggregation: Annotated[
        Literal["weighted_mean", "weighted_sum", "all_pass", "any_pass", "threshold"],
        BeforeValidator(lambda name: "weighted_mean" if name == "mean" else name),
    ] = Field("weighted_mean", validation_alias=AliasChoices("aggregation", "method"))
    threshold: float = Field(DEFAULT_THRESHOLD, ge=0, le=1)


class JudgeHints(Section):
    """The files that a judge reads for a criterion that names none."""

    files: tuple[str, ...] = ()


class Rubric(Section):
    """The criteria that a task is graded on, and how they are combined."""

    title: str | None = None
    criteria: tuple[Criterion, ...] = Field(min_length=1)
    scoring: Scoring = Scoring()
    judge: JudgeHints = JudgeHints()

    @model_validator(mode="after")
    def _has_weight(self) -> Self:
        if self.scoring.aggregation not in ("all_pass", "any_pass") and not any(each.weight for each in self.criteria):
            raise ValueError("the weights of the criteria are all 0")
        return self

    def as_policy(self) -> Json:
        weights = {criterion.name.strip(): criterion.weight for criterion in self.criteria}
        method, threshold = self.scoring.aggregation, self.scoring.threshold
        return {"field": "reward", "method": method, "threshold": threshold, "criteria": [*weights], "weights": weights}


def read_rubric(path: Path, inside: Path) -> Rubric:
    require_inside(path, inside)
    is_json, text = path.suffix.lower() == ".json", read_text(path)
    try:
        fields = json.loads(text) if is_json else tomli.loads(text)
    except (ValueError, RecursionError) as error:
        raise TaskError(f"{path}: {error}.") from None
    if isinstance(fields, dict):
        criteria = fields.pop("criterion", fields.get("criteria"))
        if isinstance(criteria, list):
            fields["criteria"] = [_named(each, is_json) if isinstance(each, dict) else each for each in criteria]
    return validated(Rubric, fields, path)


def _named(fields: Json, is_json: bool) -> Json:
    """The two formats prefer different keys."""

    def first(*keys: str) -> Any:
        return next(filter(None, map(fields.get, keys)), "")

    if is_json:
        description = first("match_criteria", "description", "title")
        name = first("id", "name", "title")
    else:
        description = first("description", "match_criteria", "title")
        name = first("name", "id", "title")
    name = name or str(description)[:40]
    rest = {key: value for key, value in fields.items() if key not in ("id", "title", "match_criteria")}
    return rest | {"name": str(name), "description": description or str(name)}
