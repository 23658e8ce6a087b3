from support.needs import BASE_IMAGE
from support.parity_tasks import files_of


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def write_task(folder, **case):
    """A task in the notation of parity/cases.toml."""
    return write_files(folder, files_of(folder.name, case, BASE_IMAGE))
