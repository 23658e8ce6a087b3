"""The caller's client as a gateway Model."""

import copy
from typing import Any

import verifiers as vf
from openai import AsyncOpenAI
from verifiers.clients import OpenAIChatCompletionsClient

from harbor_env.adapters.verifiers.messages import Completion, to_messages, to_tools
from harbor_env.errors import BadRequestError, ContextWindowExceededError
from harbor_env.gateway import Json, Model
from harbor_env.models.chat import apply_sampling_args, as_api_error, require_one_choice
from harbor_env.models.sdk import OpenAIModel, with_own_connections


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


def make_model(state: vf.State) -> Model:
    """The Model that answers this rollout's calls through the caller's client."""
    client, sampling_args = state["client"], state["sampling_args"]
    if isinstance(client, NoClient):
        raise TypeError("client is None, but this agent calls a model.")
    require_one_choice(sampling_args)
    if type(client) is not OpenAIChatCompletionsClient:
        return VerifiersModel(state)
    # verifiers' own path would drop fields of the agent's messages, and raise on an empty completion.
    header_keys = client.config.extra_headers_from_state if client.config else {}
    headers = {header: str(state[key]) for header, key in header_keys.items() if state.get(key) is not None}
    sampling_args = dict(sampling_args)
    if client.config and sampling_args.get("max_tokens") is not None:  # as verifiers renames it
        sampling_args["max_completion_tokens"] = sampling_args.pop("max_tokens")
    return OpenAIModel(client.client, state["model"], sampling_args, headers)


class VerifiersModel:
    """Any other verifiers client, such as one that renders tokens itself."""

    def __init__(self, state: vf.State) -> None:
        self.name: str = state["model"]
        self._state = state
        self._client = state["client"]
        sdk, self._close_connections = with_own_connections(getattr(self._client, "_client", None))
        self._api_key = getattr(sdk, "api_key", None)
        if sdk is not getattr(self._client, "_client", None):
            self._client = copy.copy(self._client)
            self._client._client = sdk

    async def close(self) -> None:
        await self._close_connections()

    async def complete(self, request: Json) -> Json:
        trainer_args = dict(self._state["sampling_args"])
        extra_body = trainer_args.pop("extra_body", None)
        agent_args = {key: value for key, value in request.items() if key not in ("model", "messages", "tools")}
        sampling_args = apply_sampling_args(agent_args, trainer_args)
        if extra_body:
            sampling_args["extra_body"] = extra_body
        messages, tools = to_messages(request["messages"]), to_tools(request.get("tools"))
        try:
            response = await self._client.get_response(messages, self.name, sampling_args, tools, state=self._state)
        except vf.OverlongPromptError as error:
            raise ContextWindowExceededError("The prompt exceeds the model's context length.", 400) from error
        except vf.EmptyModelResponseError as error:
            raise BadRequestError(f"The model's answer was empty: {error}", 400) from error
        except Exception as error:
            cause = error.__cause__ if isinstance(error, vf.ModelError) and error.__cause__ else error
            raise as_api_error(cause, self._api_key) from None
        return Completion.of(response)
