"""Harbor 0.13 mounts the log folders from the host, and a Compose file may mount the same by these variables.

Here each folder that is named becomes a volume of the project, so that the engine may be anywhere.
"""

import io
import posixpath
import tarfile

from harbor_env.sandboxes.compose.validation import MAIN, Json

_FOLDERS = {"VERIFIER_LOGS": "verifier", "AGENT_LOGS": "agent", "ARTIFACTS": "artifacts"}
_MARK, _VOLUME_PREFIX = "/harbor-env-logs/", "harbor-logs-"

LOG_VARIABLES = {f"HOST_{name}_PATH": _MARK + folder for name, folder in _FOLDERS.items()}
LOG_VARIABLES |= {f"ENV_{name}_PATH": f"/logs/{folder}" for name, folder in _FOLDERS.items()}


def share_log_folders(model: Json) -> None:
    shared = {}
    for service in model["services"].values():
        for mount in service.get("volumes") or ():
            source = posixpath.normpath(mount.get("source") or ".")
            if source.startswith(_MARK):
                folder = source.removeprefix(_MARK)
                volume = _VOLUME_PREFIX + folder.encode().hex()
                mount.pop("bind", None)
                mount |= {"type": "volume", "source": volume, "volume": {"nocopy": True}}
                model.setdefault("volumes", {})[volume] = {}
                shared[f"/logs/{folder}"] = {**mount, "target": f"/logs/{folder}", "read_only": False}
    if shared:
        main = model["services"][MAIN]
        main["volumes"] = [each for each in main.get("volumes") or () if each["target"] not in shared]
        main["volumes"] += shared.values()


def open_folders_archive(model: Json) -> bytes | None:
    """Unpacked into the main container before any service starts, it lets every user write in those volumes."""
    mounts = model["services"][MAIN].get("volumes") or ()
    targets = [each["target"] for each in mounts if each.get("source", "").startswith(_VOLUME_PREFIX)]
    if not targets:
        return None
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for target in targets:
            member = tarfile.TarInfo(target.lstrip("/"))
            member.type, member.mode = tarfile.DIRTYPE, 0o777
            archive.addfile(member)
    return buffer.getvalue()
