"""Installing as users do, outside the checkout, on each of the newer Pythons."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.needs import ROOT

UV = Path(sys.executable).with_name("uv")
ROLLOUT = """
import asyncio, sys, harbor_env, harbor_starter
assert harbor_env.__file__.startswith(sys.prefix) and str(harbor_starter.TASKS).startswith(sys.prefix)
env = harbor_starter.load_environment(agent="oracle", tasks=["mend-log"], sandbox=sys.argv[1])
print(asyncio.run(env.rollout(env.dataset[0], None, ""))["reward"])
"""


def shell(*command, cwd=None):
    return subprocess.check_output(command, cwd=cwd, text=True)


def python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    return next(pyenv.glob(f"versions/{version}.*/bin/python"), version)


@pytest.fixture
def repository(tmp_path):
    """The working tree as git would commit it."""
    for name in shell("git", "ls-files", "-coz", "--exclude-standard", cwd=ROOT).split("\0")[:-1]:
        if (ROOT / name).is_file():
            (tmp_path / "repository" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tmp_path / "repository" / name)
    for step in (
        ["init", "-q"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@invalid", "commit", "-qm."],
    ):
        shell("git", *step, cwd=tmp_path / "repository")
    return tmp_path / "repository"


@pytest.mark.parametrize(("source", "version"), [("wheel", "3.12"), ("git", "3.13")])
def test_an_install_runs_a_rollout(source, version, repository, any_sandbox, tmp_path):
    if source == "wheel":
        for project in (repository, repository / "environments/harbor_starter"):
            shell(UV, "build", "--quiet", "--out-dir", tmp_path / "dist", project)
        packages = list(tmp_path.glob("dist/*.whl"))
    else:
        url = f"git+{repository.as_uri()}"
        packages = [f"harbor-env @ {url}", f"harbor-starter @ {url}#subdirectory=environments/harbor_starter"]
    shell(UV, "venv", "--quiet", "--python", python(version), tmp_path / "venv")
    shell(UV, "pip", "install", "--quiet", "--python", tmp_path / "venv", "-c", ROOT / "constraints.txt", *packages)
    assert shell(tmp_path / "venv/bin/python", "-c", ROLLOUT, any_sandbox, cwd=tmp_path) == "1.0\n"
    assert "run" in shell(tmp_path / "venv/bin/harbor-env", "--help")
