"""Looking into a task's scripts. They are never repaired, since Harbor would not repair them."""

import re
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from harbor_env.tasks.files import walk


def script_flaw(script: Path) -> str | None:
    """Why a shell would stumble over this file, if the way it was saved is the reason."""
    if script.is_symlink() or not script.is_file():
        return None
    with script.open("rb") as file:
        start = file.read(1 << 16)
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "is saved as UTF-16; save it as UTF-8"
    if b"\r" in start.partition(b"\n")[0]:
        return "has CRLF line endings; save it with LF"
    if start.startswith(b"\xef\xbb\xbf"):
        return "starts with a byte-order mark, which hides its #! line; save it without one"
    return None


def mentions(folders: Iterable[Path], *words: str) -> bool:
    """Whether any file in them, short of large data, holds one of the words."""
    return any(word.encode() in content for content in _small_files(folders) for word in words)


def mentions_path(folder: Path, path: str) -> bool:
    """The same for an absolute path."""
    return any(names_path(content.decode(errors="replace"), path) for content in _small_files([folder]))


def names_path(text: str, path: str) -> bool:
    """Whether the text holds this absolute path, and not as a part of another name."""
    return path in text and bool(re.search(rf"(?<![\w/.}}~]){re.escape(path)}(?![\w-]|\.\w)", text))


def text_of(folders: Iterable[Path], skip: str = "") -> str:
    """Their text files, short of large data, joined. `skip` is the name of files to leave out."""
    return "\n".join(
        content.decode(errors="replace") for content in _small_files(folders, skip) if b"\0" not in content
    )


def _small_files(folders: Iterable[Path], skip: str = "") -> Iterator[bytes]:
    for folder in filter(Path.is_dir, folders):
        for path, status in walk(folder):
            if stat.S_ISREG(status.st_mode) and status.st_size < 1 << 20 and path.name != skip:
                yield (folder / path).read_bytes()
