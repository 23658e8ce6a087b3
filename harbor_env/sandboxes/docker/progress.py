"""The engine's long requests, builds and pulls: they stream a log, and must end when their rollout does."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import docker
from docker.errors import APIError, DockerException
from docker.types import CancellableStream
from urllib3.exceptions import HTTPError

from harbor_env.errors import SandboxError
from harbor_env.sandboxes.docker.engine import Engine, explain

Start = Callable[[docker.APIClient], Iterable[dict[str, Any]]]

_threads = ThreadPoolExecutor(32, "harbor-env-images")


async def follow(engine: Engine, start: Start) -> str | None:
    """Run the request to its end. If the engine reports a failure, returns it with the end of the log."""
    request = _Request(engine, start)
    try:
        return await asyncio.get_running_loop().run_in_executor(_threads, request.run)
    except asyncio.CancelledError:
        request.abandon()
        raise


class _Request:
    def __init__(self, engine: Engine, start: Start) -> None:
        self._engine = engine
        self._start = start
        self._response: Any = None
        self._abandoned = False

    def run(self) -> str | None:
        log: deque[str] = deque(maxlen=40)
        with self._engine.connect() as client:
            client.hooks["response"].append(self._note_response)
            try:
                for event in self._start(client):
                    log.append(event.get("stream", "")[-2000:])
                    if "error" in event:
                        return f"{event['error']}\n{''.join(log)[-3000:]}".strip()
            except APIError as error:
                return explain(error)
            except (DockerException, HTTPError, OSError) as error:
                raise SandboxError(f"The connection to the Docker engine broke: {error}") from error
        return None

    def abandon(self) -> None:
        """The engine stops a build or pull when its client hangs up."""
        self._abandoned = True
        if self._response is not None:
            with contextlib.suppress(DockerException, OSError, AttributeError):  # It may have just ended.
                CancellableStream(iter(()), self._response).close()

    def _note_response(self, response: Any, **_: Any) -> None:
        self._response = response
        if self._abandoned:
            self.abandon()
