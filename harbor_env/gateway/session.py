"""One rollout's calls to the model: the record, the limits, and whether the model let the agent down."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal

from harbor_env.errors import ApiError, BadRequestError, ContextWindowExceededError
from harbor_env.gateway.model import Json, Model

MAX_RECORDED_BYTES = 1 << 30


@dataclass(frozen=True)
class Limits:
    max_turns: int | None = None
    max_completion_tokens: int | None = None


@dataclass(frozen=True)
class Turn:
    request: Json
    completion: Json
    started: float
    ended: float

    def tokens(self, kind: Literal["prompt_tokens", "completion_tokens"]) -> int:
        return int((self.completion.get("usage") or {}).get(kind) or 0)


class Session:
    def __init__(
        self, model: Model, limits: Limits | None = None, on_turn: Callable[[Turn], Awaitable[None]] | None = None
    ) -> None:
        self.model = model
        self.turns: list[Turn] = []
        self.limit: str | None = None  # named as in verifiers; once set, the next call ends the agent
        self.limit_reached = asyncio.Event()
        self.failure: ApiError | None = None  # of the latest call; one that a retry overcame does not count
        self._limits = limits or Limits()
        self._on_turn = on_turn
        self._calls_under_way = 0
        self._completion_tokens = 0
        self._recorded_bytes = 0

    async def complete(self, request: Json, size: int = 0) -> Json:
        if limit := self._spent_limit():
            self._end(limit)
            raise BadRequestError(f"This rollout may make no more calls: {limit}.", 400)
        started = time.time()
        self._calls_under_way += 1
        try:
            turn = Turn(request, await self.model.complete(request), started, time.time())
            if self._on_turn:
                await self._on_turn(turn)
        except ContextWindowExceededError:
            self.failure = None
            self._end("prompt_too_long")
            raise
        except ApiError as error:
            self.failure = error
            raise
        except Exception as error:
            self.failure = ApiError(f"The model's answer could not be recorded: {error!r}")
            raise self.failure from error
        finally:
            self._calls_under_way -= 1
        self.failure = None
        self.turns.append(turn)
        self._recorded_bytes += size
        self._completion_tokens += turn.tokens("completion_tokens")
        return turn.completion

    def _spent_limit(self) -> str | None:
        turns, tokens = self._limits.max_turns, self._limits.max_completion_tokens
        if turns is not None and len(self.turns) + self._calls_under_way >= turns:
            return "max_turns_reached"
        if tokens is not None and self._completion_tokens >= tokens:
            return "max_total_completion_tokens_reached"
        return "trajectory_too_large" if self._recorded_bytes > MAX_RECORDED_BYTES else self.limit

    def _end(self, limit: str) -> None:
        self.limit = self.limit or limit
        self.limit_reached.set()
