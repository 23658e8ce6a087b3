"""Removing what dead runners left, and nothing that is alive or anyone else's."""

from harbor_env.sandboxes import programs
from harbor_env.sandboxes.backends.local.container import NAME_PREFIX, scratch_dir
from harbor_env.sandboxes.backends.local.layer_folder import IN_SCRATCH, folder_in_scratch
from harbor_env.sandboxes.backends.local.privileges import get_privileges
from harbor_env.sandboxes.backends.local.runtime import CRUN_STATE, Runtime
from harbor_env.sandboxes.lifetime import cache_dir, is_claimed


async def clean_local(*, images: bool) -> list[str]:
    as_root = get_privileges().as_root
    stores = [*cache_dir().glob("images*"), *folder_in_scratch().glob("images*")]
    sandboxes = [
        each
        for each in scratch_dir().iterdir()
        if each.name not in ("root", CRUN_STATE) and not each.name.startswith(IN_SCRATCH)
    ]
    workspaces = [folder for store in stores for folder in store.glob("partial/*")]
    abandoned = [folder for folder in sandboxes + workspaces if not is_claimed(folder)]
    for folder in abandoned:
        for container in folder.glob("state/*"):
            await programs.run([*as_root, "runc", "--root", folder / "state", "delete", "--force", container.name])
    for state in (scratch_dir() / CRUN_STATE).glob(f"{NAME_PREFIX}*"):
        folder = scratch_dir() / state.name.removeprefix(NAME_PREFIX)
        if programs.find("crun") and not is_claimed(folder):
            await programs.run([*Runtime("crun").command(folder), "delete", "--force", state.name])
    to_remove = abandoned + (
        [*cache_dir().glob("images*"), *scratch_dir().glob(folder_in_scratch().name)] if images else []
    )
    for folder in to_remove:
        await programs.run([*as_root, "rm", "-rf", folder])
    return [str(folder) for folder in to_remove if not folder.exists()]
