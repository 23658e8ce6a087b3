"""The stand-in image: the host's system directories, for a machine that has no image. It is used only on request."""

import hashlib
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from harbor_env.errors import UnsupportedFeatureError
from harbor_env.host import host_architecture
from harbor_env.sandboxes.changes import read_mounts
from harbor_env.sandboxes.local.container import Overlays
from harbor_env.sandboxes.local.store import Store
from harbor_env.sandboxes.spec import STAND_IN, Image

_SYSTEM = ("usr", "bin", "sbin", "lib", "lib32", "lib64")
# People keep their own things in these, so they are shown empty.
_HIDDEN = ("usr/local", "usr/src", "usr/etc")
# The rest of /etc may hold secrets.
_FROM_ETC = """
    alternatives ld.so.cache ld.so.conf ld.so.conf.d mime.types os-release protocols services
    ssl/certs/ca-certificates.crt
"""
_EMPTY = {"etc": 0o755, "home": 0o755, "opt": 0o755, "root": 0o700, "run": 0o755, "tmp": 0o1777, "var/tmp": 0o1777}
_FILES = {
    "etc/passwd": "root:x:0:0:root:/root:/bin/bash\nnobody:x:65534:65534:nobody:/:/bin/false\n",
    "etc/group": "root:x:0:\nnogroup:x:65534:\n",
}


async def make_stand_in(store: Store, *, rootless: bool) -> Image:
    """Add the stand-in image to the store if it is not there yet, and return it.

    Raises:
        UnsupportedFeatureError: Only root could mount it.
    """
    # In a user namespace the kernel refuses an overlay of such a directory, since it would show what the mount covers.
    if rootless and (mount := _mount_among_system_files()):
        raise UnsupportedFeatureError(
            f"The stand-in image needs root on this host, because {mount} is a mount point. Run as root, or turn "
            "stand_in_image off."
        )
    libraries = Path("/etc/ld.so.cache")  # It changes whenever the host's packages do.
    version = libraries.stat().st_mtime_ns if libraries.exists() else 0
    id = hashlib.sha256(repr((STAND_IN, version, _HIDDEN, _FROM_ETC, _EMPTY, _FILES)).encode()).hexdigest()
    async with store.new_layer(id) as layer:
        if layer:
            _fill(layer)
    await store.add_image(id, {"architecture": host_architecture(), "rootfs": {"diff_ids": [f"sha256:{id}"]}})
    return store.image(id, STAND_IN)


def overlays_with_host(layers: Sequence[Path]) -> Overlays:
    """Return the overlays of a stand-in sandbox. Each host directory is a bottom layer, so it is never written to."""
    return {"": layers} | {name: [*(layer / name for layer in layers), Path("/", name)] for name in _real_directories()}


def shows(path: Path) -> bool:
    """Return whether a path on the host would be visible in a sandbox of the stand-in image."""
    inside = [name for name in (*_real_directories(), *_HIDDEN) if path.resolve().is_relative_to(f"/{name}")]
    return bool(inside) and inside[-1] not in _HIDDEN


def _real_directories() -> list[str]:
    return [name for name in _SYSTEM if Path("/", name).is_dir() and not Path("/", name).is_symlink()]


def _mount_among_system_files() -> str | None:
    points, _ = read_mounts(os.fsdecode(Path("/proc/self/mountinfo").read_bytes()))
    prefixes = tuple(f"/{name}/" for name in _real_directories())
    return min((point for point in points if point.startswith(prefixes)), default=None)


def _fill(layer: Path) -> None:
    names = ["", "var", "etc/ssl", "etc/ssl/certs", *_real_directories(), *_HIDDEN, "usr/local/bin"]
    for name, mode in (dict.fromkeys(names, 0o755) | _EMPTY).items():
        (layer / name).mkdir(parents=True, exist_ok=True)
        (layer / name).chmod(mode)
    for name in _HIDDEN:
        os.setxattr(layer / name, "user.overlay.opaque", b"y")
    for name in _SYSTEM:
        if Path("/", name).is_symlink():
            (layer / name).symlink_to(Path("/", name).readlink())
    for name in _FROM_ETC.split():
        source = Path("/etc", name)
        target = layer / "etc" / name

        if source.is_dir():
            shutil.copytree(source, target, symlinks=True)
        elif source.exists():
            shutil.copy(source, target)
    for name, content in _FILES.items():
        (layer / name).write_text(content)
        (layer / name).chmod(0o644)
