"""The caller's client as a gateway Model."""

import copy
from collections.abc import Mapping
from typing import Any

import verifiers as vf
from openai import AsyncOpenAI
from verifiers.clients import OpenAIChatCompletionsClient, OpenAIChatCompletionsTokenClient

from harbor_env.adapters.verifiers.messages import Completion, to_messages, to_tools
from harbor_env.config.trial import TrialConfig
from harbor_env.errors import ApiError, ContextWindowExceededError, EmptyAnswerError
from harbor_env.gateway import Json, Model
from harbor_env.models.completions import require_finished
from harbor_env.models.connection import context_length_of, merge_headers, session_headers
from harbor_env.models.failures import from_sdk_error
from harbor_env.models.opening import open_model
from harbor_env.models.sampling import apply_sampling_args, flatten, require_one_choice, send_fitted
from harbor_env.models.sdk import SdkConnection, connect_through, with_own_connections
from harbor_env.models.tokens.model import preload_chat_format


def as_verifiers_client(client: object) -> Any:
    """Wrap an AsyncOpenAI or None in a client that verifiers accepts."""
    if isinstance(client, vf.Client | vf.ClientConfig):
        return client
    if isinstance(client, AsyncOpenAI):
        return OpenAIChatCompletionsClient(client)
    if client is None:
        return NoClient(None)
    raise TypeError(f"client must be an openai.AsyncOpenAI or a verifiers client, not {type(client).__name__}.")


class NoClient(OpenAIChatCompletionsClient):
    """Stands in for None, which is enough for an agent that calls no model."""


async def make_model(state: vf.State, config: TrialConfig) -> Model:
    """The Model that answers this rollout's calls through the caller's client."""
    client, sampling_args = state["client"], dict(state["sampling_args"])
    if isinstance(client, NoClient):
        raise TypeError("client is None, but this agent calls a model.")
    require_one_choice(sampling_args)
    if config.tokenizer:
        if not isinstance(getattr(client, "client", None), AsyncOpenAI):
            raise TypeError(f"With a tokenizer the client must be one for OpenAI's API, not {type(client).__name__}.")
        await preload_chat_format(config.tokenizer, sampling_args)
    elif type(client) is not OpenAIChatCompletionsClient:
        return VerifiersModel(state)
    # verifiers' own path would drop fields of the agent's messages, and raise on an empty completion.
    header_keys = client.config.extra_headers_from_state if client.config else {}
    headers = {header: str(state[key]) for header, key in header_keys.items() if state.get(key) is not None}
    if client.config and sampling_args.get("max_tokens") is not None:  # as verifiers renames it
        sampling_args["max_completion_tokens"] = sampling_args.pop("max_tokens")
    connection = connect_through(client.client, merge_headers(headers, sampling_args.get("extra_headers") or {}))
    return open_model(
        connection, state["model"], sampling_args, tokenizer=config.tokenizer, context_length=config.context_length
    )


class VerifiersModel:
    """Any other verifiers client, such as one that renders tokens itself."""

    def __init__(self, state: vf.State) -> None:
        self.name: str = state["model"]
        self._state = state
        self._callers_client = state["client"]
        self._client = copy.copy(self._callers_client)
        self._client.raise_from_native_response = self._check_answer
        self._sdk = getattr(self._client, "_client", None)
        self.server = str(getattr(self._sdk, "base_url", id(self._callers_client)))
        self.sampling_args: Mapping[str, Any] = flatten(state["sampling_args"])
        if isinstance(self._client, OpenAIChatCompletionsTokenClient):
            self.sampling_args = {**self.sampling_args, "return_token_ids": True}
        own_sdk, self._close_connections = with_own_connections(self._sdk, session_headers())
        if own_sdk is self._sdk:  # A client with no SDK may keep counts of its own, so it is not called as a copy.
            self._client = self._callers_client
        else:
            self._client._client = own_sdk

    async def complete(self, request: Json, token_limit: int | None = None) -> Json:
        callers_args = flatten(self._state["sampling_args"] | {"extra_body": None})
        return await send_fitted(self._send, apply_sampling_args(request, callers_args, token_limit))

    async def context_length(self) -> int | None:
        if not isinstance(self._sdk, AsyncOpenAI):
            return None
        connection = SdkConnection(self._sdk, {})
        try:
            return await context_length_of(connection, self.name)
        finally:
            await connection.close()

    async def close(self) -> None:
        await self._close_connections()

    async def _send(self, body: Json) -> Json:
        sampling_args = {key: value for key, value in body.items() if key not in ("model", "messages", "tools")}
        for key in ("extra_body", "extra_headers"):
            if self._state["sampling_args"].get(key):
                sampling_args[key] = self._state["sampling_args"][key]
        messages, tools = to_messages(body["messages"]), to_tools(body.get("tools"))
        try:
            response = await self._client.get_response(messages, self.name, sampling_args, tools, state=self._state)
        except vf.OverlongPromptError as error:
            raise ContextWindowExceededError("The prompt exceeds the model's context length.", 400) from error
        except vf.EmptyModelResponseError as error:
            raise EmptyAnswerError(f"The model's answer was empty: {error}", 400) from error
        except Exception as error:
            cause = error.__cause__ if isinstance(error, vf.ModelError) and error.__cause__ else error
            if isinstance(cause, ApiError):
                raise cause from None
            raise from_sdk_error(cause, getattr(self._sdk, "api_key", None)) from None
        return Completion.of(response)

    async def _check_answer(self, native: Any) -> None:
        """In place of verifiers' own check, which lets an aborted answer pass and refuses an empty one."""
        if isinstance(native, dict):
            has_answer, finish_reason = True, native.get("finish_reason")
        elif hasattr(native, "choices"):
            has_answer = bool(native.choices)
            finish_reason = native.choices[0].finish_reason if has_answer else None
        else:
            has_answer, finish_reason = native is not None, None
        if not has_answer:
            raise ApiError("The model server's answer has no choices.")
        require_finished(finish_reason)
        try:
            await self._callers_client.raise_from_native_response(native)
        except vf.EmptyModelResponseError:
            return  # The policy sampled it, and is to be trained on it.
