"""Where Harbor and BenchFlow make something different of the same files, whichever way a task is converted."""

from collections.abc import Iterator
from pathlib import Path

from harbor_env.formats.benchflow.convert.dockerfile import has_loose_files
from harbor_env.formats.benchflow.convert.plan import Loss
from harbor_env.formats.benchflow.format import package_of
from harbor_env.formats.harbor import strip_canary
from harbor_env.tasks import Task
from harbor_env.tasks.files import walk


def differences(split: Task, package: Task, *, generated: bool) -> Iterator[Loss]:
    if strip_canary(package.instruction) != package.instruction:
        yield Loss("instruction.md", "Harbor hides the first lines as a canary, and BenchFlow shows them")
    if not package_of(package).runs_test_sh:
        yield Loss("verifier", "BenchFlow grades by the declared strategy, and Harbor by test.sh in the task's workdir")
    if not generated:
        yield from _of_environment(split, package)


def _of_environment(split: Task, package: Task) -> Iterator[Loss]:
    assert split.directory
    if split.config.environment.workdir:
        yield Loss(
            "environment.workdir", "Harbor starts test.sh and solve.sh there, and BenchFlow in the image's folder"
        )
    if split.config.environment.docker_image != package.config.environment.docker_image:
        yield Loss("environment.image", "BenchFlow runs in this image, and Harbor does not")
    if has_loose_files(split.directory):
        yield Loss("environment/", "Harbor gives these files to the agent, and BenchFlow does not")


def broken_links(source: Path, written: Path, moves: dict[str, str | None]) -> Iterator[Loss]:
    for path, _ in walk(source):
        if (source / path).is_symlink() and (source / path).exists() and path.parts[0] != ".git":
            copy = written.joinpath(moves.get(path.parts[0]) or path.parts[0], *path.parts[1:])
            if copy.is_symlink() and not copy.exists():
                yield Loss(str(path), "this link leads to a name that has changed", str(copy.readlink()))
