"""The caller's model, seen as one chat-completions call."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any, Protocol

from pydantic_core import to_json

from harbor_env.errors import ApiError, BadRequestError, ContextWindowExceededError
from harbor_env.models.parsing import parse_json

Json = dict[str, Any]

_TOKEN_LIMITS = frozenset({"max_tokens", "max_completion_tokens"})
_FULL_CONTEXT = re.compile(
    r"context[ _](length|window|size)|maximum model length|max_model_len|prompt[ _](is[ _])?too[ _]long", re.IGNORECASE
)


class Model(Protocol):
    """Answers the calls of one rollout."""

    name: str

    async def complete(self, request: Json) -> Json:
        """Answer a chat-completions request with a chat completion, or raise ApiError."""

    async def close(self) -> None: ...


def request_body(request: Json, sampling_args: Mapping[str, Any], model: str) -> bytes:
    return to_json(apply_sampling_args(request, sampling_args) | {"model": model}, inf_nan_mode="null")


def parse_completion(answer: str, api_key: object) -> Json:
    with contextlib.suppress(ValueError):
        match parse_json(answer):
            case {"choices": [{"message": dict()}]} as completion:
                return dict(completion)
    shown = _without_key(answer, api_key)[:300]
    raise ApiError(f"The model server's answer is not a chat completion with one choice: {shown!r}")


def require_one_choice(sampling_args: Mapping[str, Any]) -> None:
    if apply_sampling_args({}, sampling_args).get("n", 1) != 1:
        raise ValueError("The sampling argument n must be 1. For several attempts, run several rollouts.")


def apply_sampling_args(request: Json, sampling_args: Mapping[str, Any]) -> Json:
    """The trainer's arguments win over the agent's. None means that the trainer has no preference."""
    chosen = {**sampling_args, **(sampling_args.get("extra_body") or {})}
    chosen = {key: value for key, value in chosen.items() if value is not None and key != "extra_body"}
    overruled = _TOKEN_LIMITS if _TOKEN_LIMITS & chosen.keys() else ()
    return {key: value for key, value in request.items() if key not in overruled} | chosen


def as_api_error(error: BaseException, api_key: object) -> ApiError:
    """From an SDK's error."""
    detail = f"{error} {error.__cause__ or ''}".strip() or repr(error)
    return api_error(getattr(error, "status_code", None), detail, api_key)


def api_error(status: int | None, detail: str, api_key: object) -> ApiError:
    """`status` is None if there was no answer. The agent reads the message, so it must not hold the key."""
    if status in (401, 403):  # Servers quote part of the key here.
        return ApiError(f"The model server refused the runner's API key (HTTP {status}).", status)
    detail = _without_key(detail, api_key)[:2000]
    if status is None:
        return ApiError(f"The model gave no answer: {detail}")
    if status in (400, 413, 422):
        if _FULL_CONTEXT.search(detail):
            return ContextWindowExceededError(detail, status)
        return BadRequestError(detail, status)
    return ApiError(f"The model server failed: {detail}", status)


def _without_key(text: str, api_key: object) -> str:
    # Placeholders such as "x" or "EMPTY" are no secret, and replacing them would garble the message.
    return text.replace(api_key, "[API key]") if isinstance(api_key, str) and len(api_key) >= 8 else text
