"""Printing. Text from tasks and agents is never read as markup or escape codes."""

import re
from collections.abc import Iterable, Mapping

from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text with its control characters escaped."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], text)


def make_console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def make_table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> Table:
    table = Table()
    for heading in headings:
        table.add_column(Text(printable(heading)), min_width=max(map(len, heading.split()), default=0), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell(value))) for value in row))
    return table


def cell(value: object) -> str:
    """A value as a table shows it."""
    if value is None:
        return "-"
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def lines(values: Mapping[str, object]) -> str | None:
    """One line for each name and value, or None if there are none."""
    return "\n".join(f"{name} {cell(value)}" for name, value in values.items()) or None
