"""Workers beside separate processes on a GPU node, with the policy on its GPU and CUDA started in the caller.

It needs torch, runc and a GPU, and no Docker. On a machine with no GPU it keeps the figures that it has.
"""

import os
import sys

from benchmarks import results
from benchmarks.scripted_model import scripted_model
from benchmarks.turns import Setup, compare, through_env
from benchmarks.workload import trivial_task
from harbor_env.sandboxes.gpus import find_program

SETUPS = {
    "Runner, 64 at once": Setup(512, at_once=64),
    "Runner, 512 at once": Setup(512, at_once=512),
    "8 separate processes, 32 at once in each": Setup(1024, at_once=256, processes=8),
    "Runner, 8 workers, 256 at once": Setup(1024, at_once=256, workers=8),
    "HarborEnv, 8 workers, 256 at once": Setup(1024, at_once=256, workers=8, through=through_env),
}


def start_cuda():
    import torch

    torch.ones(1, device="cuda").item()


def measure(directory):
    if not find_program("nvidia-smi"):
        print("This machine has no GPU, so gpu_node keeps its figures.", file=sys.stderr)
        return results.load()["gpu_node"]
    import torch

    from benchmarks.gpu_policy import GpuPolicy

    with scripted_model(make_policy=GpuPolicy, processes=3) as endpoint:
        speeds = compare(SETUPS, trivial_task(directory / "trivial"), endpoint, rounds=3, initializer=start_cuda)
    return {"gpu": torch.cuda.get_device_name(), "cores": os.cpu_count(), "speeds": speeds}
