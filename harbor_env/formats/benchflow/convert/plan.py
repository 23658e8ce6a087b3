"""What a converted task is to hold, and what it loses."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Loss(NamedTuple):
    """Something that the converted task lacks, or does differently."""

    path: str
    reason: str
    value: Any = None  # what was written there, if the new layout has no place for it


@dataclass
class Plan:
    """What a conversion is to write, move and leave out."""

    texts: dict[str, str] = field(default_factory=dict)  # new files, by their paths
    moves: dict[str, str | None] = field(default_factory=dict)  # None leaves the entry out; others are copied
    left_out: list[str] = field(default_factory=list)  # files below a copied folder
    changes_dockerfile: bool = False  # adds or removes the generated one
    losses: list[Loss] = field(default_factory=list)
    foreign_paths: list[str] = field(default_factory=list)
