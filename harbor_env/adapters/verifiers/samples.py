"""A rollout as training samples, made of the server's own tokens."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Sample:
    """The three lists have one entry a token. Where the mask is 0, the logprob is 0.0."""

    reward: float
    token_ids: list[int] = field(default_factory=list)
    loss_mask: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)
    turns: list[int] = field(default_factory=list)  # positions in the trajectory


def training_samples(state: Mapping[str, Any], *, side_calls: bool = False) -> list[Sample]:
    """A turn joins a sample only if that sample is, token for token, the start of its prompt.

    Anything else starts a new one: compaction, a sub-agent, or a template that renders old turns differently.
    """
    if "trajectory" not in state:
        raise ValueError('This output has no trajectory. Pass state_columns=["trajectory"].')
    samples: list[Sample] = []
    for index, step in enumerate(state["trajectory"]):
        if step["extras"].get("side_call") and not side_calls:
            continue
        if (tokens := step["tokens"]) is None:
            raise ValueError(
                f"Turn {index} has no token ids. Ask a server such as vLLM for them with "
                'sampling_args={"logprobs": True, "extra_body": {"return_token_ids": True}}.'
            )
        prompt = tokens["prompt_ids"]
        continued = (each for each in samples if prompt[: len(each.token_ids)] == each.token_ids)
        if (sample := max(continued, key=lambda each: len(each.token_ids), default=None)) is None:
            samples.append(sample := Sample(state["reward"]))
        context = prompt[len(sample.token_ids) :]
        sample.token_ids += [*context, *tokens["completion_ids"]]
        sample.loss_mask += [0] * len(context) + [*map(int, tokens["completion_mask"])]
        sample.logprobs += [0.0] * len(context) + tokens["completion_logprobs"]
        sample.turns.append(index)
    return [sample for sample in samples if any(sample.loss_mask)]
