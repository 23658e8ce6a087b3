"""Carrying a conversion out. The result is put together aside and loaded once before it takes its place."""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from harbor_env.errors import TaskError
from harbor_env.formats.benchflow.aliases import file_hashes
from harbor_env.formats.benchflow.convert.differences import broken_links, differences
from harbor_env.formats.benchflow.convert.plan import Loss, Plan
from harbor_env.formats.benchflow.convert.to_package import losses_as_package, plan_package
from harbor_env.formats.benchflow.convert.to_split import plan_split
from harbor_env.formats.benchflow.format import is_package
from harbor_env.formats.detection import detect_format, read_task
from harbor_env.formats.finding import find_tasks
from harbor_env.tasks.text_files import read_text, require_inside

Layout = Literal["task.md", "split"]

REPORT = "compatibility/export-report.json"


class Converted(NamedTuple):
    """A task that was converted, and what it lost on the way."""

    name: str
    losses: list[Loss]


def convert_tasks(
    source: Path, destination: Path, names: Sequence[str] | None, layout: Layout | None, *, overwrite: bool
) -> Iterator[Converted | TaskError]:
    """Without a layout, each task gets the one that it does not have."""
    folders, root = find_tasks(source, names), source.expanduser().resolve()
    destination = destination.expanduser().resolve()
    targets = [destination if folder == root else destination / folder.name for folder in folders]
    sources = {folder.resolve() for folder in find_tasks(source)}
    above_sources = {parent for folder in sources for parent in folder.parents}
    for target in targets:
        real = target.resolve()
        if real in above_sources or any(folder in sources for folder in (real, *real.parents)):
            raise ValueError(f"{target} overlaps a task of {source}. Choose a folder apart from them.")
        _require_free(target, overwrite)
    for folder, target in zip(folders, targets, strict=True):
        try:
            yield _convert(folder, target, layout or ("split" if is_package(folder) else "task.md"))
        except (TaskError, OSError) as error:
            yield TaskError(f"{folder.name} was not converted: {error}")


def _require_free(target: Path, overwrite: bool) -> None:
    if not os.path.lexists(target) or (target.is_dir() and not any(target.iterdir())):
        return
    if not overwrite:
        raise FileExistsError(f"{target} exists. Pass --overwrite to replace it.")
    if not detect_format(target):
        raise FileExistsError(f"{target} is not a task, so even --overwrite leaves it alone.")


def _convert(source: Path, target: Path, layout: Layout) -> Converted:
    for entry in source.iterdir():
        require_inside(entry, source)
    task = read_task(source)
    to_package = layout == "task.md"
    changes = is_package(source) != to_package
    if task.format not in ("harbor", "benchflow"):
        raise TaskError(f"it is in the format {task.format}.")
    if not changes:
        plan = Plan()
    elif to_package:
        plan = plan_package(task, source)
    else:
        plan = plan_split(task, source)
    before = _hashes(source)  # before the copy, since it also refuses devices and huge folders
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".converting-", dir=target.parent) as scratch:
        staged = Path(scratch, "new")
        _write(plan, source, staged)
        try:
            written = read_task(staged)
        except TaskError as error:
            raise TaskError(f"the result would not load: {str(error).replace(f'{staged}/', '')}") from None
        if changes:
            if to_package:
                plan.losses += losses_as_package(task, written)
                plan.losses += differences(task, written, generated=plan.changes_dockerfile)
            else:
                plan.losses += differences(written, task, generated=plan.changes_dockerfile)
            plan.losses += broken_links(source, staged, plan.moves)
            _write_report(staged, source, layout, plan, before)
        if os.path.lexists(target):
            old = target.rename(Path(scratch, "old"))
            if not old.is_symlink() and os.path.lexists(old / ".git"):  # The history is no part of the task.
                (old / ".git").rename(staged / ".git")
        staged.rename(target)
    return Converted(source.name, plan.losses)


def _write(plan: Plan, source: Path, staged: Path) -> None:
    staged.mkdir()
    for entry in source.iterdir():
        name = plan.moves.get(entry.name, entry.name)
        if name and entry.name != ".git":
            # A link in place of a renamed folder or a definition could point at what is renamed or left out.
            if entry.is_dir() and (entry.name in (*plan.moves, "prompts") or not entry.is_symlink()):
                shutil.copytree(entry, staged / name, symlinks=True)
            else:
                shutil.copy2(entry, staged / name, follow_symlinks=False)
    for name in plan.left_out:
        (staged / name).unlink()
        folder = (staged / name).parent
        if not any(folder.iterdir()):
            folder.rmdir()
    if not os.path.lexists(staged / "environment"):  # Both runners look for it.
        (staged / "environment").mkdir()
    for name, text in plan.texts.items():
        _create(staged, name, text).chmod(0o755 if name.endswith(".sh") else 0o644)


def _create(staged: Path, name: str, text: str) -> Path:
    path = staged / name
    if path.parent.is_symlink():
        raise TaskError(f"{name} would be written through a link.")
    path.parent.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)
    path.write_bytes(text.encode())
    return path


def _hashes(folder: Path) -> dict[str, str]:
    return file_hashes(folder, leaving_out=(".git", REPORT))


def _earlier_losses(report: Path) -> list[object]:
    """The report that ours replaces may hold the only copy of what an earlier conversion lost."""
    with contextlib.suppress(ValueError, TypeError, AttributeError, RecursionError):
        earlier = json.loads(read_text(report, report.parents[1]))
        return [*earlier.get("earlier_losses", ()), *earlier.get("losses", ())]
    return []


def _write_report(staged: Path, source: Path, layout: Layout, plan: Plan, before: dict[str, str]) -> None:
    def selected(*names: str) -> str | None:
        return next((name for name in names if (source / name).is_dir()), None)

    to_split = layout == "split"
    report = {
        "format_version": 1,
        "target": "harbor" if to_split else "benchflow",
        "status": "degraded" if plan.losses else "lossless",
        "selected_entrypoint": "task.md" if to_split else "task.toml",
        "selected_verifier_dir": selected("verifier", "tests"),
        "selected_oracle_dir": selected("oracle", "solution"),
        "restored_extension_paths" if to_split else "kept_extension_paths": plan.foreign_paths,
        "losses": [loss._asdict() for loss in plan.losses],
        "earlier_losses": _earlier_losses(source / REPORT),
        "input_hashes": before,
        "output_hashes": _hashes(staged),
    }
    _create(staged, REPORT, json.dumps(report, indent=2, default=str) + "\n")
