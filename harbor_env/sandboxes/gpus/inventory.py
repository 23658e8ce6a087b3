"""Listing this machine's GPUs with nvidia-smi, and choosing those that fit a trial.

A GPU has three names. Its index is its position in nvidia-smi's list, which in a container counts only the container's
GPUs. Its minor number is the N of /dev/nvidiaN, which can differ from the index and change at a reboot. Its UUID is the
same everywhere, so only that is passed on.
"""

import asyncio
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from harbor_env import host
from harbor_env.cache import Memo
from harbor_env.errors import ResourcesUnavailableError, SandboxError, UnsupportedFeatureError

_PROGRAM_DIRECTORIES = ("usr/bin", "usr/local/nvidia/bin")  # below `driver_root`
_LIST_TIMEOUT_SEC = 120


class GpuRequest(NamedTuple):
    """What one trial needs for all of its sandboxes.

    Attributes:
        size: The number of GPUs.
        types: The `gpu_types` of each environment that has some. A GPU must be of one type from each.
        devices: The GPUs that may be used: indexes and UUIDs, or only `"all"`.
    """

    size: int
    types: tuple[tuple[str, ...], ...] = ()
    devices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Gpu:
    """One GPU, as nvidia-smi describes it.

    Attributes:
        index: Its position in nvidia-smi's list.
        uuid: Its permanent name, which starts with `GPU-`.
        model: Its product name, such as `NVIDIA H200`.
        minor: The minor number of its device file, or None where it has none, as on WSL.
        is_partitioned: Whether MIG is on.
        driver_version: The version of the kernel's driver, which its libraries must have too.
    """

    index: int
    uuid: str
    model: str
    minor: int | None
    is_partitioned: bool
    driver_version: str

    @property
    def device(self) -> str:
        """The path of its device file."""
        return f"/dev/nvidia{self.minor}"

    def __str__(self) -> str:
        return f"{self.index} ({self.model})"

    def is_of_type(self, gpu_type: str) -> bool:
        """Return whether its model has each word of the type. So `A100-80GB` fits an A100-SXM4-80GB, and `A10` not."""
        return _words(gpu_type) - {"any"} <= _words(self.model)


_inventories: Memo[list[Gpu]] = Memo()


def driver_root() -> Path:
    """Return the directory that has the driver's device files, libraries and CDI specifications below it."""
    return Path(os.environ.get("HARBOR_ENV_GPU_ROOT") or "/").absolute()


def program_paths(name: str) -> list[Path]:
    """Return each path of one of the driver's programs, in search order. Kubernetes may mount them outside `PATH`."""
    directories = [str(driver_root() / each) for each in _PROGRAM_DIRECTORIES] + host.search_path().split(os.pathsep)
    return [Path(found) for directory in directories if (found := shutil.which(name, path=directory))]


def find_program(name: str) -> str | None:
    """Return the path at which this host runs one of the driver's programs, or None."""
    return next(map(str, program_paths(name)), None)


async def list_gpus() -> list[Gpu]:
    """Return this machine's GPUs. nvidia-smi is asked once, so that this process never loads the driver.

    Raises:
        ResourcesUnavailableError: nvidia-smi is missing.
        SandboxError: It failed.
    """
    program = find_program("nvidia-smi")
    if not program:
        raise ResourcesUnavailableError("The task needs a GPU, and this machine has no NVIDIA driver (nvidia-smi).")
    return await _inventories.get_or_create(program, lambda: asyncio.to_thread(_ask, program))


async def find_usable_gpus(request: GpuRequest) -> tuple[str, ...]:
    """Return the UUID of each GPU that the request allows and that is of the right type, whether or not it is free.

    Raises:
        UnsupportedFeatureError: One of `request.devices` is missing or partitioned, or too few are usable.
        SandboxError: nvidia-smi failed.
    """
    gpus = await list_gpus()
    if request.devices == ("all",):
        allowed = [gpu for gpu in gpus if _has_device(gpu)]
    else:
        allowed = list(dict.fromkeys(_named(name, gpus) for name in request.devices))
    for gpu in allowed:
        if gpu.is_partitioned:
            raise UnsupportedFeatureError(f"The GPU {gpu} has MIG on, which is not supported.")
    usable = [gpu for gpu in allowed if all(any(map(gpu.is_of_type, types)) for types in request.types)]
    if len(usable) < request.size:
        wanted = "".join(f" and gpu_types = {list(types)}" for types in request.types)
        raise ResourcesUnavailableError(
            f"The task asks for gpus = {request.size}{wanted}. The GPUs that may be used are: {_described(allowed)}."
        )
    return tuple(gpu.uuid for gpu in usable)


def _ask(program: str) -> list[Gpu]:
    try:
        answer = subprocess.run([program, "-q", "-x"], capture_output=True, timeout=_LIST_TIMEOUT_SEC)
        if answer.returncode:
            output = (answer.stdout + answer.stderr).decode(errors="replace").strip()
            raise SandboxError(f"nvidia-smi exited with status {answer.returncode}: {output[-500:]}")
        report = ElementTree.fromstring(answer.stdout)
    except (OSError, subprocess.TimeoutExpired, ElementTree.ParseError) as error:
        raise SandboxError(f"nvidia-smi did not list the GPUs: {error}") from None
    gpus = []
    for index, entry in enumerate(report.findall("gpu")):
        minor = entry.findtext("minor_number", "")
        gpus.append(
            Gpu(
                index,
                entry.findtext("uuid", ""),
                entry.findtext("product_name", ""),
                int(minor) if minor.isdigit() else None,
                entry.findtext("mig_mode/current_mig") == "Enabled",
                report.findtext("driver_version", ""),
            )
        )
    return gpus


def _named(name: str, gpus: list[Gpu]) -> Gpu:
    gpu = next((gpu for gpu in gpus if name in (str(gpu.index), gpu.uuid)), None)
    if gpu is None:
        raise ResourcesUnavailableError(f"This machine has no GPU {name}. nvidia-smi lists: {_described(gpus)}.")
    if not _has_device(gpu):
        raise ResourcesUnavailableError(f"The GPU {gpu} has no device file /dev/nvidiaN here.")
    return gpu


def _has_device(gpu: Gpu) -> bool:
    return (driver_root() / gpu.device.lstrip("/")).is_char_device()


def _described(gpus: list[Gpu]) -> str:
    return ", ".join(map(str, gpus)) or "none"


def _words(name: str) -> set[str]:
    return set(re.findall(r"[a-z0-9]+", name.lower()))
