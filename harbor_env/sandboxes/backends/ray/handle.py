"""The caller's handle on one actor."""

import asyncio
import contextlib
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from harbor_env.errors import SandboxError, TrialError

_PING_EVERY_SEC, _FROZEN_AFTER_SEC = 30, 120


@dataclass
class NodeHandle:
    """One actor on a node. Once it has failed it stays so, and a new one takes its place."""

    actor: Any
    address: str
    images: set[str]
    sandbox: str = ""
    failure: str | None = None

    async def call(self, method: str, *arguments: object, cancellable: bool = False) -> Any:
        if self.failure:
            raise SandboxError(self.failure)
        answer = getattr(self.actor, method).remote(*arguments)
        try:
            return await answer
        except RayTaskError as error:
            if isinstance(error.cause, TrialError):
                raise error.cause from None
            raise SandboxError(f"On the node {self.address}: {error.cause!r}") from None
        except RayError as error:
            self.fail(f"The node {self.address} was lost: {' '.join(str(error).split())[:300]}")
            raise SandboxError(self.failure) from None
        except asyncio.CancelledError:
            if cancellable:
                ray.cancel(answer)
            raise

    async def ping(self) -> None:
        """Raises SandboxError if the actor is dead, or frozen."""
        try:
            async with asyncio.timeout(_FROZEN_AFTER_SEC):
                await self.call("ping")
        except TimeoutError:
            self.fail(f"The node {self.address} has not answered for {_FROZEN_AFTER_SEC} s.")
            raise SandboxError(self.failure) from None

    async def call_watched(self, method: str, *arguments: object) -> Any:
        """For a call with no time limit of its own. Ray notices an actor that dies, but not one that freezes."""
        answer = asyncio.create_task(self.call(method, *arguments))
        try:
            while not answer.done():
                await asyncio.wait([answer], timeout=_PING_EVERY_SEC)
                if not answer.done():
                    with contextlib.suppress(SandboxError):  # It has been killed, so the answer fails too.
                        await self.ping()
        finally:
            answer.cancel()
        return answer.result()

    def fail(self, why: str) -> None:
        if not self.failure:
            self.failure = why
            ray.kill(self.actor)  # Should it be alive after all, its sandboxes end with it.
