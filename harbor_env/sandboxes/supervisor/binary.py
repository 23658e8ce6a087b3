"""Finding the compiled supervisor for a CPU."""

import platform
from pathlib import Path

from harbor_env.errors import SandboxError, UnsupportedFeatureError

SUPERVISOR = "/.supervisor"  # its path as process 1; removed as soon as it runs


def host_architecture() -> str:
    return {"x86_64": "amd64", "aarch64": "arm64"}.get(platform.machine(), platform.machine())


def supervisor_path(architecture: str) -> Path:
    if architecture not in ("amd64", "arm64"):
        raise UnsupportedFeatureError(f"The image is for {architecture}. Only amd64 and arm64 images can run.")
    path = Path(__file__).parent / "bin" / architecture
    if not path.exists():
        raise SandboxError(f"{path} is missing. It is compiled when harbor-env is installed: run `pip install -e .`.")
    return path
