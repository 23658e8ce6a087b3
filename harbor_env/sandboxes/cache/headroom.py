"""Not counting a cache of thousands of entries, which takes seconds, for each one that is added."""

import shutil
import time
from collections.abc import Iterable
from pathlib import Path

_GOOD_FOR_SEC = 60  # Files that others delete meanwhile hide as much of the cache's growth.


class Headroom:
    """The room that a count found under the limit. It lasts until the disks have lost that much free space."""

    def __init__(self, size: int, disks: Iterable[Path]) -> None:
        self._size = size
        one_on_each = {disk.stat().st_dev: disk for disk in disks}
        self._free = {disk: shutil.disk_usage(disk).free for disk in one_on_each.values()}
        self._good_until = time.monotonic() + _GOOD_FOR_SEC

    def is_left(self) -> bool:
        if time.monotonic() > self._good_until:
            return False
        return sum(max(free - shutil.disk_usage(disk).free, 0) for disk, free in self._free.items()) < self._size
