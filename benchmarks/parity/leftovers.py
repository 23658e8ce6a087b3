"""Removes what a Harbor job left on the engine, and nothing of anyone else's."""

import json
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def cleaning_up_after(job: Path):
    # With --no-delete, an image's volumes outlive the container, and only the engine's events say whose they were.
    events = job.with_name("events.jsonl")
    command = ["docker", "events", "--format", "{{json .}}", "--filter", "event=create", "--filter", "event=mount"]
    with events.open("w") as output:
        watcher = subprocess.Popen(command, stdout=output, start_new_session=True)
    try:
        yield
    finally:
        watcher.terminate()
        watcher.wait()
        # Compose names everything after its project, which is the trial's name with its random suffix.
        projects = tuple(re.sub(r"[^a-z0-9_-]", "-", trial.name.lower()) for trial in job.glob("*__*/"))
        _remove(projects, ["ps", "--all", "--format", "{{.Names}}"], ["rm", "--force", "--volumes"])
        _remove(projects, ["network", "ls", "--format", "{{.Name}}"], ["network", "rm"])
        _remove(projects, ["images", "--format", "{{.Repository}}:{{.Tag}}"], ["rmi", "--no-prune"])
        _remove(projects + _anonymous_volumes(events, projects), ["volume", "ls", "--quiet"], ["volume", "rm"])


def _anonymous_volumes(events: Path, projects: tuple[str, ...]) -> tuple[str, ...]:
    containers, volumes = set(), set()
    for line in events.read_text().split("\n")[:-1]:  # The last line may be cut short.
        event = json.loads(line)
        identifier, attributes = event["Actor"]["ID"], event["Actor"]["Attributes"]
        if event["Type"] == "container" and attributes["name"].startswith(projects):
            containers.add(identifier)
        elif attributes.get("container") in containers and re.fullmatch(r"[0-9a-f]{64}", identifier):
            volumes.add(identifier)
    return tuple(volumes)


def _remove(prefixes: tuple[str, ...], listing: list[str], removal: list[str]) -> None:
    listed = subprocess.run(["docker", *listing], stdout=subprocess.PIPE, text=True).stdout.split()
    names = [name for name in listed if name.startswith(prefixes)]
    if names:
        subprocess.run(["docker", *removal, *names], stdout=subprocess.DEVNULL)
