"""Holding every image that a trial asks for until it ends, wherever in the trial it asks."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Iterator
from contextvars import ContextVar
from pathlib import Path

from harbor_env.sandboxes.cache.eviction import keep_under_limit
from harbor_env.sandboxes.cache.folders import claim_if_there
from harbor_env.sandboxes.cache.leases import Lease, take

_current: ContextVar["Holder | None"] = ContextVar("holder", default=None)


class Holder:
    """The leases of one trial, and the evictions that make room for what it added."""

    def __init__(self) -> None:
        self.is_closed = False
        self._leases: dict[str, Lease] = {}
        self._claims: list[int] = []
        self._evictions: list[asyncio.Task[bool]] = []
        self._limit_gb: float | None = None

    @contextlib.contextmanager
    def as_current(self) -> Iterator[None]:
        outer = _current.get()
        _current.set(self)
        try:
            yield
        finally:
            _current.set(outer)

    async def hold(self, name: str) -> bytes:
        if name in self._leases:
            return self._leases[name].mark
        lease = await take(name)
        if self.is_closed or name in self._leases:
            lease.release()
        else:
            self._leases[name] = lease
        return lease.mark

    def hold_folder(self, folder: Path) -> bool:
        """False if it is not there."""
        descriptor = claim_if_there(folder)
        if descriptor is None:
            return False
        if self.is_closed:
            os.close(descriptor)
        else:
            self._claims.append(descriptor)
        return True

    def make_room(self, limit_gb: float | None) -> None:
        """Beside the trial, so that it uses none of the time that the task allows for its build."""
        self._limit_gb = limit_gb
        self._evictions.append(asyncio.create_task(keep_under_limit(limit_gb)))

    async def close(self) -> None:
        """Waits for the evictions, so that trials cannot add images faster than others are removed."""
        self.is_closed = True
        while self._leases:
            self._leases.popitem()[1].release()
        while self._claims:
            os.close(self._claims.pop())
        if self._evictions and not (await asyncio.gather(*self._evictions))[-1]:
            await keep_under_limit(self._limit_gb)  # What was in use then may be free now.


@contextlib.asynccontextmanager
async def holding() -> AsyncIterator[None]:
    """No image that is asked for in this block, or in a task that it starts, is evicted before its end."""
    holder = Holder()
    try:
        with holder.as_current():
            yield
    finally:
        await holder.close()


def holding_if_no_one_is() -> contextlib.AbstractAsyncContextManager[None]:
    holder = _current.get()
    return holding() if holder is None or holder.is_closed else contextlib.nullcontext()


async def hold(name: str) -> bytes:
    """Take a lease for the rest of the `holding` block. Returns its mark."""
    holder = _current.get()
    assert holder, "only in a `holding` block"
    return await holder.hold(name)


def make_room(limit_gb: float | None) -> None:
    """Call this after adding to the cache, or failing to. It returns at once, and any `holding` block waits for it."""
    holder = _current.get() or Holder()
    holder.make_room(limit_gb)
