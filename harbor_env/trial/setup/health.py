"""Healthchecks: the task's, and the image's own, which Harbor waits for through `compose up --wait`."""

import asyncio
import shlex
import time

from harbor_env.errors import HealthcheckError
from harbor_env.sandboxes import Sandbox
from harbor_env.tasks.config import Healthcheck, User

_DOCKER_DEFAULTS_NS = {"Interval": 30e9, "Timeout": 30e9, "StartPeriod": 0}


async def wait_until_healthy(sandbox: Sandbox, check: Healthcheck, user: User = None) -> None:
    grace_ends = time.monotonic() + check.start_period_sec
    failures = 0
    while True:
        in_grace = time.monotonic() < grace_ends
        result = await sandbox.exec(check.command, user=user, timeout=check.timeout_sec or None)
        if result.exit_code == 0:
            return
        if not in_grace:
            failures += 1
        if not in_grace and failures >= check.retries:
            ending = "timed out" if result.timed_out else f"exited with status {result.exit_code}"
            raise HealthcheckError(f"The healthcheck `{check.command}` {ending}. {result.last_words()}".strip())
        await asyncio.sleep(check.start_interval_sec if in_grace else check.interval_sec)


async def wait_for_image_health(sandbox: Sandbox) -> None:
    kind, *words = sandbox.image.healthcheck.get("Test") or ["NONE"]
    if kind == "NONE":
        return
    interval, timeout, start_period = (
        (sandbox.image.healthcheck.get(key) or default) / 1e9 for key, default in _DOCKER_DEFAULTS_NS.items()
    )
    # As patient as Docker, but asking more often.
    check = Healthcheck(
        command=words[0] if kind == "CMD-SHELL" else shlex.join(words),
        timeout_sec=timeout,
        start_period_sec=start_period + interval * (sandbox.image.healthcheck.get("Retries") or 3),
        start_interval_sec=min(interval, 0.25),
        retries=1,
    )
    await wait_until_healthy(sandbox, check)
