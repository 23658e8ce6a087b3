"""Job folders, ours or Harbor's or Rollout's, as checkpoints to compare."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from harbor_env.gateway import Json
from harbor_env.jobs.records import Record, record_of
from harbor_env.jobs.stats import by_group
from harbor_env.jobs.store import read_json
from harbor_env.scoring import Metric


@dataclass
class Checkpoint:
    """The trials that Harbor scores together: one agent, model and dataset in one job."""

    label: str
    folder: Path
    records: list[Record]
    metrics: Sequence[Metric]


def read_checkpoints(folders: Sequence[str | Path]) -> tuple[list[Checkpoint], list[str]]:
    """Also returns what a reader should know of the folders."""
    if not folders:
        raise ValueError("Name at least one job's folder.")
    checkpoints: list[Checkpoint] = []
    notes: list[str] = []
    for folder in dict.fromkeys(Path(each).expanduser().resolve() for each in folders):
        records = [_read_trial(folder, name) for name in _trial_names(folder)]
        if not records:
            raise ValueError(f"{folder} is not a job's folder, or none of its trials has ended.")
        result, metrics = _optional(folder / "result.json"), _metrics(folder, notes)
        planned = result.get("n_total_trials") or result.get("total_trials") or 0
        if planned > len(records):
            notes.append(f"{folder.name} is unfinished: it has {len(records)} of its {planned} trials.")
        groups = sorted(by_group(records).items(), key=lambda item: _naturally(item[0]))
        checkpoints += [Checkpoint("", folder, members, metrics) for _, members in groups]
    _label(checkpoints)
    return checkpoints, notes


def _trial_names(folder: Path, depth: int = 3) -> Iterator[str]:
    """Harbor's trials are one folder down, and Rollout's three."""
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if not entry.is_dir(follow_symlinks=False):
            continue
        if Path(entry.path, "result.json").is_file():
            if depth != 2:
                yield entry.name
        elif depth > 1 and not _is_unfinished_trial(entry):
            yield from (f"{entry.name}/{name}" for name in _trial_names(Path(entry.path), depth - 1))


def _is_unfinished_trial(entry: os.DirEntry[str]) -> bool:
    """A result.json further down would be an agent's file."""
    return bool(re.search(r"__\w+$", entry.name)) and any(
        Path(entry.path, part).is_dir() for part in ("agent", "artifacts", "verifier", "steps")
    )


def _read_trial(folder: Path, name: str) -> Record:
    path = folder / name / "result.json"
    document = read_json(path)
    try:
        return record_of(name, document)
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a trial's result ({error!r}). Is {folder} a folder of jobs?") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _optional(path: Path) -> Json:
    document = read_json(path) if path.is_file() else {}
    return document if isinstance(document, dict) else {}


def _metrics(folder: Path, notes: list[str]) -> list[Metric]:
    named = [each.get("type", "mean") for each in _optional(folder / "config.json").get("metrics") or ()]
    notes += [
        f"{folder.name}: its {each} metric cannot be recomputed." for each in named if each not in get_args(Metric)
    ]
    return [each for each in named if each in get_args(Metric)] or ["mean"]


def _naturally(text: str) -> list[str | int]:
    """So that step-20 comes before step-100."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", text))]


def _label(checkpoints: Sequence[Checkpoint]) -> None:
    """With only as much as tells them apart."""
    firsts = [each.records[0] for each in checkpoints]
    several_agents = len({first.agent for first in firsts}) > 1
    several_datasets = len({first.dataset for first in firsts}) > 1
    for checkpoint, first in zip(checkpoints, firsts, strict=True):
        agent = first.agent if several_agents or not first.model else None
        dataset = first.dataset if several_datasets else None
        checkpoint.label = " / ".join(part for part in (agent, first.model, dataset) if part)
    # Labels that are still the same get their folder's name, and then its whole path.
    for prefix in (lambda folder: folder.name, str):
        counts = Counter(each.label for each in checkpoints)
        for each in checkpoints:
            if counts[each.label] > 1:
                each.label = f"{prefix(each.folder)}: {each.label}"
