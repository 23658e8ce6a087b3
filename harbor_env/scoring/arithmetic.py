"""Sums that equal Harbor's to the last bit.

Harbor runs on Python 3.12 or later, whose `sum` adds floats with Neumaier's compensation; 3.11's does not.
"""

import math
from collections.abc import Iterable, Sequence

_MACHINE_INTS = range(-(2**63), 2**63)


def harbor_sum(values: Iterable[float]) -> float:
    """What `sum(values)` gives on CPython 3.12 and 3.13."""
    total: float = 0
    lost = 0.0
    # An integer too large for a machine word puts CPython on plain addition for the rest of the list.
    compensating = True
    for value in values:
        if compensating and isinstance(total, float) and isinstance(value, float):
            larger, smaller = (total, value) if abs(total) >= abs(value) else (value, total)
            lost += (larger - (total + value)) + smaller
        elif compensating and (_is_huge(value) or _is_huge(total + value)):
            total = _corrected(total, lost)
            lost = 0.0
            compensating = False
        total += value
    return _corrected(total, lost)


def harbor_mean(values: Sequence[float]) -> float:
    return harbor_sum(values) / len(values)


def _is_huge(value: float) -> bool:
    return isinstance(value, int) and value not in _MACHINE_INTS


def _corrected(total: float, lost: float) -> float:
    return total + lost if lost and math.isfinite(lost) else total
