"""Removing what dead runners left, and nothing that is alive or anyone else's."""

from harbor_env.sandboxes import programs
from harbor_env.sandboxes.lifetime import cache_dir, is_claimed
from harbor_env.sandboxes.local.container import scratch_dir
from harbor_env.sandboxes.local.privileges import get_privileges


async def clean_local(*, images: bool) -> list[str]:
    as_root = get_privileges().as_root
    abandoned = [folder for folder in scratch_dir().iterdir() if folder.name != "root" and not is_claimed(folder)]
    abandoned += [folder for folder in cache_dir().glob("images*/partial/*") if not is_claimed(folder)]
    for folder in abandoned:
        for container in folder.glob("state/*"):
            await programs.run([*as_root, "runc", "--root", folder / "state", "delete", "--force", container.name])
    doomed = abandoned + (list(cache_dir().glob("images*")) if images else [])
    for folder in doomed:
        await programs.run([*as_root, "rm", "-rf", folder])
    return [str(folder) for folder in doomed if not folder.exists()]
