"""The connection to a Docker engine, wherever DOCKER_HOST or the current context puts it."""

import asyncio
import base64
import contextlib
import functools
import itertools
import json
import os
import ssl
import subprocess
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar
from urllib.parse import urlencode, urlsplit

import docker
from docker.context import ContextAPI
from docker.errors import APIError, DockerException, NotFound
from docker.transport import UnixHTTPAdapter
from docker.types import CancellableStream
from docker.utils import kwargs_from_env
from urllib3.exceptions import HTTPError

from harbor_env.errors import SandboxError
from harbor_env.extras import install_line
from harbor_env.host import DOCKER_SOCKET, close_on_fork, fork_count, lifeline

T = TypeVar("T")

_MAX_CONCURRENT_CALLS = 16  # An engine gets no faster past this, and only queues.
_CONNECT_TIMEOUT_SEC = 20
_TIMEOUT_SEC = 300

# Starts a build or a pull with the given client, and returns the events of its log.
Start = Callable[[docker.APIClient], Iterable[dict[str, Any]]]

_threads = ThreadPoolExecutor(32, "harbor-env-images")


class EngineError(SandboxError):
    """A call to the Docker engine failed.

    Attributes:
        status: The HTTP status of the reply, or None if the engine did not answer.
    """

    status: int | None = None


class _ApiClient(docker.APIClient):  # type: ignore[misc]
    """The SDK's client, made cheaper for many small calls."""

    def mount(self, prefix: str, adapter: Any) -> None:
        # The SDK's socket adapter has a pool for each URL, and so would open a connection for nearly every call.
        if isinstance(adapter, UnixHTTPAdapter):
            adapter.get_connection = lambda *_, get=adapter.get_connection: get("http+docker://localhost")
        super().mount(prefix, adapter)

    def merge_environment_settings(self, url: str, proxies: Any, stream: Any, verify: Any, cert: Any) -> Any:
        # Left to itself, requests lets REQUESTS_CA_BUNDLE replace the engine's own certificate authority.
        return super().merge_environment_settings(url, proxies, stream, self.verify, cert)


class Engine:
    """A connection to a Docker engine that any event loop can use.

    Attributes:
        host: The engine's address, in the form of DOCKER_HOST.
        environment: The environment variables with which Docker's own client finds this same engine.
    """

    def __init__(self) -> None:
        """Connect to the engine. This blocks.

        Raises:
            SandboxError: If Docker's settings are invalid, or no engine answers.
        """
        try:
            settings: dict[str, Any] = dict(kwargs_from_env())
            if "base_url" not in settings:
                settings = ContextAPI.kwargs_from_context() | settings
        except DockerException as error:
            raise SandboxError(f"Docker's settings cannot be used: {error}") from error
        self.host: str = settings.get("base_url", f"unix://{DOCKER_SOCKET}")
        self.environment = dict(os.environ)
        self._tls = settings.get("tls")
        self._threads = ThreadPoolExecutor(_MAX_CONCURRENT_CALLS, "harbor-env-docker")
        self._client = self.connect(_CONNECT_TIMEOUT_SEC)
        self._client.timeout = _TIMEOUT_SEC

    def connect(self, timeout: int = _TIMEOUT_SEC) -> docker.APIClient:
        """Open a new SDK client, with a request timeout in seconds. This blocks.

        Raises:
            SandboxError: If no engine answers.
        """
        try:
            return _ApiClient(
                self.host,
                tls=self._tls or False,
                timeout=timeout,
                use_ssh_client=True,
                max_pool_size=_MAX_CONCURRENT_CALLS,
            )
        except DockerException as error:
            hint = f"Run: {install_line('ssh')}" if "paramiko" in str(error) else "Start one, or set DOCKER_HOST"
            raise SandboxError(f"No Docker engine answers at {self.host}. {hint}. ({error})") from error

    async def call(self, action: str, request: Callable[[docker.APIClient], T]) -> T:
        """Make a blocking SDK call in a worker thread.

        Args:
            action: What the call does, worded to follow "Docker could not" in an error message.
            request: Makes the call with the SDK client that it is given.

        Returns:
            The result of `request`.

        Raises:
            EngineError: If the call fails.
        """
        return await asyncio.get_running_loop().run_in_executor(self._threads, self._call, action, request)

    async def find(self, action: str, request: Callable[[docker.APIClient], T]) -> T | None:
        """Make a call as `call` does, but return None if its subject does not exist."""
        try:
            return await self.call(action, request)
        except EngineError as error:
            if isinstance(error.__cause__, NotFound):
                return None
            raise

    def _call(self, action: str, request: Callable[[docker.APIClient], T]) -> T:
        try:
            return request(self._client)
        except (DockerException, OSError) as error:
            failure = EngineError(f"Docker could not {action}: {explain(error)}")
            failure.status = error.status_code if isinstance(error, APIError) else None
            raise failure from error

    async def attach(self, container: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """Attach to a container's standard streams, on a connection that closes when this process dies.

        The SDK's own socket blocks, which would cost two threads for each sandbox.

        Raises:
            SandboxError: If the engine refuses, or cannot be reached.
        """
        try:
            reader, writer = await self._dial_lifeline()
            try:
                writer.write(
                    f"POST /containers/{container}/attach?stream=1&stdin=1&stdout=1&stderr=1 HTTP/1.1\r\n"
                    "Host: docker\r\nConnection: Upgrade\r\nUpgrade: tcp\r\nContent-Length: 0\r\n\r\n".encode()
                )
                status = (await reader.readuntil(b"\r\n\r\n")).split(b"\r\n")[0].decode()
                if status.split()[1] not in ("101", "200"):
                    raise SandboxError(f"Docker could not attach to the container: {status}")
            except BaseException:
                writer.transport.abort()
                raise
        except (OSError, asyncio.IncompleteReadError) as error:
            raise SandboxError(f"Docker could not attach to the container: {error}") from error
        return reader, writer

    @contextlib.asynccontextmanager
    async def events(self, container: str) -> AsyncIterator[AsyncIterator[dict[str, Any]]]:
        """Yield an iterator over a container's past and future events. The SDK's own cannot be given a deadline.

        Raises:
            SandboxError: If the engine cannot be reached.
        """

        async def read() -> AsyncIterator[dict[str, Any]]:
            async for line in reader:
                if line.startswith(b"{") and "Action" in (event := json.loads(line)):
                    yield event

        query = urlencode({"since": 1, "filters": json.dumps({"container": [container]})})
        try:
            reader, writer = await self._dial()
            try:
                # HTTP/1.0, so that the answer does not come in chunks.
                writer.write(f"GET /events?{query} HTTP/1.0\r\nHost: docker\r\n\r\n".encode())
                yield read()
            finally:
                writer.transport.abort()
        except (OSError, ValueError) as error:
            raise SandboxError(f"Docker could not list the container's events: {error}") from error

    async def _dial_lifeline(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """Open a connection that closes when this process dies, whatever children it has forked."""
        while True:
            forks = fork_count()
            reader, writer = await self._dial()
            close_on_fork(writer.get_extra_info("socket").fileno())
            if fork_count() == forks:
                return reader, writer
            writer.transport.abort()

    async def _dial(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        url = urlsplit(self.host if "://" in self.host else f"tcp://{self.host}")
        if url.scheme in ("unix", "http+unix"):
            return await asyncio.open_unix_connection("/" + self.host.partition("://")[2].lstrip("/"))
        if url.scheme != "ssh":
            return await asyncio.open_connection(url.hostname, url.port, ssl=self._ssl_context)
        ours, theirs = lifeline()
        with theirs:
            login = [*(["-l", url.username] if url.username else []), *(["-p", str(url.port)] if url.port else [])]
            command = ["ssh", *login, "--", url.hostname or "", "docker", "system", "dial-stdio"]
            ssh = subprocess.Popen(command, stdin=theirs.fileno(), stdout=theirs.fileno())
        threading.Thread(target=ssh.wait, daemon=True).start()
        return await asyncio.open_connection(sock=ours)

    @functools.cached_property
    def _ssl_context(self) -> ssl.SSLContext | None:
        if not self._tls:
            return None
        context = ssl.create_default_context(cafile=self._tls.ca_cert if self._tls.verify else None)
        # Python 3.13's strict mode rejects the certificates that Docker's own guide has people make.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if not self._tls.verify:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        if self._tls.cert:
            context.load_cert_chain(*self._tls.cert)
        return context


def explain(error: Exception) -> str:
    """Return the engine's own explanation of an SDK error if it gave one, or else the error's text."""
    return str(error.explanation if isinstance(error, APIError) and error.explanation else error)


async def follow(engine: Engine, start: Start) -> str | None:
    """Run a build or a pull to its end in a worker thread. Cancelling the call aborts the request on the engine.

    Args:
        engine: The engine to make the request to, on a connection of its own.
        start: Starts the request with the client that it is given, and returns the events of its log.

    Returns:
        None on success. If the engine reports a failure, its message and the end of the log.

    Raises:
        SandboxError: If the connection breaks.
    """
    request = _StreamingRequest(engine, start)
    try:
        return await asyncio.get_running_loop().run_in_executor(_threads, request.run)
    except asyncio.CancelledError:
        request.abandon()
        raise


class _StreamingRequest:
    """A request that streams a log, on a connection of its own that another thread may close."""

    def __init__(self, engine: Engine, start: Start) -> None:
        self._engine = engine
        self._start = start
        self._response: Any = None
        self._abandoned = False

    def run(self) -> str | None:
        """Make the request, and return what `follow` does. This blocks."""
        log: deque[str] = deque(maxlen=40)
        with self._engine.connect() as client:
            client.hooks["response"].append(self._note_response)
            try:
                for event in self._start(client):
                    if output := _log_text(event):
                        log.append(output[-2000:])
                    if "error" in event:
                        return f"{event['error']}\n{''.join(log)[-3000:]}".strip()
            except APIError as error:
                return explain(error)
            except (DockerException, HTTPError, OSError) as error:
                raise SandboxError(f"The connection to the Docker engine broke: {error}") from error
        return None

    def abandon(self) -> None:
        """Close the connection, which makes the engine stop the build or pull."""
        self._abandoned = True
        if self._response is not None:
            with contextlib.suppress(DockerException, OSError, AttributeError):  # It may have just ended.
                CancellableStream(iter(()), self._response).close()

    def _note_response(self, response: Any, **_: Any) -> None:
        self._response = response
        if self._abandoned:
            self.abandon()


def _log_text(event: dict[str, Any]) -> str:
    if event.get("id") != "moby.buildkit.trace":
        return str(event.get("stream", ""))
    # BuildKit reports in protobuf. Field 3 of a report is a piece of a step's log, and field 4 of that is its text.
    pieces = _protobuf_fields(base64.b64decode(event.get("aux") or ""), 3)
    return b"".join(text for piece in pieces for text in _protobuf_fields(piece, 4)).decode(errors="replace")


def _protobuf_fields(message: bytes, wanted: int) -> Iterator[bytes]:
    """Yield the content of each length-delimited field of a protobuf message that has the number `wanted`."""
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
