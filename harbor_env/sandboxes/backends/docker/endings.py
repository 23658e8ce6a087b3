"""Asking the engine why a container ended. It is removed at once, so only the engine's events can say."""

import asyncio
import contextlib
from collections.abc import Mapping
from typing import Any

from harbor_env.errors import SandboxError
from harbor_env.sandboxes.backends.docker.engine import Engine
from harbor_env.sandboxes.machine import Ending
from harbor_env.sandboxes.supervisor.link import Link

_PATIENCE_SEC = 10
_LAST_MOMENT_NS = 5e9  # An earlier lack of memory was survived.
_KILLED = 137
# Those of a supervisor whose runner hung up, that was signalled from the host, or whose engine went away.
_NOT_ITS_OWN_STATUS = (0, _KILLED, 143, 255)


class EndingWatch:
    """Asks as soon as the line is lost, since the engine remembers only its last 256 events."""

    def __init__(self, engine: Engine, container: str, link: Link) -> None:
        self._engine = engine
        self._container = container
        self._link = link
        self._asking: asyncio.Task[Ending] | None = None
        self._closed = False
        link.on_loss(self._begin)

    async def ending(self) -> Ending:
        return await self._asking if self._asking else "outside"

    def close(self) -> None:
        """Call this before ending the container on purpose."""
        self._closed = True
        if self._asking:
            self._asking.cancel()
            self._asking = None

    def _begin(self) -> None:
        if not self._closed:
            self._asking = asyncio.create_task(self._ask())

    async def _ask(self) -> Ending:
        latest: dict[str, Mapping[str, Any]] = {}
        with contextlib.suppress(TimeoutError, SandboxError):
            async with asyncio.timeout(_PATIENCE_SEC) as deadline, self._engine.events(self._container) as events:
                async for event in events:
                    latest[event["Action"]] = event
                    if event["Action"] == "die":  # News of a lack of memory may come just after.
                        deadline.reschedule(asyncio.get_running_loop().time() + 0.5)
        if not latest or "kill" in latest or "pause" in latest:
            return "outside"
        if self._link.went_silent:  # The engine answers, so it is the sandbox that is stuck.
            return "inside"
        if "die" not in latest:
            return "outside"
        status = int(latest["die"]["Actor"]["Attributes"]["exitCode"])
        if (
            status == _KILLED
            and "oom" in latest
            and latest["die"]["timeNano"] - latest["oom"]["timeNano"] < _LAST_MOMENT_NS
        ):
            return "memory"
        return "outside" if status in _NOT_ITS_OWN_STATUS else "inside"
