"""From task.md to task.toml and instruction.md."""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from harbor_env.formats.benchflow.aliases import ALIASES
from harbor_env.formats.benchflow.convert.dockerfile import are_unchanged, dockerfile_for
from harbor_env.formats.benchflow.convert.plan import Loss, Plan
from harbor_env.formats.benchflow.document import Document, prompt_files, read_document
from harbor_env.formats.benchflow.foreign_keys import is_below, leaves, with_foreign_keys
from harbor_env.formats.benchflow.format import package_of
from harbor_env.formats.benchflow.package import Package
from harbor_env.formats.benchflow.reader import without_nulls
from harbor_env.formats.benchflow.strategies import Script
from harbor_env.tasks import Task
from harbor_env.tasks.scripts import mentions_path


def plan_split(task: Task, directory: Path) -> Plan:
    document, step = read_document(directory), task.steps[0]
    plan = Plan(moves=dict.fromkeys(("task.md", "task.toml", "instruction.md")))
    plan.foreign_paths = sorted(dict(leaves(document.foreign_keys)))
    plan.left_out = list(prompt_files(directory)[0])  # Their text goes into the report.
    config = without_nulls(with_foreign_keys(task.raw_config, document.foreign_keys))
    kept = document.foreign_keys.get("environment")
    if isinstance(kept, dict) and not task.config.environment.docker_image:
        generated = dockerfile_for(kept.get("docker_image"), task.config.environment.workdir)
        if are_unchanged(generated, directory):
            plan.left_out += generated
            plan.changes_dockerfile = True
        elif (directory / "environment/Dockerfile").exists():  # It has been edited, and must not be passed over.
            config["environment"].pop("docker_image", None)
    plan.texts["task.toml"] = tomli_w.dumps(config)
    if document.prompt.strip() or not task.config.steps:
        plan.texts["instruction.md"] = document.prompt.lstrip("\n").removesuffix("\n") + "\n"
    for native, alias in ALIASES.items():
        if (directory / native).exists():
            plan.moves |= {native: alias, alias: None}
    if not (task.config.steps or (step.tests[0] / "test.sh").exists()):
        plan.texts["tests/test.sh"] = _launcher(package_of(task))
    plan.losses += [*_of_document(document), *_of_grading(task, package_of(task))]
    return plan


def _launcher(package: Package) -> str:
    """Harbor loads no task without a test.sh."""
    if isinstance(package.strategy, Script) and package.strategy.command:
        command = package.strategy.command
        program = shlex.split(command)[0]
        lines = ["#!/bin/bash", "[ -e /verifier ] || ln -s /tests /verifier", "cd /tests"]
        if "/" in program:
            lines.append(shlex.join(["chmod", "+x", program]))
        return "\n".join([*lines, command, ""])
    complaint = "This task has no tests that Harbor can run. See compatibility/export-report.json."
    return f"#!/bin/bash\necho {shlex.quote(complaint)} >&2\nexit 1\n"


def _of_document(document: Document) -> Iterator[Loss]:
    for key, value in document.native.items():
        if key != "benchflow":
            yield Loss(key, "the split layout has one agent, one prompt and no user", value)
    for key, value in document.namespace.items():
        if key != "compat" or not document.foreign_keys:
            yield Loss(f"benchflow.{key}", "task.toml has no place for it", value)
    for key, text in document.sections.items():
        yield Loss(f"## {key}", "instruction.md holds the base prompt alone", text)
    if document.preamble:
        yield Loss("task.md", "the text above ## prompt is no part of the prompt", document.preamble)
    metadata = document.config.get("metadata")
    if metadata != without_nulls(metadata):
        yield Loss("metadata", "TOML has no null", metadata)


def _of_grading(task: Task, package: Package) -> Iterator[Loss]:
    step = task.steps[0]
    chosen = dict(leaves(package.config.model_dump(exclude_defaults=True)))
    for key in sorted(task.config.unknown_keys()):
        if any(is_below(path, key.replace("solution.", "oracle.")) for path in chosen):
            yield Loss(key, "it is kept in task.toml, where Harbor ignores it")
    has_command = isinstance(package.strategy, Script) and package.strategy.command
    if not (has_command or (step.tests[0] / "test.sh").exists()):
        yield Loss("tests/test.sh", "there was none, so this one only says so and gives no reward")
    for native, alias in ALIASES.items():
        reason = f"it names /{native}, which Harbor calls /{alias}"
        for folder in (*step.tests, step.solution):
            if folder and mentions_path(folder, f"/{native}"):
                yield Loss(f"{folder.name}/", reason)
        for path, value in chosen.items():
            if ".env." in path and re.search(rf"(?<!\w)/{native}\b", str(value)):
                yield Loss(path, reason)
