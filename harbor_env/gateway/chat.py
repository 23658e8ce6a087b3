"""OpenAI chat completions, as the agent speaks them."""

import json
from collections.abc import Iterator

from harbor_env.errors import BadRequestError
from harbor_env.gateway.model import Json

_FOR_THE_TRAINER = ("prompt_token_ids", "prompt_logprobs", "token_ids", "routed_experts")


def to_request(body: Json) -> Json:
    """The model is always asked without streaming: that is where every server gives whole token ids."""
    messages = body.get("messages")
    if not (isinstance(messages, list) and messages and all(isinstance(each, dict) for each in messages)):
        raise BadRequestError("messages must be a list of one or more objects.", 400)
    if body.get("n") not in (None, 1):
        raise BadRequestError("n must be 1: a trajectory has one completion for each call.", 400)
    return {key: value for key, value in body.items() if key not in ("stream", "stream_options")}


def to_answer(body: Json, completion: Json) -> Json:
    choice = _for_the_agent(completion["choices"][0])
    if not body.get("logprobs"):
        choice["logprobs"] = None
    return _for_the_agent(completion) | {"choices": [choice]}


def to_events(body: Json, completion: Json) -> Iterator[str]:
    answer = to_answer(body, completion)
    choice, usage = answer.pop("choices")[0], answer.pop("usage", None)
    delta = {key: value for key, value in choice["message"].items() if value not in (None, [])}
    if "tool_calls" in delta:
        delta["tool_calls"] = [call | {"index": index} for index, call in enumerate(delta["tool_calls"])]
    chunks: list[Json] = [
        {"choices": [{"index": 0, "delta": delta, "logprobs": choice.get("logprobs"), "finish_reason": None}]},
        {"choices": [{"index": 0, "delta": {}, "finish_reason": choice.get("finish_reason") or "stop"}]},
    ]
    if (body.get("stream_options") or {}).get("include_usage"):
        chunks.append({"choices": [], "usage": usage})
    for chunk in chunks:
        yield f"data: {json.dumps(answer | {'object': 'chat.completion.chunk'} | chunk)}\n\n"
    yield "data: [DONE]\n\n"


def to_error(status: int, message: str) -> Json:
    kind = "invalid_request_error" if status < 500 else "server_error"
    return {"error": {"message": message, "type": kind, "param": None, "code": None}}


def _for_the_agent(fields: Json) -> Json:
    return {key: value for key, value in fields.items() if key not in _FOR_THE_TRAINER}
