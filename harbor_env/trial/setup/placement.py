"""Finding a place for a trial's sandboxes."""

import asyncio
import contextlib
import hashlib
from collections.abc import AsyncIterator

from harbor_env.config.trial import TrialConfig
from harbor_env.sandboxes import Backend
from harbor_env.sandboxes.backend import Cluster, Needs
from harbor_env.sandboxes.cache import holding
from harbor_env.sandboxes.images.context import context_digest
from harbor_env.tasks import Task
from harbor_env.trial.setup.validation import environments


@contextlib.asynccontextmanager
async def placed(
    provider: Backend | Cluster, task: Task, settings: TrialConfig, reference: str | None
) -> AsyncIterator[Backend]:
    if not isinstance(provider, Cluster):
        async with holding():
            yield provider
        return
    async with holding(), provider.reserve(await needs_of(task, settings, reference)) as backend:
        yield backend


async def needs_of(task: Task, settings: TrialConfig, reference: str | None) -> Needs:
    """`reference` is the name of its image, if it has one."""
    used = environments(task, settings)
    if not reference:
        assert used[0].folder
        reference = await asyncio.to_thread(context_digest, used[0].folder)
    # The agent's sandbox ends before a separate verifier starts, unless it is still wanted.
    overlap = len(task.steps) > 1 or settings.preserve != "never"
    cpus = _peak([each.cpus or 1 for each in used], overlap)
    memory = round(_peak([each.memory_mb or 0 for each in used], overlap))
    return Needs(cpus, memory, hashlib.sha256(reference.encode()).hexdigest(), settings.ray_wait_sec)


def _peak(amounts: list[float], overlap: bool) -> float:
    return amounts[0] + max(amounts[1:], default=0) if overlap else max(amounts)
