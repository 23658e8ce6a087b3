"""What a Dockerfile's folder holds: the files that count, their digest, and the images it starts from."""

import functools
import hashlib
import re
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from harbor_env.tasks.files import sha256, walk
from harbor_env.tasks.text_files import read_text, require_inside

_HEREDOC = re.compile(r"""(?<=\s)<<-?(["']?)([A-Za-z_]\w*)\1[^\n]*\n(?:.*?\n)??\t*\2$""", re.DOTALL | re.MULTILINE)
_FROM = re.compile(r"^\s*FROM\s+(?:--\S+\s+)*(\S+)(?:\s+AS\s+(\S+))?\s*$", re.IGNORECASE | re.MULTILINE)
_BUILDKIT_ONLY = re.compile(
    r"^\s*(RUN\s+--|(COPY|ADD)\s+(--\S+\s+)*--(?!from|chown))|\$\{?(TARGET|BUILD)(ARCH|OS|PLATFORM|VARIANT)\b",
    re.IGNORECASE | re.MULTILINE,
)


@dataclass(frozen=True)
class Dockerfile:
    base_images: tuple[str, ...]
    needs_buildkit: bool

    @classmethod
    def read(cls, context: Path, name: str = "Dockerfile") -> Self:
        require_inside(context / name, context)
        text, heredocs = _HEREDOC.subn("", read_text(context / name))
        text = re.sub(r"\\[ \t]*\n", " ", re.sub(r"(?m)^\s*#.*\n", "", text))
        stages = _FROM.findall(text)
        not_images = {"scratch", *(alias.lower() for _, alias in stages)}
        bases = (image for image, _ in stages if image.lower() not in not_images and "$" not in image)
        return cls(tuple(dict.fromkeys(bases)), bool(heredocs or _BUILDKIT_ONLY.search(text)))


def context_digest(context: Path) -> str:
    """Changes with any name, mode, link or byte below `context`, and with nothing else."""
    digest = hashlib.sha256()
    for path, status in walk(context):
        if stat.S_ISREG(status.st_mode):
            content = _file_digest(context / path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        else:
            content = str((context / path).readlink()) if stat.S_ISLNK(status.st_mode) else ""
        digest.update(repr((str(path), status.st_mode, content)).encode())
    return digest.hexdigest()


@functools.lru_cache(maxsize=1 << 16)
def _file_digest(path: Path, *_version: int) -> str:
    return sha256(path)
