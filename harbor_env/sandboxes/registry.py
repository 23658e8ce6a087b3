"""Picking a backend by name."""

import logging
from importlib.util import find_spec

from harbor_env.errors import SandboxError
from harbor_env.sandboxes.backend import Backend, BackendOptions, Cluster

SANDBOX_NAMES = ("auto", "docker", "local")

logger = logging.getLogger("harbor_env")


def require_sandbox_name(name: str) -> str:
    if name not in SANDBOX_NAMES:
        raise ValueError(f"There is no sandbox named {name!r}. Choose from: {', '.join(SANDBOX_NAMES)}.")
    return name


def make_provider(name: str, options: BackendOptions, ray_address: str | None) -> Backend | Cluster:
    if ray_address is None or ray_address == "none":
        return make_backend(name, options)
    if not find_spec("ray"):
        raise ValueError("Running on Ray needs the ray extra: pip install 'harbor-env[ray]'")
    from harbor_env.sandboxes.backends.ray.scheduler import RayCluster

    return RayCluster(ray_address, require_sandbox_name(name), options)


def make_backend(name: str, options: BackendOptions) -> Backend:
    """Blocks, and raises SandboxError if the backend cannot work here."""
    if require_sandbox_name(name) == "docker" and options.stand_in_image:
        raise ValueError("The stand-in image is for the local sandbox alone.")
    if name == "auto" and not options.stand_in_image:
        return _docker_or_local(options)
    if name == "docker":
        from harbor_env.sandboxes.backends.docker import DockerBackend

        return DockerBackend(options)
    from harbor_env.sandboxes.backends.local import LocalBackend

    return LocalBackend(options)


def _docker_or_local(options: BackendOptions) -> Backend:
    try:
        backend = make_backend("docker", options)
        logger.info("Using the docker sandbox.")
    except SandboxError as no_engine:
        try:
            backend = make_backend("local", options)
        except SandboxError as error:
            raise SandboxError(f"Neither sandbox works here; see `harbor-env doctor`. {no_engine} {error}") from None
        logger.warning("No Docker engine answers. Using the local sandbox.")
    return backend
