"""The engine's long requests, builds and pulls: they stream a log, and must end when their rollout does."""

import asyncio
import base64
import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import docker
from docker.errors import APIError, DockerException
from docker.types import CancellableStream
from urllib3.exceptions import HTTPError

from harbor_env.errors import SandboxError
from harbor_env.sandboxes.backends.docker.engine import Engine, explain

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


def _output(event: dict[str, Any]) -> str:
    if event.get("id") != "moby.buildkit.trace":
        return str(event.get("stream", ""))
    # BuildKit reports in protobuf. Field 3 of a report is a piece of a step's log, and field 4 of that is its text.
    pieces = _fields(base64.b64decode(event.get("aux") or ""), 3)
    return b"".join(text for piece in pieces for text in _fields(piece, 4)).decode(errors="replace")


def _fields(message: bytes, wanted: int) -> Iterator[bytes]:
    rest = iter(message)

    def number() -> int:
        value = 0
        for place, byte in enumerate(rest):
            value |= (byte & 0x7F) << (7 * place)
            if byte < 0x80:
                break
        return value

    while key := number():
        value = number()
        if key & 7 == 2:  # The value is a length, and that many bytes follow.
            content = bytes(itertools.islice(rest, value))
            if key >> 3 == wanted:
                yield content


class _Request:
    """One request on a connection of its own, which another thread may close."""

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
                    if output := _output(event):
                        log.append(output[-2000:])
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
