"""This machine's NVIDIA GPUs: which of them a trial may use, and taking turns on them."""

from harbor_env.sandboxes.gpus.inventory import (
    Gpu,
    GpuRequest,
    driver_root,
    find_program,
    find_usable_gpus,
    list_gpus,
    program_paths,
)
from harbor_env.sandboxes.gpus.lease import GpuLease, lease_gpus

__all__ = [
    "Gpu",
    "GpuLease",
    "GpuRequest",
    "driver_root",
    "find_program",
    "find_usable_gpus",
    "lease_gpus",
    "list_gpus",
    "program_paths",
]
