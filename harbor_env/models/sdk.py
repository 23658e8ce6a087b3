"""A model behind the caller's own SDK client, used from any event loop.

A pooled connection belongs to the loop that opened it, and fails or hangs in another.
"""

import functools
import ssl
import sys
from collections.abc import Awaitable, Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from harbor_env.models.chat import Json, as_api_error, parse_completion, request_body

if TYPE_CHECKING:
    from openai import AsyncOpenAI

Client = TypeVar("Client")


class OpenAIModel:
    """Passes requests through as they are, apart from the model's name and the trainer's sampling arguments."""

    def __init__(
        self,
        client: "AsyncOpenAI",
        name: str,
        sampling_args: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        self.name = name
        self._client, self._close_connections = with_own_connections(client)
        self._sampling_args = dict(sampling_args or {})
        self._headers = {**(headers or {}), **(self._sampling_args.pop("extra_headers", None) or {})}
        self._headers["Content-Type"] = "application/json"

    async def complete(self, request: Json) -> Json:
        import openai

        body = request_body(request, self._sampling_args, self.name)
        try:
            answer = await self._client.post(
                "/chat/completions", content=body, cast_to=str, options={"headers": self._headers}
            )
        except openai.OpenAIError as error:
            raise as_api_error(error, self._client.api_key) from None
        return parse_completion(answer, self._client.api_key)

    async def close(self) -> None:
        await self._close_connections()


def is_openai_client(candidate: object) -> bool:
    """Without importing the SDK, which is slow to import and need not be installed."""
    return "openai" in sys.modules and isinstance(candidate, sys.modules["openai"].AsyncOpenAI)


async def only_model_of(client: "AsyncOpenAI") -> str:
    import openai

    own_client, close_connections = with_own_connections(client)
    try:
        names = [model.id async for model in own_client.models.list()]
    except openai.OpenAIError as error:
        raise ValueError(f"Give model_name, since the server did not list its models: {error}") from None
    finally:
        await close_connections()
    if len(names) != 1:
        raise ValueError(f"Give model_name, since the server has not just one model: {', '.join(names[:20])}.")
    return names[0]


def with_own_connections(client: Client) -> tuple[Client, Callable[[], Awaitable[None]]]:
    """A copy of an openai or anthropic client for one rollout, and a function that closes the copy's connections."""
    sdk_client: Any = client
    if not hasattr(client, "with_options"):
        return client, _nothing
    # The SDK has no public way to ask whether it made its HTTP client itself.
    http = getattr(client, "_client", None)
    sdk = type(http).__module__.partition(".")[0]
    made_by_the_sdk = getattr(sys.modules.get(f"{sdk}._base_client"), "AsyncHttpxClientWrapper", ())
    if not isinstance(http, made_by_the_sdk):
        # The caller's own transport, TLS and proxies must serve, so no connection is left in its pool.
        return sdk_client.with_options(default_headers={"Connection": "close"}), _nothing
    http_library = next(each for each in type(http).__mro__ if each.__name__ == "AsyncClient").__module__
    own = import_module(sdk).DefaultAsyncHttpxClient(verify=_ssl_context(http_library.partition(".")[0]))
    return sdk_client.with_options(http_client=own), own.aclose


@functools.cache
def _ssl_context(http_library: str) -> ssl.SSLContext:
    """Reading the certificates takes longer than a whole rollout may."""
    context: ssl.SSLContext = import_module(http_library).create_ssl_context()
    return context


async def _nothing() -> None:
    pass
