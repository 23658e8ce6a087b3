"""What can be told from a task's files."""

import filecmp
import fnmatch
import posixpath
import re
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from harbor_env.config.trial import TrialConfig
from harbor_env.errors import SandboxError, TaskError, UnsupportedFeatureError
from harbor_env.jobs.checks.builds import check_build
from harbor_env.sandboxes.backend import Backend, Builder, Recipe
from harbor_env.sandboxes.images.context import BuildContext
from harbor_env.tasks import Task
from harbor_env.tasks.files import walk
from harbor_env.tasks.scripts import mentions, script_flaw
from harbor_env.trial.setup.environment import COMPOSE_FILE
from harbor_env.trial.setup.layout import agent_environment
from harbor_env.trial.setup.validation import (
    environments,
    has_empty_instruction,
    require_complete,
    require_supported,
    under_its_rules,
)
from harbor_env.trial.task_format import Problem, get_format

_COPY = re.compile(r"^\s*(?:COPY|ADD)\s+(?!.*--from)(.*)$", re.IGNORECASE | re.MULTILINE)
_TEST_CODE = re.compile(r"test.*\.(sh|py)|.*_test\.py|check.*\.py")
_SHORTEST_COMPARED_BYTES = 32


async def check_files(
    task: Task, settings: TrialConfig, backend: type[Backend], builder: Builder = "buildkit"
) -> list[Problem]:
    """The problems that can be found without running the task."""
    try:
        task, settings = under_its_rules(task, settings)
    except TaskError as error:
        return [_refusal(error)]
    problems = [Problem("warning", "unknown-key", f"{part} has no effect.") for part in task.without_effect()]
    checks: list[Callable[[], object]] = [
        lambda: require_supported(task, settings, backend.name, backend.capabilities, settings.network),
        lambda: require_complete(task, settings, for_oracle=False),
        lambda: [environment.image_reference() for environment in environments(task, settings)],
    ]
    for check in checks:
        try:
            check()
        except TaskError as error:
            problems.append(_refusal(error))
    problems += get_format(task.format).check(task)
    if any(problem.code == "structure" for problem in problems):
        return problems  # Its folders may not be safe to look into.
    try:
        problems += [*_steps(task), *_scripts(task), *_leaks(task)]
        environment = agent_environment(task, settings)
        if backend.capabilities.compose and environment.has(COMPOSE_FILE):
            project = await environment.read_project(environment.image_reference())
            for source in map(project.source, project.model["services"]):
                if isinstance(source, tuple):
                    problems += check_build(source[0], source[1], builder)
        for environment in environments(task, settings):
            if environment.folder and environment.has("Dockerfile") and not environment.image_reference():
                problems += check_build(environment.folder, Recipe(), builder)
    except TaskError as error:
        problems.append(_refusal(error))
    except SandboxError as error:
        problems.append(Problem("warning", "not-checked", str(error)))
    return list(dict.fromkeys(problems))


def _refusal(error: TaskError) -> Problem:
    return Problem("error", "unsupported" if isinstance(error, UnsupportedFeatureError) else "structure", str(error))


def _steps(task: Task) -> Iterator[Problem]:
    for step in task.steps:
        where = f"step {step.name}" if step.name else "the task"
        if has_empty_instruction(task, step):
            yield Problem("error", "structure", f"The instruction of {where} is empty.")
        if not (step.solution and (step.solution / "solve.sh").is_file()):
            yield Problem("warning", "no-solution", f"With no solve.sh, nothing shows that {where} can be solved.")
        if step.agent.timeout_sec is None:
            yield Problem("warning", "no-timeout", f"With no agent.timeout_sec, an agent may run for ever in {where}.")
        writes_reward = not step.verifier.is_separate and get_format(task.format).runs_in_sandbox(task)
        if writes_reward and not mentions(step.tests, "reward"):
            yield Problem("warning", "no-reward", f"The tests of {where} never mention a reward file.")


def _files(folder: Path | None) -> list[Path]:
    if folder is None or not folder.is_dir():
        return []
    return [folder / path for path, status in walk(folder) if stat.S_ISREG(status.st_mode)]


def _scripts(task: Task) -> Iterator[Problem]:
    for path in _files(task.directory):
        flaw = script_flaw(path) if path.suffix == ".sh" else None
        if flaw:
            # A broken script in environment/ may be the very thing that the agent is to mend.
            is_ours_to_run = (
                path.name in ("test.sh", "solve.sh", "setup.sh") and task.environment_dir not in path.parents
            )
            yield Problem("error" if is_ours_to_run else "warning", "script-format", f"{path} {flaw}.")


def _leaks(task: Task) -> Iterator[Problem]:
    hidden = []
    for step in task.steps:
        for folder in step.tests:
            hidden += [path for path in _files(folder) if _TEST_CODE.fullmatch(path.name)]
    hidden += [path for step in task.steps for path in _files(step.solution) if path.name == "solve.sh"]
    context = task.environment_dir
    if not context:
        return
    sources = _copied(context / "Dockerfile") if (context / "Dockerfile").exists() else ["."]
    for source in sources:
        if source.startswith("../"):
            yield Problem("error", "leak", f"{context / 'Dockerfile'} copies {source}, from outside its folder.")
    for path in _files(context):
        names = [str(each) for each in (path.relative_to(context), *path.relative_to(context).parents)]
        if not any(fnmatch.filter(names, source) for source in sources):
            continue
        for secret in hidden:
            if secret.stat().st_size > _SHORTEST_COMPARED_BYTES and filecmp.cmp(path, secret, shallow=False):
                yield Problem("error", "leak", f"{path} goes into the image, and is a copy of {secret}.")
        if path.name in ("test.sh", "solve.sh") and path.parent.name in ("tests", "solution", "verifier", "oracle"):
            yield Problem("warning", "leak", f"{path} goes into the image, where the agent can read it.")


def _copied(dockerfile: Path) -> list[str]:
    # As BuildKit does, this takes any bytes.
    text = BuildContext(dockerfile.parent, Recipe()).dockerfile_content.decode("utf-8-sig", "replace")
    sources = []
    for line in _COPY.findall(re.sub(r"\\\r?\n", " ", text)):
        words = re.findall(r'"([^"]*)"', line) if line.startswith("[") else line.split()
        for word in words[:-1]:  # The last is the destination.
            if not word.startswith("--"):
                sources.append(posixpath.normpath(word.lstrip("/") or "."))
    return sources
