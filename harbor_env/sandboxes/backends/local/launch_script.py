"""The shell script that mounts a container's files, runs it, and clears up after it."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from harbor_env.sandboxes.backends.local.oci import Confinement

# For each mount point, "" being the root: its read-only folders, topmost first.
Overlays = Mapping[str, Sequence[Path]]

# A disk that is quick to make and is never checked: no journal, no backups, and tables that are never filled in.
_MAKE_DISK = "mke2fs -qF -t ext4 -b 4096 -I 256 -i 4096 -m 0 -O ^has_journal,^resize_inode,sparse_super2"
_MAKE_DISK += " -E lazy_itable_init=1,nodiscard,num_backup_sb=0"
_DISK_OVERHEAD, _RESERVED_SHARE, _MOST_RESERVED_MB = 1.07, 0.025, 17  # its tables; what ext4 keeps back


@dataclass(frozen=True)
class Filesystem:
    """What a container's files are made of."""

    overlays: Overlays
    volumes: Sequence[str] = ()  # folders that become mounts of their own; there must be no link on their paths
    etc: Mapping[str, str] = field(default_factory=dict)  # files that are mounted into /etc, as Docker mounts them


@dataclass(frozen=True)
class LaunchScript:
    """One container's script. The shell outlives runc, so nothing is left even if the runner is killed."""

    name: str
    folder: Path  # the container's scratch folder, in which the script runs
    root: Path  # where its files are mounted
    writable: Path  # `folder`, or the mount point of its own disk
    filesystem: Filesystem
    confinement: Confinement

    def text(self, keep_changes_in: Path | None) -> str:
        runc = self.confinement.runtime.command(self.folder)
        if self.confinement.systemd:
            runc.append("--systemd-cgroup")
        if not self.confinement.has_cgroup:
            runc.append("--rootless=true")  # which lets it do without a cgroup
        runc += ["run", "--no-new-keyring", "--preserve-fds=1", "--pid-file", "pid", self.name]
        steps = [
            *self.confinement.runtime.first_steps(),
            *self._disk_steps(),
            *self._mount_steps(),
            shlex.join(runc),
        ]
        if keep_changes_in:
            steps += [
                shlex.join(["mv", "-T", f"changes{each}", str(keep_changes_in / each)])
                for each in self.filesystem.overlays
            ]
        # Emptying the disk first spares it writing out what nobody will read.
        clear_disk = "rm -rf disk/*; umount -nl disk; " if self.confinement.storage_mb else ""
        work, folder = " && ".join(steps), shlex.quote(str(self.folder))
        return f'exec 3<&0 0</dev/null >&2; {work}; echo "It exited with status $?"; {clear_disk}exec rm -rf {folder}'

    def _disk_steps(self) -> list[str]:
        """A sparse file that holds all that the container may write, and takes only the space in use."""
        if not self.confinement.storage_mb:
            return []
        reserved = min(self.confinement.storage_mb * _RESERVED_SHARE, _MOST_RESERVED_MB)
        size_mb = round((self.confinement.storage_mb + reserved) * _DISK_OVERHEAD) + 2
        return [
            f"{_MAKE_DISK} disk.img {size_mb}M >/dev/null",
            ": >empty && mkdir disk",
            "mount -no loop,noinit_itable,nobarrier,discard -t ext4 disk.img disk",
            f"mv changes* work* {' '.join(self.filesystem.etc)} disk",
        ]

    def _mount_steps(self) -> list[str]:
        steps, writable = [], self.writable.relative_to(self.folder)
        for point, layers in self.filesystem.overlays.items():
            lower = ":".join(f"{point}{number}" for number in range(len(layers)))
            # volatile: nothing here outlives the sandbox, so it need never be flushed to disk.
            options = f"lowerdir={lower},upperdir={writable}/changes{point},workdir={writable}/work{point}"
            options += ",userxattr,volatile" if self.confinement.devices else ",userxattr,volatile,nodev"
            steps.append(
                shlex.join(["mount", "-nc", "-t", "overlay", "-o", options, "overlay", str(self.root / point)])
            )
        for number, path in enumerate(
            self.filesystem.volumes
        ):  # As in Docker, each starts as a copy of the image's folder.
            seed, volume = shlex.quote(f"{self.root.resolve()}{path}"), f"{writable}/volume{number}"
            # A link that the container's own mounts hid, such as one in /dev, would lead to the host's files.
            is_real_folder = f'[ -d {seed} ] && [ "$(realpath {seed})" = {seed} ]'
            steps.append(f"if {is_real_folder}; then cp -a {seed} {volume}; else mkdir -m 755 {volume}; fi")
        return steps
