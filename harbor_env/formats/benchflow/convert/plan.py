"""What a converted task is to hold, and what it loses."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Loss(NamedTuple):
    path: str
    reason: str
    value: Any = None  # what was written there, if the new layout has no place for it


@dataclass
class Plan:
    texts: dict[str, str] = field(default_factory=dict)  # new files, by their paths
    moves: dict[str, str | None] = field(default_factory=dict)  # None leaves the entry out; others are copied
    left_out: list[str] = field(default_factory=list)  # files below a copied folder
    bakes: bool = False  # or undoes the baking
    losses: list[Loss] = field(default_factory=list)
    foreign_paths: list[str] = field(default_factory=list)
