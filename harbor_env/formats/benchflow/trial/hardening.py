"""What BenchFlow does to a sandbox before its tests, and the variables it gives them. Rewards depend on both."""

import contextlib
import functools
import re
import shlex
from collections.abc import Mapping
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from harbor_env.errors import VerifierTimeoutError
from harbor_env.formats.benchflow import schema
from harbor_env.sandboxes import Sandbox
from harbor_env.tasks import Step
from harbor_env.tasks.paths import PACKAGE_INSTRUCTION

_SECONDS = 300
_SYSTEM_PATH = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"]
_DEFAULT_ENV = {
    **dict.fromkeys(("PYTHONDONTWRITEBYTECODE", "PYTHONNOUSERSITE", "PIP_NO_USER_CONFIG"), "1"),
    **dict.fromkeys(("PYTHONSTARTUP", "LD_PRELOAD", "LD_LIBRARY_PATH"), ""),
    "PYTHONPYCACHEPREFIX": "/nonexistent",
    "PIP_BREAK_SYSTEM_PACKAGES": "1",
    "PIP_USER": "0",
    "HOME": "/root",
}
_FORCED_ENV = {
    **dict.fromkeys(("COVERAGE_PROCESS_START", "DJANGO_SETTINGS_MODULE", "CELERY_CONFIG_MODULE"), ""),
    "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    "PYTHONBREAKPOINT": "0",
}
_RED_HAT_FAMILY = re.compile(r"^ID(_LIKE)?=.*\b(fedora|rhel|centos|rocky|alma)\b", re.IGNORECASE | re.MULTILINE)
# Its arguments are the workspace and in_sandbox.py's text. Any program may be missing from the image.
_CLEANUP_SCRIPT = f"""
find "$1" -name conftest.py -cnewer {PACKAGE_INSTRUCTION} -print >&3
find "$1" '(' ! -user 0 -o ! -group 0 ')' -exec chown -h 0:0 {{}} +
find /tmp /var/tmp -name '*.py' -delete
cat /etc/os-release; echo
python3 -c "$2" "$1"
"""
_FINDINGS = TypeAdapter(tuple[list[str], list[str], list[str]])


def workspace_of(sandbox: Sandbox) -> str:
    return "/root" if sandbox.workdir == "/" else sandbox.workdir


async def harden(
    sandbox: Sandbox, step: Step, config: schema.VerifierTable, task_env: Mapping[str, str], warnings: list[str]
) -> dict[str, str]:
    """Returns the variables for the tests."""
    workspace = workspace_of(sandbox)
    command = ["bash", "-c", f"exec 3>&2 2>/dev/null{_CLEANUP_SCRIPT}", "sweep", workspace, _in_sandbox_source()]
    run = await sandbox.finish(await sandbox.spawn(command, user=0, cwd="/"), _SECONDS)
    if run.timed_out:
        raise VerifierTimeoutError(f"The sandbox was not ready for the tests within {_SECONDS} s.")
    planted = run.stderr.splitlines()
    if config.hardening.cleanup_conftests and planted:
        # BenchFlow's own removal fails under GNU find, and tasks are checked against what it does.
        warnings.append(f"The agent wrote {planted[0][:200]!r}. As under BenchFlow, cleanup_conftests leaves it.")
    plugins: list[str] = []
    path: list[str] = []
    python_path: list[str] = []
    with contextlib.suppress(ValidationError):
        plugins, path, python_path = _FINDINGS.validate_json(run.stdout.rstrip().rpartition("\n")[2])
    plugins += config.pytest_plugins
    if _asks_for_ctrf(step.tests[0] / "test.sh"):
        plugins.append("ctrf")
    options = [
        "-c",
        "/dev/null",
        f"--confcutdir={step.tests_place}",
        "-p",
        "no:cacheprovider",
        f"--rootdir={workspace}",
    ]
    for name in dict.fromkeys(plugins):
        options += ["-p", name]
    defaults = dict(_DEFAULT_ENV)
    if _RED_HAT_FAMILY.search(run.stdout):
        defaults["PIP_PREFIX"] = "/usr/local"
    return {
        **defaults,
        **task_env,
        **_FORCED_ENV,
        "PATH": ":".join([*dict.fromkeys(each for each in path if each not in _SYSTEM_PATH), *_SYSTEM_PATH]),
        "PYTHONPATH": ":".join(dict.fromkeys(each for each in python_path if each not in _SYSTEM_PATH)),
        "PYTEST_ADDOPTS": shlex.join(options),
    }


@functools.cache
def _in_sandbox_source() -> str:
    return Path(__file__).with_name("in_sandbox.py").read_text()


def _asks_for_ctrf(script: Path) -> bool:
    """Such a script installs the plug-in by itself, after the others have been listed."""
    if script.is_symlink() or not script.is_file():
        return False
    with script.open("rb") as file:
        return bool(re.search(rb"^[^#\n]*(?<![\w-])--ctrf(?![^=\s])", file.read(1 << 20), re.MULTILINE))
