"""The program that starts containers: crun where it can stand in for runc, since it takes half the time."""

import posixpath
from dataclasses import dataclass
from pathlib import Path

from harbor_env.sandboxes import programs
from harbor_env.sandboxes.backends.local.privileges import Privileges

CRUN_STATE = "crun"  # in the scratch folder, and shared, since crun keeps its compiled seccomp filter there
_CGROUPS = Path("/sys/fs/cgroup")
_BESIDE_VERSION_1 = _CGROUPS / "unified"


@dataclass(frozen=True)
class Runtime:
    """runc or crun, and what it must be told to do as the other does."""

    name: str
    cgroup_parent: str | None = None  # runc finds its own

    def command(self, folder: Path) -> list[str]:
        """For the container with this scratch folder."""
        return [self.name, "--root", str(folder / "state" if self.name == "runc" else folder.parent / CRUN_STATE)]

    def cgroup_path(self, container: str) -> str:
        return posixpath.join(self.cgroup_parent, container) if self.cgroup_parent else ""

    def first_steps(self) -> list[str]:
        """In a private mount namespace. crun refuses both versions of cgroups side by side, and limits use only one."""
        if self.name == "crun" and (_BESIDE_VERSION_1 / "cgroup.controllers").exists():
            return [f"umount -ncl {_BESIDE_VERSION_1}"]
        return []

    def after_start(self, container: str) -> None:
        """Before any command runs. crun lets a container open the host's console, and runc does not."""
        if self.name == "crun":
            Path(f"{_CGROUPS}/devices/{self.cgroup_path(container)}/devices.deny").write_bytes(b"c 5:1 rwm")


RUNC = Runtime("runc")


def find_crun(privileges: Privileges) -> Runtime | None:
    if privileges.rootless or not programs.find("crun"):
        return None
    parent = _cgroup_parent(Path("/proc/self/cgroup").read_text("utf-8"))
    return Runtime("crun", parent) if parent else None


def _cgroup_parent(listing: str) -> str | None:
    """Where runc would put a container, so that the limits of the runner's own job or pod hold for it too."""
    own = dict(line.split(":", 2)[1:] for line in listing.splitlines())
    own.pop("", None)
    if not own:  # In version 2, crun's grant of the console cannot be taken back.
        return None
    # crun takes one path for all controllers, so it must lie within the runner's in each.
    controller, deepest = max(own.items(), key=lambda each: len(each[1]))
    is_within_all = all(Path(deepest).is_relative_to(path) for path in own.values())
    is_there = Path(_CGROUPS, controller.removeprefix("name="), deepest.lstrip("/")).is_dir()
    return deepest if is_within_all and is_there else None
