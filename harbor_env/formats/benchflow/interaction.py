"""Who speaks when: roles, scenes, the simulated user, and how each turn's prompt is put together."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictInt

from harbor_env.config.values import Variables
from harbor_env.errors import TaskError
from harbor_env.formats.benchflow.document import PERSONA, Document, validated
from harbor_env.tasks.config import Section

Part = Literal["base", "role", "scene", "turn"]

_DEFAULT_ROUNDS = 5
SCRIPTED = (None, "scripted", "deterministic")


def _texts(env: Any) -> Any:
    return {name: str(value) for name, value in env.items()} if isinstance(env, dict) else env or {}


class Role(Section):
    agent: str = Field(min_length=1)
    model: str | None = None
    reasoning_effort: str | None = None
    env: Annotated[Variables, BeforeValidator(_texts)] = Field(default_factory=dict)
    timeout_sec: Annotated[StrictInt, Field(gt=0)] | None = None
    idle_timeout_sec: StrictInt | None = None
    skills_dir: str | None = None
    capabilities: tuple[str, ...] | None = None


class Agents(Section):
    roles: dict[str, Role] | None = None


class Turn(Section):
    role: str
    prompt: str | None = None


WrittenTurn = Annotated[Turn, BeforeValidator(lambda each: {"role": each} if isinstance(each, str) else each)]


class Scene(Section):
    name: str | None = None
    roles: tuple[str, ...] | None = None
    turns: tuple[WrittenTurn, ...] | None = None
    skills_dir: str | None = None


class User(Section):
    model: str | None = None
    stop_rule: str | None = None
    private_facts: dict[str, Any] | None = None

    @property
    def rounds(self) -> int | None:
        match = re.fullmatch(r"(?:.*-)?([0-9]{1,9})-rounds", self.stop_rule or "")
        return int(match[1]) if match else None


class Nudges(Section):
    mode: str | None = None
    nudge_budget: Annotated[StrictInt, Field(gt=0)] | None = None
    branchable: bool = False
    branch_execution: str | None = None
    confirmation_policy: Any = None


class Composition(Section):
    composition: Literal["append", "replace"] = "replace"
    order: Annotated[tuple[Part, ...], Field(min_length=1)] | None = None


class Handoff(Section):
    mode: str | None = None
    workspace_visibility: str | None = None
    trajectory_visibility: str | None = None


class Team(Section):
    handoff: Handoff = Handoff()


class Direction(Section):
    """The part of the `benchflow` namespace that concerns the interaction."""

    prompt: Composition | None = None
    nudges: Nudges | None = None
    teams: dict[str, Team] | None = None


class Script(Section):
    agents: Agents = Agents()
    scenes: tuple[Scene, ...] = ()
    user: User = User()
    benchflow: Direction = Direction()


@dataclass(frozen=True)
class Cue:
    """One turn of one role. A task without scenes has a single cue, with no scene and no role."""

    scene_index: int | None = None
    scene: str | None = None
    role: str | None = None
    prompt: str | None = None
    skills_dir: str | None = None


@dataclass(frozen=True)
class Interaction:
    script: Script
    sections: dict[str, str]
    cues: tuple[Cue, ...]

    @property
    def roles(self) -> dict[str, Role]:
        """Those that have a turn."""
        return {cue.role: (self.script.agents.roles or {})[cue.role] for cue in self.cues if cue.role is not None}

    @property
    def persona(self) -> str | None:
        return self.sections.get(PERSONA)

    @property
    def has_user(self) -> bool:
        nudges = self.script.benchflow.nudges
        return bool(self.script.user.model_fields_set or self.persona or (nudges and nudges.model_fields_set))

    @property
    def max_rounds(self) -> int:
        nudges = self.script.benchflow.nudges
        budget = nudges.nudge_budget if nudges else None
        return min(filter(None, (self.script.user.rounds, budget)), default=_DEFAULT_ROUNDS)

    def prompt_for(self, cue: Cue, base: str) -> str:
        if cue.role is None:
            return base
        policy = self.script.benchflow.prompt or Composition()
        texts = {
            "base": base,
            "role": self.sections.get(f"role:{cue.role}"),
            "scene": self.sections.get(f"scene:{cue.scene}"),
            "turn": cue.prompt,
        }
        appends = policy.composition == "append"
        order = policy.order or (list(texts) if appends else reversed(texts))
        parts = [text for part in order if (text := (texts[part] or "").strip())]
        return "\n\n".join(parts if appends else parts[:1])

    def unread_sections(self) -> list[str]:
        read = {PERSONA, *(key for cue in self.cues for key in (f"role:{cue.role}", f"scene:{cue.scene}"))}
        return [f"the prompt of {key}" for key in self.sections if key not in read]


def read_interaction(document: Document, path: Path) -> Interaction:
    direction = {key: value for key, value in document.namespace.items() if key in Direction.model_fields}
    script = validated(Script, document.native | {"benchflow": direction}, path)
    cues = tuple(cue for index, scene in enumerate(script.scenes) for cue in _cues(index, scene, script, path))
    return Interaction(script, document.sections, cues or (Cue(),))


def cast_of(scene: Scene, script: Script) -> tuple[str, ...]:
    if scene.roles is not None:
        return scene.roles
    return tuple(dict.fromkeys(turn.role for turn in scene.turns or ()) or script.agents.roles or ())


def _cues(index: int, scene: Scene, script: Script, path: Path) -> Iterator[Cue]:
    roles, cast = script.agents.roles or {}, cast_of(scene, script)
    if unknown := [name for name in cast if name not in roles]:
        raise TaskError(f"{path}: scenes[{index}] names the role {unknown[0]!r}, which agents.roles does not have.")
    if not cast:
        raise TaskError(f"{path}: scenes[{index}] has no role to play it.")
    for number, turn in enumerate(scene.turns or [Turn(role=name) for name in cast]):
        if turn.role not in cast:
            raise TaskError(f"{path}: scenes[{index}].turns[{number}] is for {turn.role!r}, who is not in the scene.")
        skills_dir = scene.skills_dir or roles[turn.role].skills_dir
        yield Cue(index, scene.name or f"scene-{index}", turn.role, turn.prompt, skills_dir)
