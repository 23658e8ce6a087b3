"""Using one SDK client from any event loop.

A pooled connection belongs to the loop that opened it, and fails or hangs in another. Each rollout therefore
works on a copy of the client that shares every setting (TLS, proxies, hooks) but starts with empty pools.
httpx has no public way to make one; a transport of another kind is shared as it is.
"""

import copy
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

Client = TypeVar("Client")


def with_own_connections(client: Client) -> tuple[Client, Callable[[], Awaitable[None]]]:
    """A twin of an openai or anthropic client, and a function that closes the twin's connections alone."""
    pools: list[Any] = []

    async def hang_up() -> None:
        for pool in pools:
            await pool.aclose()

    def emptied(transport: Any) -> Any:
        if not hasattr(getattr(transport, "_pool", None), "_connections"):
            return transport
        pools.append(_copy_with(transport._pool, _connections=[], _requests=[]))
        return _copy_with(transport, _pool=pools[-1])

    http = getattr(client, "_client", None)
    if http is None or not hasattr(http, "_mounts"):
        return client, hang_up
    mounts = {pattern: emptied(transport) for pattern, transport in http._mounts.items()}
    twin = _copy_with(http, _transport=emptied(http._transport), _mounts=mounts)
    return _copy_with(client, _client=twin), hang_up


def _copy_with(original: Client, **attributes: Any) -> Client:
    twin = copy.copy(original)
    vars(twin).update(attributes)
    return twin
