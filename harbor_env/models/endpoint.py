"""A model at an OpenAI-compatible URL."""

import asyncio
import contextlib
import os
import random
import re
import urllib.parse
import urllib.request
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from harbor_env.errors import ApiError, BadRequestError
from harbor_env.models.chat import Json, api_error, parse_completion, request_body, require_one_choice

if TYPE_CHECKING:
    import aiohttp

OPENAI_URL = "https://api.openai.com/v1"
_ASKING_FOR_TOKENS = {"logprobs": True, "return_token_ids": True}
_ABOUT_THOSE_FIELDS = re.compile("return_token_ids|logprobs")
# As the openai SDK does by default.
_RETRIES = 2
_FIRST_DELAY_SEC = 0.5
_LONGEST_DELAY_SEC = 60
_SDK_HEADERS = {"OPENAI_ORG_ID": "OpenAI-Organization", "OPENAI_PROJECT_ID": "OpenAI-Project"}
_CONNECT_SEC, _ANSWER_SEC = 30, 3600

_jitter = random.SystemRandom()  # Drawing from the shared generator would disturb a seeded trainer.


@dataclass(frozen=True)
class Endpoint:
    """Where a model is served, and how to sample from it. It is plain data, so each rollout can have its own.

    >>> Endpoint("my-model", base_url="http://localhost:8000/v1", sampling_args={"temperature": 1.0})
    """

    name: str
    """The model's name on the server."""
    base_url: str | None = None
    """Up to and including /v1. By default $OPENAI_BASE_URL, or else OpenAI's."""
    api_key_env: str = "OPENAI_API_KEY"
    """The variable that holds the key. A server of your own needs none."""
    sampling_args: Mapping[str, Any] = field(default_factory=dict)
    """Fields for every request, which win over the agent's. `extra_body` and `extra_headers` are as in the SDK."""
    api_key: str | None = field(default=None, repr=False, kw_only=True)
    """The key itself, for one that differs between rollouts."""
    token_ids: bool = field(default=True, kw_only=True)
    """Ask for token ids and logprobs, which training samples are made of, unless the server refuses to give them."""

    def __post_init__(self) -> None:
        if not self.name:
            raise ValueError("An Endpoint needs the model's name.")
        if self.base_url and not self.base_url.startswith(("http://", "https://")):
            raise ValueError(f"The base_url of {self.name} must start with http:// or https://.")
        require_one_choice(self.sampling_args)

    def address(self) -> tuple[str, str]:
        """The URL and the key, with this process's variables filled in."""
        base_url = self.base_url or os.environ.get("OPENAI_BASE_URL")
        key = self.api_key or os.environ.get(self.api_key_env)
        if not key and self.api_key_env != "OPENAI_API_KEY":
            raise ValueError(f"{self.api_key_env}, which is to hold the key of {self.name}, is not set.")
        if not (key or base_url):
            raise ValueError(f"The model {self.name} needs {self.api_key_env} to be set, or a base URL.")
        return base_url or OPENAI_URL, key or "EMPTY"


class EndpointModel:
    """One rollout's calls to an Endpoint, over connections of its own."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.name = endpoint.name
        base_url, self._key = endpoint.address()
        parts = urllib.parse.urlsplit(base_url)
        self._url = parts._replace(path=f"{parts.path.rstrip('/')}/chat/completions").geturl()
        self._proxy = _proxy_for(parts)
        self._sampling_args = dict(endpoint.sampling_args)
        self._headers = {header: os.environ[name] for name, header in _SDK_HEADERS.items() if os.environ.get(name)}
        if not parts.username:
            self._headers["Authorization"] = f"Bearer {self._key}"
        for name, value in (self._sampling_args.pop("extra_headers", None) or {}).items():
            self._headers[name.title() if name.lower() == "authorization" else name] = str(value)
        self._headers["Content-Type"] = "application/json"
        self._asks_for_tokens = endpoint.token_ids
        self._session: aiohttp.ClientSession | None = None

    async def complete(self, request: Json) -> Json:
        if self._asks_for_tokens:
            try:
                return await self._complete(request | _ASKING_FOR_TOKENS)
            except BadRequestError as error:
                if not _ABOUT_THOSE_FIELDS.search(str(error)):
                    raise
            completion = await self._complete(request)
            self._asks_for_tokens = False
            return completion
        return await self._complete(request)

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    async def _complete(self, request: Json) -> Json:
        body, retries = request_body(request, self._sampling_args, self.name), 0
        while True:
            status, text, retry_after = await self._post(body)
            if status == 200:
                return parse_completion(text, self._key)
            error: ApiError = api_error(status, f"Error code: {status} - {text}" if status else text, self._key)
            if not error.retryable or retries == _RETRIES:
                raise error
            delay = _FIRST_DELAY_SEC * 2**retries * _jitter.uniform(0.75, 1)
            with contextlib.suppress(TypeError, ValueError):
                delay = min(max(float(retry_after), 0), _LONGEST_DELAY_SEC)
            await asyncio.sleep(delay)
            retries += 1

    async def _post(self, body: bytes) -> tuple[int | None, str, Any]:
        """The status, the text and any Retry-After. With no answer, the status is None and the text says why."""
        import aiohttp

        if self._session is None:
            timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_SEC, sock_read=_ANSWER_SEC)
            self._session = aiohttp.ClientSession(timeout=timeout, connector=aiohttp.TCPConnector(limit=0))
        try:
            async with self._session.post(self._url, data=body, headers=self._headers, proxy=self._proxy) as response:
                text = (await response.read()).decode(errors="replace")
                return response.status, text, response.headers.get("Retry-After")
        except (aiohttp.ClientError, TimeoutError) as error:
            return None, f"Connection error. {str(error) or type(error).__name__}", None


def _proxy_for(url: urllib.parse.SplitResult) -> str | None:
    """Once for a rollout. aiohttp's own look-up would take a thread for every call."""
    proxies = urllib.request.getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if not proxy or urllib.request.proxy_bypass(url.netloc.rpartition("@")[2]):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"
