"""Files in the way of ours. Counted as infrastructure's fault, they would let a policy get its rollout dropped."""

import contextlib
import errno
from collections.abc import Iterator
from typing import Literal

from harbor_env.errors import TamperingError, TaskError

_IN_THE_WAY = {errno.EEXIST, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.ENOTDIR, errno.ENOTEMPTY}


@contextlib.contextmanager
def blaming_obstacles_on(owner: Literal["agent", "task"]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _IN_THE_WAY:
            raise
        if owner == "agent":
            raise TamperingError(f"The agent left something in the way of the task's files: {error}") from error
        raise TaskError(f"Something in the image is in the way of the task's files: {error}") from error
