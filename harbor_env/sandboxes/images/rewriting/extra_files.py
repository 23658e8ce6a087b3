"""Files that a rewritten Dockerfile copies. They are kept out of the context, where `COPY . .` would find them."""

import io
import tarfile
from pathlib import Path


class ExtraFiles:
    """An empty folder and the heredocs. buildah takes them as a second context, and an engine as an image."""

    def __init__(self, image_name: str) -> None:
        self.image_name = image_name
        self._contents: dict[str, bytes | None] = {}  # None for a folder

    @property
    def is_used(self) -> bool:
        return bool(self._contents)

    def empty_folder(self) -> str:
        self._contents["empty"] = None
        return "/empty/"

    def add(self, name: str, content: str) -> str:
        folder = str(len(self._contents))
        self._contents[folder] = None
        self._contents[f"{folder}/{name}"] = content.encode(errors="surrogateescape")
        return f"/{folder}/{name}"

    def write(self, folder: Path) -> None:
        folder.mkdir()
        for name, content in self._contents.items():
            if content is None:
                (folder / name).mkdir()
            else:
                (folder / name).write_bytes(content)
            (folder / name).chmod(0o755 if content is None else 0o644)

    def as_tar(self) -> bytes:
        buffer = io.BytesIO()
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            for name, content in self._contents.items():
                member = tarfile.TarInfo(name)
                member.size = len(content or b"")
                if content is None:
                    member.type, member.mode = tarfile.DIRTYPE, 0o755
                archive.addfile(member, io.BytesIO(content or b""))
        return buffer.getvalue()
