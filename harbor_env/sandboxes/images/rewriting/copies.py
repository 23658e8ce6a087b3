"""COPY and ADD. BuildKit copies each source on its own, and so asks for no slash after a folder."""

import fnmatch
import posixpath
import re

from harbor_env.sandboxes.images.context import BuildContext

_WILDCARD = re.compile(r"[*?\[]")
_URL = re.compile(r"https?://|git@|git://")


def has_wildcard(source: str) -> bool:
    return bool(_WILDCARD.search(source)) and not _URL.match(source)


def is_git_repository(source: str) -> bool:
    return bool(re.match(r"git@|git://|https?://.*\.git(#.*)?$", source))


def inside_context(source: str) -> str:
    """To BuildKit the context is the root, so ".." goes no higher."""
    if _URL.match(source):
        return source
    return posixpath.normpath(f"/{source.lstrip('/')}").lstrip("/") or "."


def matches(context: BuildContext, pattern: str) -> list[str]:
    # In Go's patterns "^" negates a set, and a backslash escapes.
    parts = re.sub(r"\\(.)", r"[\1]", pattern.replace("[^", "[!")).split("/")
    as_deep = (path for path in context.included if len(path.parts) == len(parts))
    return [str(path) for path in as_deep if all(map(fnmatch.fnmatchcase, path.parts, parts))]


def as_pattern(name: str) -> str:
    return _WILDCARD.sub(r"[\g<0>]", name)
