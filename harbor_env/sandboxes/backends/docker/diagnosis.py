"""What the Docker engine can do, found by asking it."""

import asyncio

from harbor_env.errors import SandboxError
from harbor_env.sandboxes.backend import Builder, Finding
from harbor_env.sandboxes.backends.docker.engine import Engine
from harbor_env.sandboxes.backends.docker.images import EngineImages
from harbor_env.sandboxes.spec import BackendOptions

_CLIENT_REMEDY = (
    "Install Docker's Compose or buildx plug-in. Until then, builds go through the bare Engine API, "
    "and each result names what may differ from Harbor's image."
)


async def diagnose_docker() -> list[Finding]:
    engine = await _engine()
    if not engine.works:
        return [engine]
    return [engine, await _builds()]


async def engine_builder(options: BackendOptions) -> Builder | None:
    """None if no engine answers."""
    try:
        images = EngineImages(await asyncio.to_thread(Engine), options)
        if not await images.can_use_buildkit():
            return "classic"
    except SandboxError:
        return None
    return "buildkit" if await images.buildkit.find_client() else "buildkit with no session"


async def _engine() -> Finding:
    try:
        engine = Engine()
        version = await engine.call("give its version", lambda api: api.version())
    except SandboxError as error:
        return Finding("docker", False, str(error).partition(" (")[0])
    return Finding("docker", True, f"engine {version['Version']} at {engine.host}")


async def _builds() -> Finding:
    subject, images = "docker: BuildKit", EngineImages(Engine(), BackendOptions())
    if not await images.can_use_buildkit():
        return Finding(subject, False, "This engine has none. Dockerfiles are rewritten for its own builder.")
    if client := await images.buildkit.find_client():
        return Finding(subject, True, f"through {client}")
    return Finding(subject, False, _CLIENT_REMEDY)
