"""From task.toml and instruction.md to task.md."""

import os
from collections.abc import Iterator
from pathlib import Path

from harbor_env.errors import TaskError
from harbor_env.formats.benchflow.aliases import ALIASES
from harbor_env.formats.benchflow.convert.dockerfile import dockerfile_for, has_loose_files
from harbor_env.formats.benchflow.convert.plan import Loss, Plan
from harbor_env.formats.benchflow.document import RESERVED_HEADING, prompt_files, read_document
from harbor_env.formats.benchflow.foreign_keys import is_below, leaves, set_foreign_keys_aside, with_foreign_keys
from harbor_env.formats.benchflow.format import package_of
from harbor_env.formats.benchflow.front_matter import with_front_matter
from harbor_env.tasks import Task
from harbor_env.tasks.files import walk
from harbor_env.tasks.scripts import mentions, mentions_path
from harbor_env.tasks.text_files import read_text


def plan_package(task: Task, directory: Path) -> Plan:
    taken = [name for name in ALIASES if os.path.lexists(directory / name)]
    taken += prompt_files(directory)[0]
    if taken:
        raise TaskError(f"{directory / taken[0]} would mean something else beside a task.md. Rename it.")
    _, config, extra, refused = set_foreign_keys_aside(task.raw_config, directory / "task.toml", values_too=True)
    plan = Plan(moves={"task.toml": None, "instruction.md": None})
    environment = task.config.environment
    if has_loose_files(directory) and not (directory / "environment/.dockerignore").exists():
        plan.texts |= dockerfile_for(environment.docker_image, environment.workdir)
    if plan.texts:  # Left in place, the image would be used without the Dockerfile.
        plan.changes_dockerfile = True
        extra.setdefault("environment", {})["docker_image"] = config["environment"].pop("docker_image")
    plan.foreign_paths = sorted(dict(leaves(extra)))
    front = {"oracle" if key == "solution" else key: value for key, value in config.items()}
    if extra:
        front["benchflow"] = {"compat": {"source": "harbor", "extra_paths": plan.foreign_paths, "extra": extra}}
    prompt = _prompt(directory)
    if RESERVED_HEADING.search(prompt):
        prompt = "\n## prompt\n\n" + RESERVED_HEADING.sub(r"\\\g<0>", prompt)
    plan.texts["task.md"] = with_front_matter(front, prompt)
    plan.moves |= {alias: native for native, alias in ALIASES.items() if not _depends_on(alias, task, directory)}
    unknown = ["task", "version", "schema_version", "environment.docker_image", *task.config.unknown_keys()]
    for path in plan.foreign_paths:
        if not any(is_below(path, key) for key in unknown):
            reason = refused.get(path, "BenchFlow has no such key")
            plan.losses.append(Loss(path, f"{reason}. It is kept under benchflow.compat.extra, and has no effect"))
    return plan


def losses_as_package(source: Task, written: Task) -> Iterator[Loss]:
    assert source.directory and written.directory
    document, prompt = read_document(written.directory), _prompt(source.directory)
    restored = dict(leaves(with_foreign_keys(written.raw_config, document.foreign_keys)))
    for path, value in leaves(source.raw_config):
        is_nan = value != value
        if restored.get(path) != value and not is_nan:
            yield Loss(path, "it will not come back from task.md as it was written", value)
    if document.prompt.strip() != prompt.strip():
        yield Loss("instruction.md", "a backslash before a reserved heading is dropped", prompt)
    yield from (Loss(path, f"the task will be refused: {reason}") for path, reason in package_of(written).refusals)


def _depends_on(name: str, task: Task, directory: Path) -> bool:
    """BenchFlow takes the old names too. It links /tests to /verifier unless the image has one, and never /solution."""
    folders = [directory / each for each in ("environment", "tests", "solution")]
    paths = [folder / path for folder in folders if folder.is_dir() for path, _ in walk(folder)]
    texts = [str(path.readlink()) for path in paths if path.is_symlink()]
    if name == "tests":
        searched = [directory / "environment"]
    else:
        searched = folders
        texts.append(str(task.raw_config))
    return (
        bool(task.config.steps)
        or any(f"/{name}" in text for text in texts)
        or mentions(folders, f"../{name}")
        or any(mentions_path(folder, f"/{name}") for folder in searched)
    )


def _prompt(directory: Path) -> str:
    path = directory / "instruction.md"
    return read_text(path, directory) if path.exists() else ""  # A task with steps needs none.
