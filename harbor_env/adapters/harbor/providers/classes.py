"""Finding a provider's class in Harbor, and checking the options that it is to get."""

import inspect
from collections.abc import Mapping
from typing import Any

import harbor
from harbor.environments import factory
from harbor.environments.base import BaseEnvironment
from harbor.models.environment_type import EnvironmentType

from harbor_env import plugins

# A trial decides these, so a caller's value would go against the task or be lost.
_SET_BY_THE_TRIAL = set(inspect.signature(BaseEnvironment.__init__).parameters)


def find_class(name: str) -> Any:
    """For one of Harbor's names, or package.module:Class. Raises ValueError."""
    if ":" in name:
        found = plugins.find("backends", name)
        if not (isinstance(found, type) and issubclass(found, BaseEnvironment)):
            raise ValueError(f"{name} is no subclass of Harbor's BaseEnvironment, so it is no provider.")
        return found
    names = sorted(each.value for each in EnvironmentType)
    if name not in names:
        raise ValueError(
            f"Harbor {harbor.__version__} has no provider named {name!r}.{plugins.suggestion(name, names)} "
            f"It has: {', '.join(names)}."
        )
    try:
        return factory._load_environment_class(EnvironmentType(name))  # Harbor 0.13 has no public way.
    except ImportError as error:
        raise ValueError(f"Harbor's {name} provider needs a package that is not installed. {error}") from None


def require_known_options(name: str, kind: Any, kwargs: Mapping[str, Any]) -> None:
    """Many constructors take any keyword, and drop those that they do not know. Raises ValueError."""
    known = sorted(_option_names(kind) - _SET_BY_THE_TRIAL)
    for option in sorted(kwargs.keys() - set(known)):
        if option in _SET_BY_THE_TRIAL:
            raise ValueError(f"The {name} sandbox cannot be given {option}, which the task and our own options decide.")
        raise ValueError(
            f"The {name} sandbox has no option {option}.{plugins.suggestion(option, known)} "
            f"It has: {', '.join(known) or 'none'}."
        )
    if getattr(kind, "options_model", None):
        kind.parse_options(dict(kwargs))


def _option_names(kind: Any) -> set[str]:
    if getattr(kind, "options_model", None):
        return {name for name, field in kind.options_model.model_fields.items() if not field.exclude}
    names = set()
    for ancestor in kind.__mro__:
        for parameter in inspect.signature(ancestor.__init__).parameters.values():
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                names.add(parameter.name)
    return names
