"""The one event loop on which all providers run, since they keep locks and clients that belong to a loop."""

import asyncio
import functools
import os
import threading
from collections.abc import Awaitable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# A provider with a blocking client holds a thread for each sandbox that waits for output.
_MOST_THREADS = 4096
_starting = threading.Lock()


async def on_providers_loop(work: Coroutine[Any, Any, T]) -> T:
    """If this is cancelled, so is the work."""
    with _starting:
        loop = _loop_of(os.getpid())
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


async def without_exit(call: Awaitable[T]) -> T:
    """Some providers complain by SystemExit, which would end the loop and every other sandbox with it."""
    try:
        return await call
    except SystemExit as error:
        raise RuntimeError(str(error)) from None


@functools.cache
def _loop_of(process: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    loop.set_default_executor(ThreadPoolExecutor(_MOST_THREADS, "harbor-provider"))
    threading.Thread(target=loop.run_forever, name="harbor-providers", daemon=True).start()
    return loop
