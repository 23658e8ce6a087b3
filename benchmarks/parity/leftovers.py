"""Removes what a Harbor job left on the engine, and nothing of anyone else's."""

import re
import subprocess
from pathlib import Path


def docker(*arguments: str) -> list[str]:
    return subprocess.run(["docker", *arguments], capture_output=True, text=True).stdout.split()


def remove_harbor_leftovers(job: Path) -> None:
    # Compose names everything after its project, which is the trial's name with its random suffix.
    projects = tuple(re.sub(r"[^a-z0-9_-]", "-", trial.name.lower()) for trial in job.glob("*__*/"))
    for listing, removal in [
        (["ps", "--all", "--format", "{{.Names}}"], ["rm", "--force", "--volumes"]),
        (["network", "ls", "--format", "{{.Name}}"], ["network", "rm"]),
        (["volume", "ls", "--format", "{{.Name}}"], ["volume", "rm"]),
        (["images", "--format", "{{.Repository}}:{{.Tag}}"], ["rmi", "--no-prune"]),
    ]:
        names = [name for name in docker(*listing) if name.startswith(projects)]
        if names:
            docker(*removal, *names)
