from harbor_env.sandboxes.backends.docker.backend import DockerBackend

__all__ = ["DockerBackend"]
