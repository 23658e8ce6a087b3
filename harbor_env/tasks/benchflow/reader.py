"""A BenchFlow package as a Task."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from harbor_env.tasks.benchflow import refusals, schema
from harbor_env.tasks.benchflow.aliases import require_same_definition, select_folder
from harbor_env.tasks.benchflow.document import Document, read_document, validated
from harbor_env.tasks.benchflow.foreign_keys import set_foreign_keys_aside
from harbor_env.tasks.benchflow.front_matter import Json
from harbor_env.tasks.benchflow.interaction import Interaction, read_interaction
from harbor_env.tasks.benchflow.package import Package
from harbor_env.tasks.benchflow.strategies import RewardKit, RubricJudge, Strategy, choose_strategy
from harbor_env.tasks.benchflow.verifier_document import VerifierDocument, read_verifier_document
from harbor_env.tasks.config import TaskConfig
from harbor_env.tasks.places import NATIVE_TESTS, REWARD_DETAILS, TESTS
from harbor_env.tasks.task import Step, Task


def read_package(directory: Path) -> Task:
    document, path = read_document(directory), directory / "task.md"
    config = validated(schema.Config, document.config, path)
    require_same_definition(directory, config, document.prompt)
    return _task(directory, path, document, config)


def as_package(task: Task) -> Task:
    """A task in the split layout, read as BenchFlow reads it."""
    assert task.directory
    path = task.directory / "task.toml"
    config, taken, *_ = set_foreign_keys_aside(task.raw_config, path)
    package = _task(task.directory, path, Document(taken, {}, task.instruction, {}), config)
    return replace(package, name=task.name)


def harbor_spelling(config: Json) -> Json:
    """The same keys as task.toml has them. TOML has no null."""
    spelled: Json = _without_nulls({"solution" if key == "oracle" else key: each for key, each in config.items()})
    if "solution" in spelled and not spelled["solution"].keys() <= schema.Oracle.model_fields.keys():
        spelled["solution"] = schema.Oracle.model_validate(spelled["solution"]).model_dump(exclude_none=True)
    return spelled


def _task(directory: Path, path: Path, document: Document, config: schema.Config) -> Task:
    tests, solution = select_folder(directory, "verifier"), select_folder(directory, "oracle")
    verifier = read_verifier_document(tests, directory) if os.path.lexists(tests / "verifier.md") else None
    strategy, contract = choose_strategy(config.verifier, verifier, tests)
    interaction = read_interaction(document, path)
    refused = (
        *refusals.of_config(config),
        *refusals.of_namespace(document.namespace),
        *refusals.of_paths(document.namespace, tests.name, solution.name, verifier),
        *refusals.of_interaction(interaction),
        *(refusals.of_verifier(verifier) if verifier else ()),
    )
    package = Package(
        config,
        document.namespace,
        interaction,
        strategy,
        contract,
        (verifier and verifier.outputs.details_json) or REWARD_DETAILS,
        refused,
        tuple(_without_effect(document, config, interaction, verifier, strategy)),
    )
    raw_config = harbor_spelling(document.config)
    typed = validated(TaskConfig, raw_config, path)
    is_native = tests.name == "verifier" or isinstance(strategy, RewardKit)
    step = Step(
        document.prompt.strip(),
        typed.agent,
        typed.verifier,
        tests=(tests,),
        tests_place=NATIVE_TESTS if is_native else TESTS,
        solution=solution,
    )
    return Task(directory.name, directory, typed, raw_config, (step,), package)


def _without_effect(
    document: Document,
    config: schema.Config,
    interaction: Interaction,
    verifier: VerifierDocument | None,
    strategy: Strategy,
) -> Iterator[str]:
    yield from document.unread_parts()
    yield from interaction.unread_sections()
    yield from (f"benchflow.{key}" for key in document.namespace if key not in refusals.KNOWN_IN_NAMESPACE)
    if config.verifier.memory.expected_skills:
        yield "verifier.memory"
    if isinstance(strategy, RubricJudge) and "model" in (strategy.rubric.judge.model_extra or ()):
        yield "judge.model in the rubric"
    if verifier:
        yield from sorted(verifier.declared.unknown_keys("verifier."))
        yield from (f"the strategy {name}, as a source in verifier.rubric" for name in verifier.other_sources())
        if not isinstance(strategy, RewardKit):  # A kit is shown its whole entry.
            yield from verifier.entry.unknown_keys(f"{verifier.entry_path}.")


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return [_without_nulls(each) for each in value if each is not None] if isinstance(value, list) else value
