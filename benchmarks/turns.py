"""Turns a second, and the CPU time that a turn costs the caller's process, in rollouts of 20 turns."""

import asyncio
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import openai

from benchmarks.scripted_model import TURNS, scripted_model
from benchmarks.workload import in_parallel, trivial_task
from harbor_env import HarborEnv, Runner, load_tasks, training_samples
from support.model_server import TOKEN_ARGS

OPTIONS = {"sandbox": "local", "stand_in_image": True, "agent": "bash-text"}
WARM_UP = 16  # rollouts, enough to start every worker


async def through_runner(task, endpoint, workers, timed):
    async with Runner(**OPTIONS, workers=workers) as runner:
        (loaded,) = load_tasks(task)

        async def roll_out(count, at_once):
            async for result in runner.stream([(loaded, endpoint)] * count, concurrency=at_once):
                assert (result.reward, len(result.turns), len(result.samples())) == (1, TURNS, 1), result.as_json()

        return await timed(roll_out)


async def through_env(task, endpoint, workers, timed):
    env = HarborEnv(None, task, **OPTIONS, workers=workers)
    client = openai.AsyncOpenAI(base_url=endpoint.base_url, api_key="none")

    async def rollout(_):
        state = await env.rollout(env.dataset[0], client, "policy", TOKEN_ARGS)
        assert (state["reward"], len(state["trajectory"]), len(training_samples(state))) == (1, TURNS, 1)

    return await timed(lambda count, at_once: in_parallel(rollout, count, at_once))


class Setup(NamedTuple):
    """One way to run rollouts. `rollouts` and `at_once` are shared evenly among the calling processes."""

    rollouts: int
    at_once: int
    workers: int = 0
    processes: int = 1
    through: Callable = through_runner


def run_share(setup, task, endpoint, warmed_up):
    """Return when this process's rollouts began and ended, and its CPU time, without its children's."""

    async def timed(roll_out):
        await roll_out(WARM_UP, WARM_UP)
        await asyncio.to_thread(warmed_up.wait, 300)
        began = time.monotonic()
        cpu_before = time.process_time()
        await roll_out(setup.rollouts // setup.processes, setup.at_once // setup.processes)
        return began, time.monotonic(), time.process_time() - cpu_before

    return asyncio.run(setup.through(task, endpoint, setup.workers, timed))


def run_once(setup, task, endpoint, initializer):
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(setup.processes, context, initializer) as pool:
        warmed_up = manager.Barrier(setup.processes)
        futures = [pool.submit(run_share, setup, task, endpoint, warmed_up) for _ in range(setup.processes)]
        starts, ends, cpu_seconds = zip(*(future.result() for future in futures), strict=True)
    turns = setup.rollouts * TURNS
    return {
        "turns_a_second": round(turns / (max(ends) - min(starts))),
        "cpu_ms_a_turn": round(sum(cpu_seconds) * 1000 / turns, 3),
    }


def compare(setups, task, endpoint, rounds, initializer=None):
    """Run each setup once a round, so that a drift in the machine's speed meets all alike, and return their medians.

    Args:
        setups: Each `Setup`, by name.
        task: The task's directory.
        endpoint: The model.
        rounds: How often each runs.
        initializer: Is called first in each calling process.
    """
    runs = {name: [] for name in setups}
    for _ in range(rounds):
        for name, setup in setups.items():
            runs[name].append(run_once(setup, task, endpoint, initializer))
            print(name, runs[name][-1], file=sys.stderr, flush=True)
    return {
        name: {key: statistics.median(run[key] for run in each) for key in each[0]} | {"runs": each}
        for name, each in runs.items()
    }


def measure(directory):
    setups = {at_once: Setup(rollouts=1024, at_once=at_once) for at_once in (64, 512)}
    with scripted_model() as endpoint:
        return compare(setups, trivial_task(directory / "trivial"), endpoint, rounds=3)
