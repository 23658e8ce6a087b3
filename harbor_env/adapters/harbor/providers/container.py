"""A provider's sandbox as a Container.

A provider reports its own failure as it does a command's, and runs each command through a shell that the agent can
break. So nothing that it says decides a fault. A call is made again until it is answered, and if it never is, another
sandbox shows whether the provider works.
"""

import asyncio
import itertools
import re
import shlex
import time
import uuid
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

from harbor_env.adapters.harbor.providers.loop import on_providers_loop, without_exit
from harbor_env.adapters.harbor.providers.rental import Rental
from harbor_env.errors import SandboxError
from harbor_env.sandboxes import Container, ExecResult
from harbor_env.sandboxes.machine import Ending

PATIENCE_SEC = 15.0  # with a sandbox that gives no answer
_LONGEST_CALL_SEC = 50  # Waiting for output takes up to 20.
_LONGEST_PROGRAM_SEC = 25
_FIRST_PAUSE_SEC, _LONGEST_PAUSE_SEC = 0.2, 2.0
_CANNOT_RUN = 126
_ANSWER = re.compile(r"<answer>\r?\n(.*)</answer>", re.DOTALL)
_STATUS = re.compile(r"(.*?)\r?\n<status:(\d+)>\s*", re.DOTALL)


class ProviderContainer(Container):
    """Runs each program exactly once, however often the provider has to be asked."""

    def __init__(
        self,
        rental: Rental,
        root: str | None,
        find_outage: Callable[["ProviderContainer"], Awaitable[str | None]],
    ) -> None:
        """`root` is the user to ask for. `find_outage` says what is wrong with the provider, if anything is."""
        self.id = rental.name
        self.is_in_use = True
        self._rental, self._root, self._find_outage = rental, root, find_outage
        self._files = (f"/dev/.harbor-env-{uuid.uuid4().hex[:8]}.{number}" for number in itertools.count())
        self._spent_files: list[str] = []
        self._inquiry: asyncio.Future[str | None] | None = None
        self._verdict: ExecResult | SandboxError | None = None  # once the sandbox is given up

    async def exec(self, arguments: Sequence[str]) -> ExecResult:
        return await on_providers_loop(self._run(f"{shlex.join(arguments)}; status=$?"))

    async def exec_together(self, quiet: Sequence[str], arguments: Sequence[str]) -> ExecResult:
        both = f"{shlex.join(quiet)} >|/dev/null & {shlex.join(arguments)}; status=$?; wait $! || status=$?"
        return await on_providers_loop(self._run(both))

    async def upload(self, source: Path, target: str) -> None:
        await self._copy(lambda: self._rental.environment.upload_file(source, target))

    async def download(self, source: str, target: Path) -> None:
        await self._copy(lambda: self._rental.environment.download_file(source, target))

    async def stop(self) -> None:
        self.is_in_use = False
        try:
            await self._rental.stop()
        finally:
            await on_providers_loop(self._drop_inquiry())

    async def ending(self) -> Ending:
        """Whose doing it was that the line to the supervisor broke."""
        try:
            await self.exec([":"])
        except SandboxError:
            return "outside"
        return "inside"

    async def answers(self) -> bool:
        """One try. Call this on the providers' loop."""
        answer, _ = await self._call("echo '<answer>'; echo '</answer>'")
        return answer is not None

    async def _copy(self, copy: Callable[[], Awaitable[None]]) -> None:
        async def in_time() -> None:
            await asyncio.wait_for(without_exit(copy()), _LONGEST_CALL_SEC)

        try:
            await on_providers_loop(in_time())
        except Exception as error:
            raise SandboxError(f"A copy to or from {self.id} failed: {self._rental.describe(error)}") from None

    async def _run(self, commands: str) -> ExecResult:
        file = next(self._files)
        spent, self._spent_files = self._spent_files, []
        script = _once(commands, file, spent)
        failing_since = running_since = None
        has_asked_why = False
        for tries in itertools.count():
            if self._verdict:
                break
            began = time.monotonic()
            answer, complaint = await self._call(script)
            if answer is not None:
                self._inquiry, failing_since, has_asked_why = None, None, False
                ended = _STATUS.fullmatch(answer)
                if ended:
                    if not tries:  # Otherwise an earlier try may yet arrive, and must find the file.
                        self._spent_files.append(file)
                    return ExecResult(int(ended[2]), ended[1], "")
                running_since = running_since or began
                if began - running_since > _LONGEST_PROGRAM_SEC:
                    return ExecResult(_CANNOT_RUN, "", "The shell was killed, or /dev is full.")
            elif has_asked_why:
                # Harbor's interface cannot tell this from the provider's losing just this one sandbox.
                reason = f"The sandbox no longer answers, though others at the provider do: {complaint}"
                self._verdict = ExecResult(_CANNOT_RUN, "", reason)
            else:
                failing_since = failing_since or began
                if time.monotonic() - failing_since > PATIENCE_SEC:
                    await self._inquire(complaint)
                    has_asked_why = True  # One more try, since an outage may have ended meanwhile.
            await asyncio.sleep(min(_FIRST_PAUSE_SEC * (1 + tries), _LONGEST_PAUSE_SEC))
        if isinstance(self._verdict, ExecResult):
            return self._verdict
        raise SandboxError(str(self._verdict))

    async def _inquire(self, complaint: str) -> None:
        self._inquiry = self._inquiry or asyncio.ensure_future(self._find_outage(self))
        outage = await asyncio.shield(self._inquiry)
        if outage:
            self._verdict = SandboxError(f"{complaint} No other sandbox can be had either. {outage}")

    async def _drop_inquiry(self) -> None:
        if self._inquiry:
            self._inquiry.cancel()
            await asyncio.wait([self._inquiry])

    async def _call(self, script: str) -> tuple[str | None, str]:
        """What the script answered, or else what the provider said."""
        try:
            call = self._rental.environment.exec(script, cwd="/", user=self._root)
            result = await asyncio.wait_for(without_exit(call), _LONGEST_CALL_SEC)
        except Exception as error:
            return None, self._rental.describe(error)[-300:]
        answer = _ANSWER.search(result.stdout or "")
        if answer:
            return answer[1], ""
        said = f"{result.stdout or ''} {result.stderr or ''}".strip() or f"Status {result.return_code}."
        return None, self._rental.describe(said)[-300:]


def _once(commands: str, file: str, spent: Sequence[str]) -> str:
    """A script that runs the commands only if it is the one to create `file`, and then prints what that holds.

    It needs no program but the shell, and outlives a stray `pkill bash`.
    """
    lines = [
        "trap '' HUP INT QUIT TERM USR1 USR2",
        "umask 077",
        "set -C",
        f'({commands}; echo; echo "<status:$status>") >{file} 2>&1',
        "echo '<answer>'",
        f"while IFS= read -r line; do printf '%s\\n' \"$line\"; done <{file}",
        "echo '</answer>'",
    ]
    if spent:
        lines.insert(1, f"/bin/rm -f {' '.join(spent)}")
    return "; ".join(lines)
