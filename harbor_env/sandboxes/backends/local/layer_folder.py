"""Where layers are unpacked: in the cache, unless its file system cannot record a deleted file."""

import contextlib
import errno
import hashlib
import os
import stat
import tempfile
import uuid
from pathlib import Path

from harbor_env.sandboxes.backends.local.container import scratch_dir
from harbor_env.sandboxes.lifetime import cache_dir

IN_SCRATCH = "unpacked-"  # how the name of such a folder begins


def place_for_layers(store: Path) -> Path:
    if not why_unfit_for_layers(store / "partial"):
        return store
    folder = folder_in_scratch() / store.name
    # Tools that tidy /var/tmp remove old files one by one. This file is older than any layer, so it goes first.
    witness = folder / "intact"
    if (folder / "layers").exists() and not witness.exists():
        with contextlib.suppress(FileNotFoundError):
            folder.rename(scratch_dir() / uuid.uuid4().hex)  # where `clean` finds it
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        witness.touch(exist_ok=False)
    return folder


def folder_in_scratch() -> Path:
    """Each cache has its own."""
    return scratch_dir() / f"{IN_SCRATCH}{hashlib.sha256(os.fsencode(cache_dir())).hexdigest()[:16]}"


def why_unfit_for_layers(folder: Path) -> str | None:
    """Tries the two marks by which a layer deletes. An overlay refuses the first, and NFS the second."""
    try:
        with tempfile.TemporaryDirectory(dir=folder) as trial:
            os.mknod(Path(trial, "whiteout"), stat.S_IFCHR, 0)
            os.setxattr(trial, "user.overlay.opaque", b"y")
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # A full disk says nothing of its file system.
            return error.strerror
    return None
