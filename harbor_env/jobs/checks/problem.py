from typing import Literal, NamedTuple


class Problem(NamedTuple):
    severity: Literal["error", "warning"]
    code: str
    message: str
