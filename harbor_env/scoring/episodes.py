"""The reward in an Open Reward Standard episode, as BenchFlow reads it: responses, or a stream of events."""

import json
import reprlib
from collections.abc import Mapping
from typing import Any

from harbor_env.errors import VerifierOutputParseError
from harbor_env.scoring.envelope import GRANULARITIES, SPACES, Envelope
from harbor_env.scoring.policies import is_between

EpisodeRecord = dict[str, Any]


def parse_episode(files: Mapping[str, str]) -> Envelope:
    """`files` has each input's text under its path. The last reward that is stated outright wins over any event's."""
    episode = _Episode()
    for path, text in files.items():
        try:
            for record in _records(path, text):
                episode.add(record)
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            raise VerifierOutputParseError(f"Failed to parse the episode in {path}: {str(error)[:300]}.") from error
    endings = {
        event["reward"]
        for event in episode.events
        if (event.get("type") or "terminal") == "terminal" or event.get("granularity", "terminal") == "terminal"
    }
    if episode.reward is None and len(endings) != 1:
        raise VerifierOutputParseError(f"The episode must have one terminal reward, but has {sorted(endings)[:9]}.")
    reward = endings.pop() if episode.reward is None else episode.reward
    return {"reward": reward, "items": episode.items, "evidence": episode.events}


class _Episode:
    """Gathers the rewards and events of an episode's records."""

    def __init__(self) -> None:
        self.reward: float | None = None
        self.items: dict[str, float] = {}
        self.events: list[EpisodeRecord] = []

    def add(self, record: EpisodeRecord) -> None:
        metadata = record["metadata"] if isinstance(record.get("metadata"), dict) else {}
        if "reward" in record and ("is_valid" in record or metadata.keys() & {"items", "events", "space"}):
            if record.get("is_valid") is False or (isinstance(metadata.get("error"), str) and metadata["error"]):
                raise ValueError(f"a response is marked as invalid ({metadata.get('error') or 'is_valid is false'})")
            _require_known_terms({key: value for key, value in metadata.items() if isinstance(value, str)})
            self._add_parts(metadata.get("events"), metadata.get("items"))
        elif "events" in record:
            self._add_parts(record["events"], record.get("items"), metadata.get("items"))
        else:
            return self._add_parts([record])
        if "reward" in record:
            self.reward = _reward(record["reward"])

    def _add_parts(self, events: object, *item_tables: object) -> None:
        for event in _objects([] if events is None else events):
            if not isinstance(event.get("step"), int | None):
                raise ValueError("an event's step is not an integer")
            _require_known_terms(event)
            self.events.append(event | {"reward": _reward(event.get("reward"))})
        for items in _objects([table for table in item_tables if table is not None]):
            self.items |= {name: _reward(score) for name, score in items.items()}


def _records(path: str, text: str) -> list[EpisodeRecord]:
    if path.endswith(".jsonl"):
        records = [json.loads(line) for line in text.split("\n") if line.strip()]
    else:
        document = json.loads(text)
        records = document if isinstance(document, list) else [document]
    if not records:
        raise ValueError("it has no records")
    return _objects(records)


def _objects(values: object) -> list[EpisodeRecord]:
    if not (isinstance(values, list) and all(isinstance(value, dict) for value in values)):
        raise ValueError(f"expected objects, but found {reprlib.repr(values)}")
    return values


def _require_known_terms(record: EpisodeRecord) -> None:
    for key, choices in (("space", SPACES), ("granularity", GRANULARITIES)):
        if record.get(key, choices[0]) not in choices:
            raise ValueError(f"`{key}` must be one of {', '.join(choices)}")


def _reward(value: Any) -> float:
    if value is None or not is_between(float(value)):
        raise ValueError(f"{reprlib.repr(value)} is not a reward from 0 to 1")
    return float(value)
