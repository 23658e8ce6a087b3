"""Worker processes: the caller's CPU for a turn, the speed beside separate processes, and killing workers at random."""

import asyncio
import os
import random
import signal
from collections import Counter

from benchmarks.machine import left_since, things_held
from benchmarks.numbered import NUMBERED_OPTIONS, numbered_model, run_numbered
from benchmarks.scripted_model import scripted_model
from benchmarks.turns import Setup, compare, through_env
from benchmarks.workload import trivial_task
from harbor_env import Runner, load_tasks
from support.processes import pids_with

SETUPS = {
    "Runner": Setup(512, at_once=64),
    "Runner, 2 workers": Setup(512, at_once=64, workers=2),
    "2 separate processes": Setup(512, at_once=64, processes=2),
    "HarborEnv": Setup(512, at_once=64, through=through_env),
    "HarborEnv, 2 workers": Setup(512, at_once=64, workers=2, through=through_env),
}


async def under_fire(task, url):
    """Kill one of four workers every 1 to 5 s. The Runner has its default number of retries."""
    chance = random.Random(0)
    killed = Counter()

    async def kill_at_random(runner):
        while True:
            await asyncio.sleep(chance.uniform(1, 5))
            os.kill(chance.choice(pids_with(runner._id)), signal.SIGKILL)
            killed["workers"] += 1

    async def run():
        async with Runner(**NUMBERED_OPTIONS, workers=4) as runner:
            killer = asyncio.create_task(kill_at_random(runner))
            try:
                return await run_numbered(runner, load_tasks(task)[0], url, at_once=32)
            finally:
                killer.cancel()
                await asyncio.wait([killer])

    before = things_held()
    outcome = await run()  # A Runner holds the file of its policy version for as long as it exists.
    return outcome | {"killed": killed["workers"], "left": left_since(before)}


def measure(directory):
    task = trivial_task(directory / "trivial")
    with scripted_model() as endpoint:
        speeds = compare(SETUPS, task, endpoint, rounds=1)
    with numbered_model() as url:
        return {"speeds": speeds, "under_fire": asyncio.run(under_fire(task, url))}
