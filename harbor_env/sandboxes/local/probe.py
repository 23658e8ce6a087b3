"""Finding out, by trying, whether sandboxes start on this host and which limits it enforces."""

import contextlib
import os
from dataclasses import dataclass, replace
from pathlib import Path

from harbor_env.errors import SandboxError
from harbor_env.sandboxes.files import Files
from harbor_env.sandboxes.lifetime import uninterrupted
from harbor_env.sandboxes.local.container import Container
from harbor_env.sandboxes.local.oci import Confinement
from harbor_env.sandboxes.local.privileges import Privileges

_ALL_LIMITS = Confinement(cpus=0.77, memory_mb=77, max_processes=77)
# For each limit: where cgroup v2 and v1 show it, and what they should show.
_EVIDENCE = {
    "cpus": (("cpu.max", "cpu/cpu.cfs_quota_us"), 77_000),
    "memory_mb": (("memory.max", "memory/memory.limit_in_bytes"), 77 << 20),
    "max_processes": (("pids.max", "pids/pids.max"), 77),
}
LIMITS = tuple(_EVIDENCE)


@dataclass(frozen=True)
class Abilities:
    limits: frozenset[str] = frozenset()
    systemd: bool = False


async def probe(scratch: Path, privileges: Privileges) -> Abilities:
    """Raises SandboxError if no sandbox can start at all."""
    has_session = privileges.rootless and "XDG_RUNTIME_DIR" in os.environ and Path("/run/systemd/system").exists()
    for systemd in (False, True) if has_session else (False,):
        # A session is often given memory and processes but not the CPU.
        for attempt in (_ALL_LIMITS, replace(_ALL_LIMITS, cpus=None)):
            with contextlib.suppress(SandboxError):
                if limits := await _limits_in_force(scratch, privileges, replace(attempt, systemd=systemd)):
                    return Abilities(limits, systemd)
    try:
        await _limits_in_force(scratch, privileges, Confinement())
    except SandboxError as error:
        raise SandboxError(
            f"No local sandbox starts here. {error} It needs Linux 5.11 or later, the right to mount, and {scratch} on "
            "a local disk and not on NFS or an overlay (HARBOR_ENV_SCRATCH moves it)."
        ) from None
    return Abilities()


async def _limits_in_force(scratch: Path, privileges: Privileges, confinement: Confinement) -> frozenset[str]:
    container = Container(scratch, privileges)
    try:
        await container.start({"": [scratch / "root"]}, confinement)
        found = set()
        for limit, (paths, expected) in _EVIDENCE.items():
            for path in paths:
                with contextlib.suppress(OSError):
                    if (await Files(container.link).read(f"/sys/fs/cgroup/{path}")).split()[0] == b"%d" % expected:
                        found.add(limit)
        return frozenset(found)
    finally:
        await uninterrupted(container.stop())
