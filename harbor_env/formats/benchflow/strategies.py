"""How a package is to be graded, with the files that this needs found and read."""

import json
import shlex
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from harbor_env.errors import TaskError
from harbor_env.formats.benchflow import schema
from harbor_env.formats.benchflow.rubric import Rubric, read_rubric
from harbor_env.formats.benchflow.verifier_document import (
    AgentJudgeEntry,
    EpisodeEntry,
    RewardKitEntry,
    RubricJudgeEntry,
    ScriptEntry,
    VerifierDocument,
    relative_path,
)
from harbor_env.scoring.envelope import Contract
from harbor_env.tasks.paths import NATIVE_TESTS, REWARD_DETAILS, REWARD_JSON, REWARD_TXT, VERIFIER_LOGS
from harbor_env.tasks.text_files import read_text, require_inside

KIT_MANIFEST = f"{VERIFIER_LOGS}/reward-kit-manifest.json"
_SCRIPT_SUFFIXES = (".js", ".mjs", ".py", ".rb", ".sh", ".ts")


@dataclass(frozen=True)
class Script:
    """Grading by a command that writes a reward file."""

    command: str | None = None  # to run in the verifier's folder; without one, test.sh runs


@dataclass(frozen=True)
class RewardKit:
    """Grading by a Python program that is given a manifest and reports on a rubric."""

    command: str
    env: dict[str, str]
    manifest: str
    rubric: Rubric | None


@dataclass(frozen=True)
class RubricJudge:
    """Grading by a model that scores the agent's files on each criterion of a rubric."""

    model: str
    rubric: Rubric
    input_dir: str
    context: str | None  # None for the task's prompt


@dataclass(frozen=True)
class AgentJudge:
    """Grading by a model that reads the declared inputs and gives one score."""

    model: str
    instructions: str
    inputs: tuple[str, ...]


@dataclass(frozen=True)
class Episode:
    """Grading by the reward that is recorded in an Open Reward Standard episode."""

    inputs: tuple[str, ...]


Strategy = Script | RewardKit | RubricJudge | AgentJudge | Episode


def choose_strategy(
    config: schema.VerifierTable, document: VerifierDocument | None, tests: Path
) -> tuple[Strategy, Contract]:
    """How the package is graded, and what its rewards must satisfy."""
    policy = document.outputs.aggregate_policy if document else None
    contract = Contract(config.reward_range or (0.0, 1.0), policy or {})
    judge, task_dir = config.judge, tests.parent
    if document is None:
        if config.type == "llm-judge":
            return _judge_of_config(judge, tests), contract
        return Script(), contract
    match document.entry:
        case ScriptEntry(command=command):
            _require_scripts(command, document)
            return Script(command), contract
        case RewardKitEntry() as kit:
            criteria = _read_criteria(tests / kit.criteria, task_dir) if kit.criteria else None
            if criteria:
                contract = replace(contract, policy=criteria.as_policy(), recompute=True)
            return _reward_kit(kit, document, criteria), contract
        case RubricJudgeEntry() as entry:
            context = read_text(_packaged(entry.context_file, document)) if entry.context_file else entry.context
            strategy = RubricJudge(
                model=entry.model or judge.model,
                rubric=read_rubric(tests / entry.rubric, task_dir),
                input_dir=entry.input_dir or judge.input_dir,
                context=context or judge.context or None,
            )
            return strategy, contract
        case AgentJudgeEntry() as entry:
            if entry.role not in document.role_prompts:
                raise TaskError(f"{document.path} has no heading ## role:{entry.role}, for {document.entry_path}.")
            return AgentJudge(entry.model or judge.model, document.role_prompts[entry.role], entry.inputs), contract
        case EpisodeEntry(inputs=inputs):
            return Episode(inputs), contract
    return Script(), contract  # Any other type is refused before launch.


def _judge_of_config(judge: schema.JudgeTable, tests: Path) -> RubricJudge:
    first, _, rest = judge.rubric_path.partition("/")
    path = tests / rest if first in ("tests", "verifier") else tests.parent / judge.rubric_path
    return RubricJudge(judge.model, read_rubric(path, tests.parent), judge.input_dir, judge.context or None)


def _packaged(name: str, document: VerifierDocument) -> Path:
    path = document.path.parent / name
    require_inside(path, document.path.parent.parent)
    if not path.is_file():
        raise TaskError(f"{document.path}: {document.entry_path} needs {path}, which is missing.")
    return path


def _require_scripts(command: str, document: VerifierDocument) -> None:
    try:
        words = shlex.split(command)
        files = [relative_path(word) for index, word in enumerate(words) if _names_a_file(word, is_argument=index > 0)]
        if not files:
            raise ValueError("it must name a file of the verifier, such as ./test.sh")
    except ValueError as error:
        raise TaskError(f"{document.path}: {document.entry_path}.command: {error}.") from None
    for name in files:
        _packaged(name, document)


def _names_a_file(word: str, *, is_argument: bool) -> bool:
    """Among the arguments, flags, absolute paths, URLs and inline code name no file of the verifier."""
    has_spaces = word.split() != [word]
    if is_argument and (word.startswith(("-", "/")) or "://" in word or has_spaces):
        return False
    return "/" in word or word.endswith(_SCRIPT_SUFFIXES)


def _read_criteria(path: Path, task_dir: Path) -> Rubric:
    rubric = read_rubric(path, task_dir)
    if len(rubric.as_policy()["criteria"]) < len(rubric.criteria):
        raise TaskError(f"{path}: two criteria have the same name.")
    return rubric


def _reward_kit(kit: RewardKitEntry, document: VerifierDocument, criteria: Rubric | None) -> RewardKit:
    runner = str(PurePosixPath(kit.root, kit.entrypoint))
    _packaged(runner, document)
    declared, outputs = document.declared, document.outputs
    paths = {
        "verifier_dir": NATIVE_TESTS,
        "reward_kit_root": str(PurePosixPath(NATIVE_TESTS, kit.root)),
        "criteria": kit.criteria and f"{NATIVE_TESTS}/{kit.criteria}",
        "reward_text": REWARD_TXT,
        "reward_json": REWARD_JSON,
        "reward_details_json": REWARD_DETAILS,
    }
    manifest = {
        "version": "benchflow.reward-kit.v1",
        "verifier": {
            "name": declared.name or document.path.parent.name,
            "document_version": document.version,
            "default_strategy": document.selected,
        },
        "strategy": kit.model_dump(include={*RewardKitEntry.model_fields})
        | {"name": document.selected, "config": declared.strategies[document.selected]},
        "paths": paths,
        "rubric": declared.rubric or {},
        "criteria_policy": criteria.as_policy() if criteria else None,
        "outputs": {
            "reward_text": REWARD_TXT,
            "reward_json": REWARD_JSON,
            "details_json": outputs.details_json,
            "aggregate_policy": outputs.aggregate_policy or {},
            **{
                f"declared_{key}": key in outputs.model_fields_set
                for key in ("reward_text", "reward_json", "details_json")
            },
        },
    }
    named = {"reward_kit_criteria" if key == "criteria" else key: path for key, path in paths.items()}
    named["reward_kit_manifest"] = KIT_MANIFEST
    env = {f"BENCHFLOW_{key.upper()}": path for key, path in named.items() if path}
    return RewardKit(shlex.join(["python", runner]), env, json.dumps(manifest, indent=2, default=str), criteria)
