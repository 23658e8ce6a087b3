import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BASE_ARCHIVE = ROOT / ".test-cache" / "base-image.tar"
BASE_IMAGE = "harbor-env-base:local"


def require(present, what):
    """Outside CI a missing part skips the test. In CI it fails."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def peer_program(peer, name="python"):
    path = ROOT / ".venv-peers" / peer / "bin" / name
    require(path.exists(), f"{peer}: run scripts/install-peers")
    return path
