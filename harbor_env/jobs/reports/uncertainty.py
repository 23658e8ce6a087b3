"""How sure a score or a difference is. The task is the unit, since attempts at one task are not independent."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

Interval = tuple[float, float] | None

_EXACT_UP_TO, _DRAWS = 14, 20_000


def mean_with_interval(by_task: Sequence[Sequence[float]]) -> tuple[float, Interval]:
    """The mean over all values, and a 95% t interval from its cluster-robust standard error.

    There is none with one task, or with no spread between the tasks: it would claim a certainty that is not there.
    """
    sums, counts = np.array([math.fsum(each) for each in by_task]), np.array([len(each) for each in by_task])
    mean, tasks = math.fsum(sums) / int(counts.sum()), len(by_task)
    spread = float(np.square(sums - mean * counts).sum())
    if tasks < 2 or spread <= 1e-24 * float(np.square(sums).sum()):
        return mean, None
    margin = float(stdtrit(tasks - 1, 0.975)) * math.sqrt(spread * tasks / (tasks - 1)) / int(counts.sum())
    return mean, (mean - margin, mean + margin)


def sign_flip_p(differences: Sequence[float]) -> float:
    """The chance of a total this far from 0, were each task's difference as likely to have the other sign."""
    sizes, counts = np.unique(np.abs([each for each in differences if each]), return_counts=True)
    if counts.sum() <= _EXACT_UP_TO:
        totals = np.zeros(1)
        for size in np.repeat(sizes, counts):
            totals = np.concatenate([totals + size, totals - size])
    else:  # Equal sizes are flipped together, by a binomial draw. The observed total counts as one of the draws.
        chance, totals = np.random.default_rng(0), np.zeros(_DRAWS)
        for size, count in zip(sizes, counts, strict=True):
            heads = chance.integers(0, 2, _DRAWS, np.int8) if count == 1 else chance.binomial(count, 0.5, _DRAWS)
            totals += size * (2 * heads - count)
        totals[0] = math.inf
    return float(np.mean(np.abs(totals) >= abs(math.fsum(differences)) - 1e-9 * float(sizes @ counts)))


def holm(p_values: Sequence[float]) -> list[float]:
    """Each p, raised to allow for how many comparisons were made."""
    adjusted, highest = [1.0] * len(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        adjusted[index] = highest = min(max(highest, p_values[index] * (len(p_values) - rank)), 1.0)
    return adjusted
