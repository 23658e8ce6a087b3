"""The HTTP server that an agent finds on its own loopback, for as long as it runs."""

import asyncio
import contextlib
import json
import logging
import secrets
from collections.abc import AsyncIterator

from aiohttp import web

from harbor_env.errors import ApiError, BadRequestError
from harbor_env.gateway import chat
from harbor_env.gateway.model import Json
from harbor_env.gateway.session import Session
from harbor_env.sandboxes import Sandbox

MAX_REQUEST_BYTES = 64 << 20
MAX_BYTES_IN_FLIGHT = 128 << 20

# aiohttp logs a traceback for each malformed request, which an agent can send without end.
_http_log = logging.getLogger(__name__)
_http_log.setLevel(logging.CRITICAL)


@contextlib.asynccontextmanager
async def serve(session: Session, sandbox: Sandbox) -> AsyncIterator[dict[str, str]]:
    """Yields the agent's environment variables. On exit the port is closed and calls under way are dropped."""
    handler = _Handler(session)
    server = web.Server(handler.handle, handler_cancellation=True, access_log=None, logger=_http_log)
    listener = await sandbox.listen(server)
    try:
        yield {
            "OPENAI_BASE_URL": f"http://127.0.0.1:{listener.port}/v1",
            "OPENAI_API_KEY": handler.token,
            "OPENAI_MODEL": session.model.name,
        }
    finally:
        listener.close()
        await handler.close()


class _Handler:
    def __init__(self, session: Session) -> None:
        self.token = f"sk-rollout-{secrets.token_hex(16)}"
        self._session = session
        self._calls: set[asyncio.Task[object]] = set()
        self._closed = False
        self._bytes_in_flight = 0

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        call = asyncio.current_task()
        assert call
        self._calls.add(call)
        try:
            return await self._route(request)
        except ApiError as error:
            return web.json_response(chat.to_error(error.status, str(error)), status=error.status)
        finally:
            self._calls.discard(call)

    async def close(self) -> None:
        self._closed = True
        for call in self._calls:
            call.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        offered = request.headers.get("Authorization", "").removeprefix("Bearer ").encode(errors="replace")
        if self._closed or not secrets.compare_digest(offered, self.token.encode()):
            raise ApiError("Use the key in OPENAI_API_KEY.", 401)
        if (request.method, request.path) == ("GET", "/v1/models"):
            model = {"id": self._session.model.name, "object": "model", "created": 0, "owned_by": "harbor-env"}
            return web.json_response({"object": "list", "data": [model]})
        if (request.method, request.path) != ("POST", "/v1/chat/completions"):
            raise ApiError(f"There is no {request.method} {request.path}. Use POST /v1/chat/completions.", 404)
        content = bytearray()
        try:
            body = await self._read_json(request, content)
            completion = await self._session.complete(chat.to_request(body), len(content))
        finally:
            self._bytes_in_flight -= len(content)
        if body.get("stream"):
            return web.Response(text="".join(chat.to_events(body, completion)), content_type="text/event-stream")
        return web.json_response(chat.to_answer(body, completion))

    async def _read_json(self, request: web.BaseRequest, content: bytearray) -> Json:
        if request.headers.get("Expect", "").lower() == "100-continue":  # curl waits a second for this
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        async for chunk in request.content.iter_any():
            content += chunk
            self._bytes_in_flight += len(chunk)
            if len(content) > MAX_REQUEST_BYTES:
                raise BadRequestError(f"The request is larger than the limit of {MAX_REQUEST_BYTES >> 20} MiB.", 413)
            if self._bytes_in_flight > MAX_BYTES_IN_FLIGHT:
                raise BadRequestError(f"More than {MAX_BYTES_IN_FLIGHT >> 20} MiB of requests are under way.", 429)
        try:
            body = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise BadRequestError(f"The request is not JSON: {error}", 400) from None
        if not isinstance(body, dict):
            raise BadRequestError("The request must be a JSON object.", 400)
        return body
