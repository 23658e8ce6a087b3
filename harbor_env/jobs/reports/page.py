"""The report as one HTML page that loads nothing."""

import base64
import hashlib
import zlib
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import jinja2
from markupsafe import Markup
from pydantic_core import to_json

from harbor_env.gateway import Json
from harbor_env.jobs.records import Record
from harbor_env.jobs.reports.comparison import task_labels
from harbor_env.jobs.reports.details import passages
from harbor_env.jobs.reports.reading import Checkpoint
from harbor_env.jobs.stats import flat_scores

_FILES = Path(__file__).parent


def render_page(checkpoints: Sequence[Checkpoint], figures: Json) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FILES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"number": _number, "interval": interval_text, "flat_scores": flat_scores}
    script, style = ((_FILES / name).read_text("utf-8") for name in ("page.js", "page.css"))
    ends = [end for each in figures["checkpoints"] for end in each["interval"] or [each["mean_reward"] or 0]]
    means = [each["mean_reward"] or 0 for each in figures["checkpoints"]]
    return templates.get_template("page.html").render(
        **figures,
        grid=_grid(checkpoints),
        scale=(0, 1) if min(means) >= 0 and max(means) <= 1 else (min(0, *ends), max(1, *ends)),
        tampered=[(each.label, record) for each in checkpoints for record in each.records if record.tampering],
        script=Markup(script),
        style=Markup(style),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def interval_text(interval: Sequence[float] | None) -> str:
    return f"{interval[0]:.3f} to {interval[1]:.3f}" if interval else "-"


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def _grid(checkpoints: Sequence[Checkpoint]) -> list[tuple[str, list[Json | None]]]:
    labels = task_labels(checkpoints)
    rows: dict[str, list[list[Record]]] = defaultdict(lambda: [[] for _ in checkpoints])
    for column, checkpoint in enumerate(checkpoints):
        for record in checkpoint.records:
            rows[labels[record.dataset, record.outcome.task_name]][column].append(record)
    return [(task, [_cell(task, *each) for each in zip(checkpoints, rows[task], strict=True)]) for task in sorted(rows)]


def _cell(task: str, checkpoint: Checkpoint, records: list[Record]) -> Json | None:
    if not records:
        return None
    rewards = [record.reward for record in records if record.reward is not None]
    trials = [_trial(checkpoint, record) for record in sorted(records, key=lambda record: record.attempt or 0)]
    # Packed, so that a large page stays small, and the browser parses only what is opened.
    packed = zlib.compress(to_json({"title": f"{task}, {checkpoint.label}", "trials": trials}))
    return {
        "mean": fmean(rewards) if rewards else None,
        "flagged": any(record.error_type or record.tampering for record in records),
        "packed": base64.b64encode(packed).decode(),
    }


def _trial(checkpoint: Checkpoint, record: Record) -> Json:
    found = [("tampering", "\n".join(record.tampering))] if record.tampering else []
    if record.error_type:
        found.append((f"{record.error_type} ({record.error_owner})", record.error_message or ""))
    reward = "left out" if record.reward is None else f"reward {record.reward:g}"
    return {"title": f"{record.name}: {reward}", "passages": [*found, *passages(checkpoint.folder / record.name)]}
