"""Picking a backend by name."""

from harbor_env.sandboxes.backend import Backend, BackendOptions

SANDBOX_NAMES = ("auto", "docker")


def require_sandbox_name(name: str) -> str:
    if name not in SANDBOX_NAMES:
        raise ValueError(f"There is no sandbox named {name!r}. Choose from: {', '.join(SANDBOX_NAMES)}.")
    return name


def make_backend(name: str, options: BackendOptions) -> Backend:
    """Blocks, and raises SandboxError if the backend cannot work here."""
    require_sandbox_name(name)
    from harbor_env.sandboxes.docker import DockerBackend

    return DockerBackend(options)
