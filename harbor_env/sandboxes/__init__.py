"""Sandboxes. A backend only prepares an image and launches the supervisor in it; `Sandbox` does the rest."""

from harbor_env.sandboxes.backend import Backend, BackendOptions, Image, SandboxSpec
from harbor_env.sandboxes.commands import Command, ExecResult
from harbor_env.sandboxes.sandbox import Sandbox

__all__ = ["Backend", "BackendOptions", "Command", "ExecResult", "Image", "Sandbox", "SandboxSpec"]
