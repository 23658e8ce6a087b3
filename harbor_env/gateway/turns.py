"""One recorded call to the model, and what can be told from a rollout's calls together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

from harbor_env.errors import ApiError
from harbor_env.models.chat import Json

_DISTINCTIVE_LENGTH = 40  # characters that would not turn up again by chance


class TokenIds(NamedTuple):
    """The server's own tokens for one call, with the logprob of each token that it sampled."""

    prompt: list[int]
    completion: list[int]
    logprobs: list[float]


@dataclass(frozen=True)
class Turn:
    """One call to the model and its answer, both as chat completions."""

    request: Json
    completion: Json
    started: float
    ended: float

    @property
    def message(self) -> Json:
        return dict(self.completion["choices"][0]["message"])

    def tokens(self, kind: Literal["prompt_tokens", "completion_tokens"]) -> int:
        return int((self.completion.get("usage") or {}).get(kind) or 0)


def token_ids(completion: Json) -> TokenIds | None:
    """The server's own, if it gave them. Counts that disagree would shift every logprob, so they are an error."""
    choice, usage = completion["choices"][0], completion.get("usage") or {}
    prompt, ids = completion.get("prompt_token_ids"), choice.get("token_ids")
    logprobs = (choice.get("logprobs") or {}).get("content")
    if prompt is None and ids is None:
        return None
    if prompt is None or ids is None or (logprobs is None and ids):
        raise token_error("token ids without all of prompt_token_ids, token_ids and logprobs. Ask for logprobs too")
    check_counts(len(prompt), len(ids), len(logprobs or ()), usage.get("prompt_tokens"), usage.get("completion_tokens"))
    return TokenIds(prompt, ids, [token["logprob"] for token in logprobs or ()])


def check_counts(prompt: int, completion: int, logprobs: int, prompt_usage: int | None, usage: int | None) -> None:
    """Raise ApiError unless the numbers of ids and logprobs agree with each other and with the usage."""
    if logprobs != completion:
        raise token_error(f"{completion} completion ids but {logprobs} logprobs")
    for kind, count, reported in (("prompt", prompt, prompt_usage), ("completion", completion, usage)):
        if reported and reported != count:
            raise token_error(f"{count} {kind} ids, but counts {reported} in its usage")


def token_error(what: str) -> ApiError:
    error = ApiError(f"The model server gave {what}.")
    error.retryable = False
    return error


def text_of(message: Json) -> str:
    content = message.get("content") or ""
    return "\n".join(map(_text_of_part, content if isinstance(content, list) else [content]))


def _text_of_part(part: object) -> str:
    return str(part.get("text", f"[{part.get('type')}]") if isinstance(part, dict) else part)


def side_calls(turns: Sequence[Turn]) -> list[bool]:
    """Which calls stand beside the work, as writing a title does.

    Such a call has no tools, and differs from the agent's usual ones in that or in the model it names. It carries on
    no conversation, and its answer never returns in a later prompt, as a summary for compaction does.
    """
    uses_tools = any(turn.request.get("tools") for turn in turns)
    names = Counter(str(turn.request.get("model")) for turn in turns)
    usual = max(names.values(), default=0)

    def is_side_call(index: int, turn: Turn) -> bool:
        if turn.request.get("tools"):
            return False
        is_unusual = uses_tools or names[str(turn.request.get("model"))] < usual
        if not is_unusual or any(message["role"] == "assistant" for message in turn.request["messages"]):
            return False
        return not _answer_reappears(turn, turns[index + 1 :])

    return [is_side_call(index, turn) for index, turn in enumerate(turns)]


def _answer_reappears(turn: Turn, later: Sequence[Turn]) -> bool:
    answer = text_of(turn.message).strip()
    messages = [message for each in later for message in each.request["messages"]]
    if len(answer) < _DISTINCTIVE_LENGTH:
        exchange = (text_of(turn.request["messages"][-1]), answer)
        return any((text_of(asked), text_of(said).strip()) == exchange for asked, said in pairwise(messages))
    # An agent may keep only the summary's end, or reformat its edges.
    last_start = len(answer) - _DISTINCTIVE_LENGTH
    samples = [answer[start : start + _DISTINCTIVE_LENGTH] for start in (last_start // 2, last_start * 7 // 8)]
    return any(sample in text_of(message) for message in messages for sample in samples)
