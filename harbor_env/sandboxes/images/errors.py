"""Whose fault a failed build is."""

import re

from harbor_env.errors import SandboxBuildFailedError, SandboxError
from harbor_env.sandboxes.images.context import BuildContext

_STEP_FAILED = re.compile(r"exit code: \d+$|returned a non-zero code|exit status \d+$")
_NOT_THE_TASKS_FAULT = re.compile(
    r"toomanyrequests|too many requests|(get|head) \"?https?://|failed to do request|failed to authorize"
    r"|error getting credentials|no active session|error reading from server|error during connect|cannot connect to"
    r"|connection re(set|fused)|code = (unavailable|canceled|deadlineexceeded)|context canceled|transport is closing"
    r"|input/output error|read-only file system|cannot allocate memory|too many open files|[:\"] (unexpected )?eof$",
    re.IGNORECASE,
)


def build_error(context: BuildContext, reason: str, output: str) -> SandboxError | SandboxBuildFailedError:
    """Whose fault it was is read from the builder's own `reason`, unless a step ran out of disk."""
    message = f"{context.dockerfile_path} did not build: {reason[:3000]}\n{output[-3000:]}".strip()
    if "no space left on device" in f"{reason} {output[-3000:]}".lower():
        return SandboxError(message)
    if _NOT_THE_TASKS_FAULT.search(reason) and not _STEP_FAILED.search(reason):
        return SandboxError(message)
    return SandboxBuildFailedError(message)
