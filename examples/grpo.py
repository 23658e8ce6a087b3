"""GRPO on env.rollout, on a CPU: python examples/grpo.py [--seed N] [--out DIR]

The update sees only what a trainer would: each rollout's token ids, logprobs and reward.
"""

import argparse
import asyncio
from pathlib import Path

import numpy as np
from openai import AsyncOpenAI
from tiny_policy import Weights, new_weights, next_word_chances, serve, write_tasks

from harbor_env import HarborEnv, Sample, training_samples

STEPS, GROUP_SIZE, EPOCHS, LEARNING_RATE, CLIP = 16, 16, 2, 0.8, 0.5
SAMPLING = {"logprobs": True, "extra_body": {"return_token_ids": True}}


def update(weights: Weights, groups: list[list[Sample]]) -> None:
    for _ in range(EPOCHS):
        gradient = np.zeros_like(weights)
        for group in groups:
            rewards = np.array([sample.reward for sample in group])
            for sample, advantage in zip(group, (rewards - rewards.mean()) / (rewards.std() + 1e-6), strict=True):
                for position in np.flatnonzero(sample.loss_mask):
                    context, token = sample.token_ids[:position], sample.token_ids[position]
                    chances = next_word_chances(weights, context)
                    ratio = chances[token] / np.exp(sample.logprobs[position])
                    if np.sign(advantage) * (ratio - 1) < CLIP:  # Past the clip there is no gradient.
                        towards = np.eye(len(chances))[token] - chances
                        np.add.at(gradient, context, advantage * ratio * towards / len(group))
        weights += LEARNING_RATE * gradient


async def train(out: Path, seed: int) -> list[float]:
    """Returns each step's mean reward, and saves the weights that earned it."""
    # The stand-in image lets this run with no Docker and no registry.
    env = HarborEnv(dataset_path=write_tasks(out / "tasks"), agent="bash", max_turns=1, stand_in_image=True)
    weights, history = new_weights(), []
    async with serve({"policy": weights}, seed) as url, AsyncOpenAI(base_url=url, api_key="unused") as client:
        for step in range(STEPS):
            groups = []
            for row in env.dataset:
                states = await asyncio.gather(
                    *(env.rollout(row, client, "policy", SAMPLING) for _ in range(GROUP_SIZE))
                )
                if failed := [state["error"] for state in states if state["error"]]:
                    raise failed[0]
                groups.append([sample for state in states for sample in training_samples(state)])
            history.append(float(np.mean([sample.reward for group in groups for sample in group])))
            print(f"step {step:2}  mean reward {history[-1]:.2f}", flush=True)
            np.save(out / f"step-{step:02}.npy", weights)
            update(weights, groups)
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("checkpoints"))
    arguments = parser.parse_args()
    asyncio.run(train(arguments.out, arguments.seed))
