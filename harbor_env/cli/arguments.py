"""Reading flags, and turning the library's refusals into one-line errors."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import click

from harbor_env.errors import TrialError


def pairs(separator: str) -> Any:
    """A click callback that reads repeated NAME<separator>VALUE flags into a dict."""

    def parse(_context: click.Context, _parameter: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
        if any(separator not in value for value in values):
            raise click.BadParameter(f"expected a name and a value with {separator!r} between them")
        parts = (value.partition(separator) for value in values)
        return {name: value for name, _, value in parts}

    return parse


def json_object(_context: click.Context, _parameter: click.Parameter, text: str | None) -> dict[str, Any]:
    try:
        value = json.loads(text or "{}")
    except ValueError as error:
        raise click.BadParameter(f"not JSON: {error}") from None
    if not isinstance(value, dict):
        raise click.BadParameter('expected a JSON object, such as {"temperature": 0.7}')
    return value


@contextlib.contextmanager
def plain_errors(status: int = 1) -> Iterator[None]:
    """Print an expected error as one line, with no traceback, and exit with `status`."""
    from pydantic import ValidationError

    from harbor_env.cli.display import printable
    from harbor_env.errors import describe_invalid

    try:
        yield
    except (TrialError, ValueError, OSError) as error:
        message = describe_invalid(error) if isinstance(error, ValidationError) else str(error)
        click.echo(f"Error: {printable(message)}", err=True)
        raise SystemExit(status) from None
