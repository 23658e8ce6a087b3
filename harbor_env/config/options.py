"""Declaring an option, and what every entrance needs in order to offer them all."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, Field

from harbor_env.plugins import suggestion

# The ways in that take only some options. `Runner`, `HarborEnv` and the v1 plug-in take all.
Entrance = Literal["job", "check", "prompts"]  # prompts: CliAgentEnv, whose rows have no tests
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """One field of a config, as users meet it."""

    name: str
    default: Any
    description: str
    group: str  # its heading in the manual
    flags: tuple[str, ...]  # if they are not just its name with dashes
    metavar: str | None
    not_for: tuple[Entrance, ...]


class OldSpelling(NamedTuple):
    """An earlier name of an option, which keeps working."""

    option: str
    unit: int = 1  # how many of the option's units make one of this name's


def option(
    default: Any,
    description: str,
    *,
    group: str,
    flags: tuple[str, ...] = (),
    metavar: str | None = None,
    not_for: tuple[Entrance, ...] = (),
) -> Any:
    """A pydantic field that every entrance offers."""
    about = {"group": group, "flags": list(flags), "metavar": metavar, "not_for": list(not_for)}
    return Field(default, description=description, json_schema_extra={"option": about})  # type: ignore[dict-item]


def options_of(config: type[BaseModel], entrance: Entrance | None = None) -> list[Option]:
    found = []
    for name, field in config.model_fields.items():
        about: Any = field.json_schema_extra.get("option") if isinstance(field.json_schema_extra, dict) else None
        if about and entrance not in about["not_for"]:
            flags, not_for = tuple(about["flags"]), tuple(about["not_for"])
            found.append(
                Option(name, field.default, field.description or "", about["group"], flags, about["metavar"], not_for)
            )
    return found


def require_known(who: str, given: Iterable[str], known: Collection[str], elsewhere: Collection[str] = ()) -> None:
    """`elsewhere` are names that other entrances take."""
    unknown = sorted(set(given) - set(known))
    if unknown:
        hint = " It has no meaning here." if unknown[0] in elsewhere else suggestion(unknown[0], known)
        raise TypeError(f"{who} does not take {', '.join(unknown)}.{hint}")


def show_options(function: Function, options: Iterable[Option], more: Mapping[str, Any] | None = None) -> Function:
    """List them as the function's own, for `help()` and a notebook's completion. `more` are names with defaults."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    rest = [each for each in signature.parameters.values() if each.kind is each.VAR_KEYWORD]
    options = list(options)
    defaults = {each.name: _as_shown(each.default) for each in options} | dict(more or {})
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in defaults.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=[*own, *added, *rest])  # type: ignore[attr-defined]
    lines = [f"    {each.name}: {each.description}" for each in options]
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "Options:", *lines])
    return function


def _as_shown(default: Any) -> Any:
    """An empty table is None, as is usual for an argument, and rules go by their name."""
    return None if default == {} else getattr(default, "name", default)
