"""COPY and ADD. BuildKit copies each source on its own, and so asks for no slash after a folder."""

import fnmatch
import posixpath
import re
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath

from harbor_env.sandboxes.build_context import BuildContext

_WILDCARD = re.compile(r"[*?\[]")
_URL = re.compile(r"https?://|git@|git://")


def has_wildcard(source: str) -> bool:
    return bool(_WILDCARD.search(source)) and not _URL.match(source)


def is_git_repository(source: str) -> bool:
    return bool(re.match(r"git@|git://|https?://.*\.git(#.*)?$", source))


def matches(context: BuildContext, source: str) -> list[str]:
    """The files that a source stands for, each as a pattern for itself alone. A wildcard may stand for none."""
    if _URL.match(source):
        return [source]
    inside = posixpath.normpath(f"/{source.lstrip('/')}").lstrip("/") or "."  # ".." goes no higher than the context
    if not has_wildcard(source):
        return [inside]
    return [_WILDCARD.sub(r"[\g<0>]", str(path)) for path in _matching(context.included, inside)]


def _matching(paths: Sequence[PurePosixPath], pattern: str) -> Iterator[PurePosixPath]:
    # In Go's patterns "^" negates a set, and a backslash escapes.
    parts = re.sub(r"\\(.)", r"[\1]", pattern.replace("[^", "[!")).split("/")
    for path in paths:
        if len(path.parts) == len(parts) and all(map(fnmatch.fnmatchcase, path.parts, parts)):
            yield path
