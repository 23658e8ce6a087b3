"""Turning `name`, `uid` or `user:group` into an identity, by Docker's rules."""

import asyncio
from typing import NamedTuple

from harbor_env.errors import TaskError
from harbor_env.sandboxes.files import Files


class UnixUser(NamedTuple):
    """The ids and home folder that a command runs with."""

    uid: int
    gid: int
    groups: tuple[int, ...]
    home: str


async def look_up_user(files: Files, user: str | int) -> UnixUser:
    wanted_user, _, wanted_group = str(user).partition(":")
    accounts, groups = await asyncio.gather(_table(files, "/etc/passwd", 6), _table(files, "/etc/group", 4))
    accounts = [row for row in accounts if row[3].isdecimal()]
    name, _, uid, gid, _, home = _find(accounts, wanted_user or "0", "user") or ("", "", wanted_user, "0", "", "/")
    if wanted_group:
        row = _find(groups, wanted_group, "group")
        gid, memberships = row[2] if row else wanted_group, []
    else:
        memberships = [row[2] for row in groups if name and name in row[3].split(",")]
    return UnixUser(int(uid or 0), int(gid), tuple(dict.fromkeys(map(int, [gid, *memberships]))), home or "/")


async def _table(files: Files, path: str, columns: int) -> list[list[str]]:
    try:
        lines = (await files.read(path, 4 << 20)).decode(errors="replace").splitlines()
    except OSError:
        return []
    rows = (line.split(":") for line in lines)
    return [row[:columns] for row in rows if len(row) >= columns and row[2].isdecimal()]


def _find(rows: list[list[str]], wanted: str, kind: str) -> list[str] | None:
    """The row of that name or number. A number needs none."""
    row = next((row for row in rows if wanted in (row[0], row[2])), None)
    if row is None and not wanted.isdecimal():
        raise TaskError(f"The image has no {kind} named {wanted!r}.")
    return row
