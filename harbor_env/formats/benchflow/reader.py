"""A BenchFlow package as a Task."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from harbor_env.errors import TaskError
from harbor_env.formats.benchflow import refusals, schema
from harbor_env.formats.benchflow.aliases import require_same_definition, select_folder
from harbor_env.formats.benchflow.document import Document, read_document
from harbor_env.formats.benchflow.foreign_keys import set_foreign_keys_aside
from harbor_env.formats.benchflow.format import NAME
from harbor_env.formats.benchflow.front_matter import Json
from harbor_env.formats.benchflow.interaction import Interaction, read_interaction
from harbor_env.formats.benchflow.package import Package
from harbor_env.formats.benchflow.strategies import RewardKit, RubricJudge, Strategy, choose_strategy
from harbor_env.formats.benchflow.validation import validated
from harbor_env.formats.benchflow.verifier_document import VerifierDocument, read_verifier_document
from harbor_env.tasks.config import TaskConfig
from harbor_env.tasks.paths import NATIVE_TESTS, REWARD_DETAILS, TESTS
from harbor_env.tasks.task import Step, Task
from harbor_env.tasks.text_files import is_inside


def read_package(directory: Path) -> Task:
    path = directory / "task.md"
    try:
        document = read_document(directory)
        config = validated(schema.Config, document.config, path)
        require_same_definition(directory, config, document.prompt)
        return _task(directory, path, document, config)
    except TaskError:
        raise
    except (OSError, ValueError) as error:  # such as for a name that no file can have
        raise TaskError(f"{path} names a file that cannot be read: {str(error)[:200]}.") from None


def as_package(task: Task) -> Task:
    """A task in the split layout, read as BenchFlow reads it."""
    assert task.directory
    path = task.directory / "task.toml"
    config, taken, *_ = set_foreign_keys_aside(task.raw_config, path)
    package = _task(task.directory, path, Document(taken, {}, task.instruction, {}), config)
    return replace(package, name=task.name)


def _harbor_spelling(written: Json, config: schema.Config) -> Json:
    """The same keys as task.toml has them."""
    spelled: Json = without_nulls({"solution" if key == "oracle" else key: each for key, each in written.items()})
    if not spelled.get("solution", {}).keys() <= schema.OracleTable.model_fields.keys():
        spelled["solution"] = config.oracle.model_dump(exclude_none=True)
    for key in ("memory_mb", "storage_mb"):  # Under BenchFlow the older key wins, as over a preset's.
        if key in spelled.get("environment", ()) and key.removesuffix("_mb") in spelled["environment"]:
            spelled["environment"][key] = getattr(config.environment, key)
    return spelled


def _task(directory: Path, path: Path, document: Document, config: schema.Config) -> Task:
    tests, solution = select_folder(directory, "verifier"), select_folder(directory, "oracle")
    # A folder that leads elsewhere is not looked into. As in a Harbor task, it is refused before launch.
    has_document = is_inside(tests, directory) and os.path.lexists(tests / "verifier.md")
    verifier = read_verifier_document(tests, directory) if has_document else None
    strategy, contract = choose_strategy(config.verifier, verifier, tests)
    interaction = read_interaction(document, path)
    refused = (
        *refusals.of_config(config),
        *refusals.of_namespace(document.namespace),
        *refusals.of_paths(document.namespace, tests.name, solution.name, verifier),
        *refusals.of_interaction(interaction),
        *(refusals.of_verifier(verifier) if verifier else ()),
    )
    details_path = verifier.outputs.details_json if verifier else None
    package = Package(
        config, document.namespace, interaction, strategy, contract, details_path or REWARD_DETAILS, refused
    )
    raw_config = _harbor_spelling(document.config, config)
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
    unused = tuple(_without_effect(document, config, interaction, verifier, strategy))
    return Task(directory.name, directory, typed, raw_config, (step,), NAME, package, unused)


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
    section = document.namespace.get("verifier")
    if isinstance(section, dict):
        yield from (f"benchflow.verifier.{key}" for key in section if key not in refusals.CHECKED_VERIFIER_KEYS)
    if isinstance(strategy, RubricJudge | RewardKit) and strategy.rubric:
        yield from (f"{key} in the rubric" for key in sorted(strategy.rubric.unknown_keys()))
    if verifier:
        yield from (f"{key} in verifier.md" for key in verifier.stray_keys)
        yield from sorted(verifier.declared.unknown_keys("verifier."))
        yield from (f"the strategy {name}, as a source in verifier.rubric" for name in verifier.other_sources())
        if not isinstance(strategy, RewardKit):  # A kit is shown its whole entry.
            yield from verifier.entry.unknown_keys(f"{verifier.entry_path}.")


def without_nulls(value: Any) -> Any:
    """TOML has none."""
    if isinstance(value, dict):
        return {key: without_nulls(each) for key, each in value.items() if each is not None}
    if isinstance(value, list):
        return [without_nulls(each) for each in value if each is not None]
    return value
