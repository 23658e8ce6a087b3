"""Giving a local sandbox its GPUs: through CDI where the host has it, and else as NVIDIA's container toolkit would."""

import os
import platform
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from harbor_env import host
from harbor_env.errors import SandboxError, UnsupportedFeatureError
from harbor_env.sandboxes.commands import Command, UnixUser
from harbor_env.sandboxes.gpus import Gpu, driver_root, find_program, program_paths
from harbor_env.sandboxes.local.cdi import edits_from_cdi
from harbor_env.sandboxes.local.oci import ContainerEdits
from harbor_env.sandboxes.spec import Image
from harbor_env.sandboxes.supervisor.link import Link

_NEEDED_DEVICES = ("dev/nvidiactl", "dev/nvidia-uvm")
_OPTIONAL_DEVICES = ("dev/nvidia-uvm-tools",)
_PROGRAMS = ("nvidia-smi", "nvidia-debugdump")
_MULTIARCH = f"lib/{platform.machine()}-linux-gnu"
# Where a driver's libraries may lie without being in the loader's cache, as on Kubernetes.
_LIBRARY_DIRECTORIES = (f"usr/{_MULTIARCH}", "usr/lib64", "usr/local/nvidia/lib64")
_ELF_64_BIT = b"\x7fELF\x02"


def edits_for(gpus: Sequence[Gpu], layers: Sequence[Path] | None) -> ContainerEdits:
    """Return the edits that give these GPUs to a container. Blocks.

    Args:
        gpus: The GPUs that it may use.
        layers: The directories of its image's layers, or None for the stand-in image.

    Raises:
        SandboxError: A device file or a library of the driver is missing.
        UnsupportedFeatureError: The host's CDI specification cannot be applied.
    """
    root = driver_root()
    if not all((root / each).exists() for each in _NEEDED_DEVICES) and (modprobe := find_program("nvidia-modprobe")):
        subprocess.run([modprobe, "-u", "-c=0"], capture_output=True)  # CUDA's first use after a boot does this.
    return edits_from_cdi(gpus) or _edits_from_driver(gpus, layers)


async def register_libraries(link: Link, image: Image, edits: ContainerEdits) -> None:
    """Let a new sandbox's programs find the libraries that `edits` mounted, unless a hook of CDI has done that.

    The loader's cache works for every command, unlike `LD_LIBRARY_PATH`, and Triton and ctypes look libraries up in it.

    Raises:
        UnsupportedFeatureError: The image cannot load the driver.
    """
    if not edits.library_directory:
        return
    # `-lcuda` needs the link, and ldconfig makes only those that the loader needs.
    script = "ln -sf libcuda.so.1 libcuda.so && ldconfig $PWD && [ -e libcuda.so ]"
    command = Command(link, UnixUser(0, 0, (0,), "/"))
    await command.start(["sh", "-c", script], {"PATH": host.DEFAULT_PATH}, edits.library_directory)
    result = await command.wait()
    if result.exit_code:
        raise UnsupportedFeatureError(
            f"A GPU needs an image with glibc and its ldconfig, which failed in {image.name}. {result.last_words()}"
        )


def _edits_from_driver(gpus: Sequence[Gpu], layers: Sequence[Path] | None) -> ContainerEdits:
    root = driver_root()
    directory, programs = _places_in(layers)
    edits = ContainerEdits(library_directory=directory)
    for name in (*_NEEDED_DEVICES, *_OPTIONAL_DEVICES, *(gpu.device.lstrip("/") for gpu in gpus)):
        if (root / name).is_char_device():
            edits.devices[f"/{name}"] = root / name
        elif name not in _OPTIONAL_DEVICES:
            raise SandboxError(f"{root / name} is missing, and CUDA needs it.")
    for name, path in _libraries(gpus[0].driver_version).items():
        edits.mounts[f"{directory}/{name}"] = path
    for name in _PROGRAMS:
        if program := _find_binary(name):
            edits.mounts[f"{programs}/{name}"] = program.resolve()
    return edits


def _places_in(layers: Sequence[Path] | None) -> tuple[str, str]:
    """Return the directories for the driver's libraries and programs, which are those that Docker would use."""
    if layers is None:  # The stand-in image's others are the host's, in which only the real root may create a file.
        return "/usr/local/lib", "/usr/local/bin"
    is_like_debian = any((layer / "usr" / _MULTIARCH).is_dir() for layer in layers)
    return f"/usr/{_MULTIARCH}" if is_like_debian else "/usr/lib64", "/usr/bin"


def _find_binary(name: str) -> Path | None:
    """Return a program of the driver, preferring its binary: a host's wrapper script may fail in a sandbox."""
    paths = program_paths(name)
    binaries = [path for path in paths if os.access(path, os.R_OK) and _is_64_bit(path)]
    return next(iter(binaries or paths), None)


def _libraries(version: str) -> dict[str, Path]:
    """Return the driver's libraries by name. Their version sets them apart from stubs and from those of a toolkit."""
    found: dict[str, Path] = {}
    for directory in dict.fromkeys(_library_directories()):
        for pattern in (f"libcuda*.so.{version}", f"libnv*.so.{version}", "libnvidia-nvvm70.so.*"):
            for path in sorted(directory.glob(pattern)):
                if path.is_file() and _is_64_bit(path):
                    found.setdefault(path.name, path.resolve())
    if f"libcuda.so.{version}" not in found:
        raise SandboxError(
            f"The driver's libcuda.so.{version} is neither in the loader's cache nor on LD_LIBRARY_PATH."
        )
    return found


def _library_directories() -> Iterator[Path]:
    root = driver_root()
    ldconfig = host.find("ldconfig")
    if ldconfig:
        listing = subprocess.run([ldconfig, "-p", "-C", root / "etc/ld.so.cache"], capture_output=True).stdout
        for line in os.fsdecode(listing).splitlines():
            if line.lstrip().startswith(("libcuda", "libnv")):
                yield (root / line.partition(" => /")[2]).resolve().parent
    yield from (Path(each) for each in os.environ.get("LD_LIBRARY_PATH", "").split(":") if each.startswith("/"))
    yield from (root / each for each in _LIBRARY_DIRECTORIES)


def _is_64_bit(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_ELF_64_BIT)) == _ELF_64_BIT
