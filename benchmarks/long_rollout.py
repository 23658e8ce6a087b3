"""The size of a rollout of 200 turns and about 100,000 tokens, wherever it is held."""

import asyncio
import pickle

from openai import AsyncOpenAI

from benchmarks.scripted_model import scripted_model
from benchmarks.turns import OPTIONS
from benchmarks.workload import trivial_task
from harbor_env import HarborEnv, Runner, load_tasks, training_samples
from support.model_server import TOKEN_ARGS
from support.sizes import bytes_held

TURNS = 200
THOUGHT_BYTES = 850  # so that about half of the tokens are sampled


async def sizes(directory, endpoint):
    path = trivial_task(directory / "trivial")
    runner = Runner(**OPTIONS, logs_dir=directory / "logs")
    result = await runner.run(load_tasks(path)[0], endpoint)
    (sample,) = result.samples()
    assert (result.reward, len(result.turns)) == (1, TURNS), result.as_json()

    env = HarborEnv(None, path, **OPTIONS)
    async with AsyncOpenAI(base_url=endpoint.base_url, api_key="none") as client:
        state = await env.rollout(env.dataset[0], client, endpoint.name, TOKEN_ARGS)
    assert [each.token_ids for each in training_samples(state)] == [sample.token_ids]

    held = {
        "`TrialResult`": bytes_held(result),
        "`HarborEnv` state": bytes_held(state, without=[state["client"]]),
        "pickle": len(pickle.dumps(result)),
        "`logs_dir`": sum(each.stat().st_size for each in (directory / "logs").rglob("*") if each.is_file()),
    }
    return {
        "tokens": len(sample.token_ids),
        "sampled": sum(sample.loss_mask),
        "megabytes": {place: round(size / 1e6, 1) for place, size in held.items()},
    }


def measure(directory):
    with scripted_model(TURNS, THOUGHT_BYTES) as endpoint:
        return asyncio.run(sizes(directory, endpoint))
