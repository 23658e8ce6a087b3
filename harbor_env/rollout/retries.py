"""Trying again after a fault of the infrastructure, and after no other."""

import asyncio
import random
from collections.abc import Awaitable, Callable

from harbor_env.config.trial import RetryPolicy
from harbor_env.trial.result import TrialResult

_chance = random.SystemRandom()  # Drawing from the shared generator would disturb a seeded trainer.


async def with_retries(attempt: Callable[[], Awaitable[TrialResult]], policy: RetryPolicy) -> TrialResult:
    """`attempt` must start afresh each time, with a new sandbox and an empty trajectory."""
    retried: list[str] = []
    delay = policy.first_delay_sec
    while (result := await attempt()).error and result.error.retryable and len(retried) < policy.max_retries:
        retried.append(result.error.type)
        # Spread out, since one fault often strikes many rollouts at once.
        await asyncio.sleep(min(delay, policy.longest_delay_sec) * _chance.uniform(1, 1.25))
        delay *= policy.backoff
    result.retried = retried
    return result
