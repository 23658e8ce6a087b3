"""`harbor-env report`."""

import json
from pathlib import Path
from typing import Any

import click

from harbor_env.cli.arguments import plain_errors

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("jobs", metavar="JOB...", nargs=-1, required=True, type=click.Path(exists=True, file_okay=False))
@click.option("-o", "--html", type=_FILE, default="report.html", show_default=True, help="The page.")
@click.option("--csv", type=_FILE, help="Also write one row for each trial.")
@click.option("--parquet", type=_FILE, help="The same, as Parquet.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def report(jobs: tuple[str, ...], as_json: bool, **files: Path | None) -> None:
    """Compare the checkpoints in one or more jobs' folders, ours or Harbor's."""
    from harbor_env.jobs.reports.api import compare_jobs
    from harbor_env.jobs.store import as_stored

    with plain_errors():
        figures = compare_jobs(*jobs, **files)
    if as_json:
        click.echo(json.dumps(as_stored(figures), indent=2))
    else:
        _print(figures, [str(path) for path in files.values() if path])


def _print(figures: dict[str, Any], written: list[str]) -> None:
    from harbor_env.cli.display import lines, make_console, make_table, printable
    from harbor_env.jobs.reports.page import interval_text
    from harbor_env.jobs.stats import flat_scores

    console = make_console()
    rows = []
    for each in figures["checkpoints"]:
        trouble = {owner: sum(types.values()) for owner, types in each["errors"].items()}
        if each["tampered"]:
            trouble["tampered"] = each["tampered"]
        counted = f"{each['counted']} of {each['trials']}"
        interval = interval_text(each["interval"])
        rows.append((each["label"], counted, each["mean_reward"], interval, lines(flat_scores(each)), lines(trouble)))
    headings = ["checkpoint", "counted", "reward", "95% interval", "metrics", "trouble"]
    console.print(make_table(headings, rows))
    ranked = sorted((each for each in figures["checkpoints"] if each["counted"]), key=lambda each: each["mean_reward"])
    best = {each["dataset"]: each["label"] for each in ranked}.values()  # The last of each dataset stays.
    against_the_best = [
        (
            each["ahead"],
            each["behind"],
            each["difference"],
            interval_text(each["interval"]),
            f"{each['p_adjusted']:.2g}",
            "yes" if each["significant"] else "not shown",
        )
        for each in figures["differences"]
        if each["ahead"] in best or each["behind"] in best
    ]
    if against_the_best:
        console.print(make_table(["ahead", "behind", "by", "95% interval", "p", "beyond chance"], against_the_best))
    always = len(figures["no_signal"]["always"])
    never = len(figures["no_signal"]["never"])
    console.print(f"Tasks with no learning signal: {always} always solved, {never} never.")
    for note in figures["notes"]:
        console.print(printable(f"Note: {note}"), style="yellow", soft_wrap=True)
    console.print(printable(f"Written: {', '.join(written)}"), soft_wrap=True)
