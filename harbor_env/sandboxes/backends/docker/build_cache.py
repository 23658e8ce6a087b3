"""BuildKit's cache, which keeps the layers of a built image on the disk after the image is removed.

Its records name no owner. But those that an image shared before we removed ours, and none does after, were ours.
"""

import time
from typing import Any

import docker
from docker.errors import APIError

DESCRIPTION = "BuildKit's own cache, which cannot be told from other people's (docker builder prune)"
_IDS_AT_ONCE = 100
_ATTEMPTS = 10


def records(api: docker.APIClient) -> list[dict[str, Any]]:
    attempts_left = _ATTEMPTS
    while True:
        # An engine that does not know `type` also measures its containers and volumes.
        answer = api.get(api._url("/system/df"), params={"type": "build-cache"}, timeout=api.timeout)
        try:
            return list(api._result(answer, json=True).get("BuildCache") or ())
        except APIError as error:
            attempts_left -= 1
            if not attempts_left or "already running" not in str(error):  # An old engine serves one at a time.
                raise
        time.sleep(0.2)


def shared_with_images(api: docker.APIClient) -> set[str]:
    return {record["ID"] for record in records(api) if record["Shared"]}


def prune_no_longer_shared(api: docker.APIClient, shared_before: set[str]) -> None:
    """BuildKit itself spares what a build is using."""
    ids = [record["ID"] for record in records(api) if record["ID"] in shared_before and not record["Shared"]]
    for start in range(0, len(ids), _IDS_AT_ONCE):
        api.prune_builds(filters={"id": "|".join(ids[start : start + _IDS_AT_ONCE])})  # The engine takes a pattern.
