"""Sandboxes. A backend gets an image and starts a container; `Sandbox` does the rest through the supervisor."""

from harbor_env.sandboxes.backend import Backend, Capabilities, Finding
from harbor_env.sandboxes.commands import Command, ExecResult
from harbor_env.sandboxes.container import Container
from harbor_env.sandboxes.sandbox import Sandbox
from harbor_env.sandboxes.spec import BackendOptions, Image, SandboxSpec

__all__ = [
    "Backend",
    "BackendOptions",
    "Capabilities",
    "Command",
    "Container",
    "ExecResult",
    "Finding",
    "Image",
    "Sandbox",
    "SandboxSpec",
]
