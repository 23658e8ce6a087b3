"""The agent's model calls: API requests in, recorded turns out."""

from harbor_env.gateway.session import Limits, Session
from harbor_env.gateway.turns import Turn
from harbor_env.models.chat import Json, Model

__all__ = ["Json", "Limits", "Model", "Session", "Turn"]
