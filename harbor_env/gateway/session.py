"""One rollout's calls to the model: the record, the limits, and whether the model let the agent down."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from harbor_env.errors import ApiError, BadRequestError, CallLimitError, ContextWindowExceededError
from harbor_env.gateway.turns import Turn, token_ids
from harbor_env.models.chat import Json, Model

MAX_RECORDED_BYTES = 1 << 30
_FULL_CONTEXT = "prompt_too_long"


@dataclass(frozen=True)
class Limits:
    """What ends an agent's calls. Each spans all steps."""

    max_turns: int | None = None
    max_completion_tokens: int | None = None


class Session:
    """One rollout's calls to its model."""

    def __init__(self, model: Model, limits: Limits | None = None) -> None:
        self.model = model
        self.turns: list[Turn] = []
        self.limit: str | None = None  # named as in verifiers; once set, the next call ends the agent
        self.limit_reached = asyncio.Event()
        self.failure: ApiError | None = None  # the latest that no retry overcame
        self.abandoned_after_sec: float | None = None  # the wait of a call that was cut off
        self.follows_policy = False  # as another role does, whose very first prompt the policy may have filled
        self._failed_at = 0.0
        self._failed_with_tools = False
        self.limits = limits or Limits()
        self.on_turn: Callable[[Turn], Awaitable[None]] | None = None
        self._calls_under_way = 0
        self._completion_tokens = 0
        self._recorded_bytes = 0

    @property
    def lasting_limit(self) -> str | None:
        """The limit that would refuse even the first call of an agent that starts afresh."""
        limit = self._reached_limit()
        return None if limit == _FULL_CONTEXT else limit

    def begin_step(self) -> None:
        """The agent starts afresh, with an empty context. The limits on turns and tokens span the steps."""
        self.failure = self.abandoned_after_sec = None
        if self.limit == _FULL_CONTEXT:
            self.limit = None
            self.limit_reached.clear()

    async def complete(self, request: Json, size: int = 0) -> Json:
        messages = request.get("messages")
        if not (
            isinstance(messages, list)
            and messages
            and all(isinstance(each, dict) and "role" in each for each in messages)
        ):
            raise BadRequestError("messages must be a list of one or more objects, each with a role.", 400)
        limit, started = self._reached_limit(), time.time()
        self._calls_under_way += 1
        try:
            if limit:
                raise CallLimitError(limit)
            turn = Turn(request, await self.model.complete(request), started, time.time())
            token_ids(turn.completion)
            if self.on_turn:
                await self.on_turn(turn)
        except ApiError as error:
            self._note_failure(error, request)
            raise
        except asyncio.CancelledError:
            self.abandoned_after_sec = time.time() - started
            raise
        except Exception as error:
            failure = ApiError(f"The model's answer could not be recorded: {error!r}")
            self._note_failure(failure, request)
            raise failure from error
        finally:
            self._calls_under_way -= 1
        # Neither a call that was already under way nor one for a title is a retry.
        if started >= self._failed_at and (request.get("tools") or not self._failed_with_tools):
            self.failure = None
        self.turns.append(turn)
        self._recorded_bytes += size
        self._completion_tokens += turn.tokens("completion_tokens")
        return turn.completion

    def estimate_tokens(self, request: Json) -> int:
        """Chat completions cannot count, so this scales from the latest count that the server gave."""
        counted = next((turn for turn in reversed(self.turns) if turn.tokens("prompt_tokens")), None)
        rate = counted.tokens("prompt_tokens") / _prompt_size(counted.request) if counted else 1 / 4
        return max(round(_prompt_size(request) * rate), 1)

    def _note_failure(self, error: ApiError, request: Json) -> None:
        has_tools = bool(request.get("tools"))
        # A call for a title, which has no tools, says nothing of whether calls with tools can work.
        comparable_turns = [turn for turn in self.turns if turn.request.get("tools")] if has_tools else self.turns
        policy_has_acted = self.follows_policy or bool(comparable_turns)
        if not policy_has_acted and isinstance(error, BadRequestError) and not isinstance(error, CallLimitError):
            # The policy has had no say yet, so the server or the agent is set up wrongly.
            error = ApiError(f"The model server refused the agent's first call: {error}", error.status)
        if isinstance(error, CallLimitError | ContextWindowExceededError):
            self.failure = None
            self.limit = self.limit or (error.limit if isinstance(error, CallLimitError) else _FULL_CONTEXT)
            self.limit_reached.set()
        elif has_tools or not (self.failure and self._failed_with_tools):
            self.failure = error
            self._failed_at = time.time()
            self._failed_with_tools = has_tools

    def _reached_limit(self) -> str | None:
        turns, tokens = self.limits.max_turns, self.limits.max_completion_tokens
        if turns is not None and len(self.turns) + self._calls_under_way >= turns:
            return "max_turns_reached"
        if tokens is not None and self._completion_tokens >= tokens:
            return "max_total_completion_tokens_reached"
        return "trajectory_too_large" if self._recorded_bytes > MAX_RECORDED_BYTES else self.limit


def _prompt_size(request: Json) -> int:
    return len(json.dumps([request["messages"], request.get("tools")], ensure_ascii=False))
