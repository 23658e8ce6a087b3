"""Draws the features of a task from a seed."""

from random import Random

from benchmarks.parity.feature import Feature
from benchmarks.parity.features import KINDS

SEPARATE_CHANCE = 0.25
STEPS_CHANCE = 0.2


def generate(seed: int, count: int) -> dict[str, list[Feature]]:
    names = [f"seed{seed}-{index:03}" for index in range(count)]
    return {name: draw_features(name) for name in names}


def draw_features(name: str) -> list[Feature]:
    random = Random(name)
    is_separate = random.random() < SEPARATE_CHANCE
    has_steps = random.random() < STEPS_CHANCE
    features = []
    if is_separate:
        features.append(Feature("separate-verifier", separate_verifier=True))
    if has_steps:
        features.append(Feature("steps", steps=("one", "two")))
    for kind in KINDS:
        if kind.needs_steps and not has_steps:
            continue
        # Each kind has its own stream, so that a change to one spares Harbor's cached answers to tasks without it.
        random = Random(f"{name} {kind.name}")
        chance = kind.chance_if_separate if is_separate else kind.chance
        if random.random() < chance:
            features.append(random.choice(kind.choices(random)))
    return features
