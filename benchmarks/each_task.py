"""Every task of a set whose oracle passes within two minutes, each timed alone in the local sandbox and under Harbor.

It takes the directories of tasks that $EACH_TASK names, with colons between them. A set can take hours, so each task's
figures are saved as they come, and a later run goes on from there. To start afresh, delete the set from results.json.
"""

import asyncio
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from benchmarks import results
from benchmarks.installs import (
    AT_ONCE,
    OURS,
    copy_with_image_built,
    floor_seconds,
    harbor_command,
    prepare,
    run_job,
    tasks_in,
)
from harbor_env.sandboxes.local.container import scratch_dir

MAX_ORACLE_SEC = 120
LONG_ORACLE_SEC = 30  # Such a task gets half as many trials, which still keep every core busy.
MAX_SHARE_OF_DISK = 0.5  # A trial that installs torch takes gigabytes.
IN_TURN = (2, 1)  # trials, and how many at once
CACHE_LIMIT = ["--cache-limit-gb", "10"]
LOCAL = [*OURS, "--sandbox", "local", *CACHE_LIMIT]


def all_paid(run):
    return all((json.loads(result) or {}).get("rewards") == {"reward": 1} for _, result in run.rewards)


def with_share_of_disk(function, *arguments):
    """Return the function's result, and the largest share of the sandboxes' free disk that was taken meanwhile."""
    at_first = least = shutil.disk_usage(scratch_dir()).free
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(function, *arguments)
        while wait([running], timeout=1).not_done:
            least = min(least, shutil.disk_usage(scratch_dir()).free)
    return running.result(), 1 - least / at_first


def screen(tasks):
    """Run the oracle once with no test cache, and return its seconds, or why the task is left out."""
    prepare(tasks, "local", "--no-test-cache", *CACHE_LIMIT)  # This unpacks the image.
    caps = ["--max-agent-timeout-sec", str(MAX_ORACLE_SEC), "--max-verifier-timeout-sec", str(MAX_ORACLE_SEC)]
    cold = run_job([*LOCAL, "--no-test-cache", "--no-controls", "--max-retries", "0", *caps], tasks, 1)
    if cold.trial_seconds > MAX_ORACLE_SEC:
        return {"left_out": "too slow"}
    if all_paid(cold):
        return {"alone": cold.trial_seconds}
    # Leaving the task out must not hide a wrong reward.
    passes_under_harbor = all_paid(run_job(harbor_command(tasks.parent), tasks, 1))
    return {"left_out": "fails only in harbor-env" if passes_under_harbor else "the oracle fails in both"}


def compare(tasks, loads):
    """Return the seconds that the trials of the one task in this directory take, or why it is left out.

    Args:
        tasks: The directory.
        loads: The number of trials, and of those at once, for each run to try until one passes.
    """
    prepare(tasks, "local", *CACHE_LIMIT)
    # Under load some tasks miss a deadline, or share a port. A trial that fails is no measure of one that passes.
    for count, at_once in loads:
        ours = run_job(LOCAL, tasks, count, at_once)
        harbor = all_paid(ours) and run_job(harbor_command(tasks.parent), tasks, count, at_once)
        if harbor and all_paid(harbor):
            return {
                "trials": count,
                "at_once": at_once,
                "cached": ours.cached,
                "ours": ours.trial_seconds,
                "harbor": harbor.trial_seconds,
                "floor": max(asyncio.run(floor_seconds(tasks, count)), 0.01),
            }
    return {"left_out": "fails under Harbor" if all_paid(ours) else "flaky, or fails with the cache"}


def measure_task(source, tasks):
    try:
        tag = copy_with_image_built(source, tasks / source.name)
    except subprocess.SubprocessError:
        subprocess.run(["docker", "version"], check=True, capture_output=True)  # The engine may be at fault.
        return {"left_out": "does not build"}
    try:
        figures, share_of_disk = with_share_of_disk(screen, tasks)
        if "left_out" in figures:
            return figures
        attempts = AT_ONCE if figures["alone"] < LONG_ORACLE_SEC else AT_ONCE // 2
        fits = attempts * share_of_disk < MAX_SHARE_OF_DISK
        return figures | compare(tasks, [(attempts, attempts), IN_TURN] if fits else [IN_TURN])
    except subprocess.CalledProcessError as error:
        if error.returncode != 1:  # such as an interrupt
            raise
        return {"left_out": "does not start"}
    finally:
        subprocess.run(["docker", "rmi", tag], capture_output=True)


def measure(directory):
    """Keeps the figures of directories that are not measured now. A task that has yet to be measured has None."""
    sets = results.load().get("each_task", {})
    for source in map(Path, filter(None, os.environ.get("EACH_TASK", "").split(":"))):
        figures = sets[source.name] = {task.name: None for task in tasks_in(source)} | sets.get(source.name, {})
        for task in tasks_in(source):
            if figures[task.name] is None:
                shutil.rmtree(directory / "tasks", ignore_errors=True)
                figures[task.name] = measure_task(task, directory / "tasks")
                print(f"{task.name}: {figures[task.name]}", file=sys.stderr, flush=True)
                results.save("each_task", sets)
    return sets
