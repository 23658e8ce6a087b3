"""Running many rollouts, a bounded number at a time."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, TypeVar

from harbor_env.sandboxes.lifetime import uninterrupted

Item = TypeVar("Item")
Result = TypeVar("Result")


async def as_they_finish(
    items: Iterable[Item] | AsyncIterable[Item], run: Callable[[int, Item], Coroutine[Any, Any, Result]], at_once: int
) -> AsyncGenerator[Result, None]:
    """An item is taken only when there is room for it, and no new one starts while the caller is not reading."""
    source = aiter(items) if isinstance(items, AsyncIterable) else _as_async(items)
    running: set[asyncio.Task[Result]] = set()
    taking: asyncio.Future[Item] | None = None
    count, is_spent = 0, False
    try:
        while running or not is_spent:
            if not (taking or is_spent) and len(running) < at_once:
                taking = asyncio.ensure_future(anext(source))
            waits: list[asyncio.Future[Any]] = [*running, taking] if taking else [*running]
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            for task in [each for each in running if each.done()]:
                running.remove(task)
                yield task.result()
            if taking and taking.done():
                try:
                    running.add(asyncio.create_task(run(count, taking.result())))
                except StopAsyncIteration:
                    is_spent = True
                count, taking = count + 1, None
    finally:
        await cancel_and_wait([*running, taking] if taking else running)


async def cancel_and_wait(tasks: Iterable[asyncio.Future[Any]]) -> None:
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    await uninterrupted(asyncio.gather(*tasks, return_exceptions=True))


async def _as_async(items: Iterable[Item]) -> AsyncIterator[Item]:
    for item in items:
        yield item
