"""The APIs that agents speak. Each is translated to and from chat completions, which is what the trainer serves."""

from harbor_env.gateway.dialects.anthropic import Messages
from harbor_env.gateway.dialects.chat import ChatCompletions
from harbor_env.gateway.dialects.dialect import CallHistory, Dialect
from harbor_env.gateway.dialects.responses import Responses

__all__ = ["CallHistory", "ChatCompletions", "Dialect", "Messages", "Responses"]
