"""From task.toml and instruction.md to task.md."""

import os
from collections.abc import Iterator
from pathlib import Path

from harbor_env.errors import TaskError
from harbor_env.tasks import Task
from harbor_env.tasks.benchflow.aliases import ALIASES
from harbor_env.tasks.benchflow.document import RESERVED_HEADING, Document, read_document
from harbor_env.tasks.benchflow.foreign_keys import leaves, set_foreign_keys_aside, with_foreign_keys
from harbor_env.tasks.benchflow.front_matter import with_front_matter
from harbor_env.tasks.benchflow.reader import harbor_spelling
from harbor_env.tasks.conversion.plan import Loss, Plan
from harbor_env.tasks.harbor_format import strip_canary
from harbor_env.tasks.scripts import mentions_path
from harbor_env.tasks.text_files import read_text


def plan_package(task: Task, directory: Path) -> Plan:
    if taken := [name for name in (*ALIASES, "prompts") if os.path.lexists(directory / name)]:
        raise TaskError(f"{directory / taken[0]} would mean something else beside a task.md. Rename it.")
    _, config, extra, refused = set_foreign_keys_aside(task.raw_config, directory / "task.toml", values_too=True)
    plan = Plan(moves={"task.toml": None, "instruction.md": None}, foreign_paths=sorted(dict(leaves(extra))))
    front = {"oracle" if key == "solution" else key: value for key, value in config.items()}
    if extra:
        front["benchflow"] = {"compat": {"source": "harbor", "extra_paths": plan.foreign_paths, "extra": extra}}
    prompt = _prompt(directory)
    if RESERVED_HEADING.search(prompt):
        prompt = "\n## prompt\n\n" + RESERVED_HEADING.sub(r"\\\g<0>", prompt)
    plan.texts["task.md"] = with_front_matter(front, prompt)
    # BenchFlow takes the old names too. It links /tests to /verifier unless the image has one, and never /solution.
    if not (task.config.steps or mentions_path(directory / "environment", "/tests")):
        plan.moves["tests"] = "verifier"
    if not (task.config.steps or mentions_path(directory / "solution", "/solution")):
        plan.moves["solution"] = "oracle"
    unknown = tuple(task.config.unknown_keys())
    for path in plan.foreign_paths:
        if not (path.startswith(("task.", "version", "schema_version", *unknown))):
            reason = refused.get(path, "BenchFlow has no such key")
            plan.losses.append(Loss(path, f"{reason}. It is kept under benchflow.compat.extra, and has no effect"))
    return plan


def losses_as_package(source: Task, written: Task) -> Iterator[Loss]:
    assert source.directory and written.directory and written.package
    document, prompt = read_document(written.directory), _prompt(source.directory)
    before, after = dict(leaves(harbor_spelling(source.raw_config))), dict(leaves(_restored(document)))
    for path, value in before.items():
        if after.get(path) != value and value == value:
            yield Loss(path, "task.md cannot hold this value as it is", value)
    if document.prompt.strip() != prompt.strip():
        yield Loss("instruction.md", "a backslash before a reserved heading is dropped", prompt)
    if strip_canary(prompt).strip() != prompt.strip():
        yield Loss("instruction.md", "Harbor hides its canary from the agent, and BenchFlow does not")
    if source.config.environment.workdir:
        yield Loss("environment.workdir", "BenchFlow starts test.sh and solve.sh in the image's folder, and not there")
    environment = source.directory / "environment"
    files = {entry.name for entry in environment.iterdir()} if environment.is_dir() else set()
    if files and files.isdisjoint({"Dockerfile", "docker-compose.yaml"}):
        yield Loss("environment/", "Harbor copies these files into the sandbox, and BenchFlow does not")
    yield from (Loss(path, f"the task will be refused: {reason}") for path, reason in written.package.refusals)


def _prompt(directory: Path) -> str:
    path = directory / "instruction.md"
    return read_text(path, directory) if path.exists() else ""  # A task with steps needs none.


def _restored(document: Document) -> object:
    return with_foreign_keys(harbor_spelling(document.config), document.foreign_keys)
