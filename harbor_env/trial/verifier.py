"""Uploading a step's tests, running them, and reading the reward."""

import contextlib
import functools
import stat
from pathlib import Path
from typing import NamedTuple

from harbor_env.errors import (
    DiskFullError,
    RewardFileNotFoundError,
    VerifierError,
    VerifierFailedError,
    VerifierOutOfMemoryError,
    VerifierOutputParseError,
    VerifierTimeoutError,
)
from harbor_env.sandboxes import Sandbox
from harbor_env.sandboxes.files import Files, in_batches
from harbor_env.scoring import Rewards, parse_rewards
from harbor_env.tasks import Step
from harbor_env.tasks.files import walk
from harbor_env.tasks.places import LOG_FOLDERS, ORACLE, REWARD_FILES, REWARD_JSON, REWARD_TXT, TESTS, VERIFIER_LOGS
from harbor_env.tasks.scripts import mentions, script_flaw
from harbor_env.tasks.variables import resolve_variables
from harbor_env.trial.settings import TrialSettings

MAX_REWARD_BYTES = 1 << 20
# The subshell lets bash take over a script that has no #! line.
_AS_HARBOR = f"({TESTS}/test.sh) > {{}} 2>&1", [f"{VERIFIER_LOGS}/test-stdout.txt"]
_STRICTLY = f"bash {TESTS}/test.sh > {{}} 2> {{}}", [f"{VERIFIER_LOGS}/stdout.txt", f"{VERIFIER_LOGS}/stderr.txt"]
_OUTPUT_KEPT_BYTES = 8 << 10
_LEAST_FREE_BYTES = 1 << 20


class Launch(NamedTuple):
    command: str
    outputs: list[str]  # the files that it sends its output to
    env: dict[str, str]
    cwd: str | None = None


class Verifier:
    def __init__(self, sandbox: Sandbox, step: Step, settings: TrialSettings) -> None:
        self.output = ""
        self.ran_out_of_memory = False
        self.texts_to_save: dict[str, str] = {}  # with the logs, by their paths below /logs
        self._name = "test.sh"
        self._sandbox = sandbox
        self._files = sandbox.files
        self._step = step
        self._settings = settings
        self._exit_code: int | None = None

    async def upload(self) -> None:
        files, step, rules = self._files, self._step, self._settings.rules
        await self._restore_log_folders()
        if step.name is not None:  # Harbor starts each step's grading from empty folders.
            await in_batches([files.reset_folder(VERIFIER_LOGS, 0o777), files.reset_folder(TESTS)])
        elif rules.removes_old_reward_files:
            await in_batches(map(files.remove, REWARD_FILES))
        await self._upload_tests()

    async def _restore_log_folders(self) -> None:
        """Under Harbor these are mounts, which no agent can take away."""
        await self._files.ensure_real_folder("/logs")
        await in_batches(self._files.ensure_real_folder(folder, 0o777) for folder in LOG_FOLDERS)

    async def _upload_tests(self) -> None:
        for tests in filter(Path.is_dir, self._step.tests):
            await self._files.upload(
                tests, self._step.tests_place, harborignore=self._settings.rules.reads_harborignore
            )
        if not self._holds_solution_back:
            await self._upload_solution()

    def uploaded(self) -> dict[str, Path]:
        """The source of each file and link that `upload` put among the tests."""
        return {
            f"{self._step.tests_place}/{path}": folder / path
            for folder in filter(Path.is_dir, self._step.tests)
            for path, status in walk(folder, harborignore=self._settings.rules.reads_harborignore)
            if not stat.S_ISDIR(status.st_mode)
        }

    async def finish(self) -> None:
        if self._holds_solution_back:
            with contextlib.suppress(OSError):
                await self._upload_solution()

    @functools.cached_property
    def _holds_solution_back(self) -> bool:
        """Under Harbor no solution is there while the tests run, for the agent's code or links to draw on."""
        return self._settings.guard and not mentions(self._step.tests, ORACLE)

    async def _upload_solution(self) -> None:
        if self._step.solution and self._step.solution.is_dir():
            await self._files.reset_folder(ORACLE)
            await self._files.upload(self._step.solution, ORACLE, harborignore=self._settings.rules.reads_harborignore)

    async def run(self) -> None:
        sandbox, config = self._sandbox, self._step.verifier
        command, outputs, env, cwd = await self._prepare_launch()
        seconds, kills = self._settings.time_for_tests(config), await sandbox.out_of_memory_kills()
        run = await sandbox.exec(command, user=config.user, env=env, cwd=cwd, timeout=seconds)
        self._exit_code = run.exit_code
        self.output = "".join([await self._files.tail(path, _OUTPUT_KEPT_BYTES) for path in outputs]) + run.last_words()
        self.ran_out_of_memory = await sandbox.out_of_memory_kills() > kills
        await require_disk_space(sandbox)
        if run.timed_out:
            raise VerifierTimeoutError(f"The tests were stopped after their {seconds:g} s.")
        if self._settings.rules.strict_scripts and run.exit_code:
            kind = VerifierOutOfMemoryError if self.ran_out_of_memory else VerifierFailedError
            raise kind(f"test.sh exited with status {run.exit_code}.{self._hint()} {self.output[-500:]}".strip())

    async def _prepare_launch(self) -> Launch:
        with contextlib.suppress(FileNotFoundError):  # The shell's own complaint will say so.
            await self._files.make_executable(f"{TESTS}/test.sh")
        command, outputs = _STRICTLY if self._settings.rules.strict_scripts else _AS_HARBOR
        return Launch(
            command.format(*outputs), outputs, resolve_variables(self._step.verifier.env, self._settings.allow_env)
        )

    def _hint(self) -> str:
        scripts = (folder / "test.sh" for folder in self._step.tests)
        return "".join(f" {script} {flaw}." for script in scripts if (flaw := script_flaw(script)))

    async def read_rewards(self) -> Rewards | None:
        try:
            return await self._parse_rewards()
        except VerifierError as error:
            if self.ran_out_of_memory:
                raise VerifierOutOfMemoryError(f"The tests ran out of memory. {error}") from None
            if not isinstance(error, RewardFileNotFoundError):
                raise
            ending = f"{self._name} exited with status {self._exit_code}.{self._hint()} {self.output[-500:].strip()}"
            raise RewardFileNotFoundError(f"{error} {ending}".strip()) from None

    async def _parse_rewards(self) -> Rewards | None:
        rules = self._settings.rules
        reward_json = await read_reward_file(self._files, REWARD_JSON) if rules.reads_reward_json else None
        reward_txt = await read_reward_file(self._files, REWARD_TXT) if reward_json is None else None
        return parse_rewards(reward_json=reward_json, reward_txt=reward_txt, rules=rules)


async def require_disk_space(sandbox: Sandbox) -> None:
    """On a full disk honest work fails its tests, and would be trained on as a 0."""
    if await sandbox.files.free_space("/") < _LEAST_FREE_BYTES:
        raise DiskFullError("The disk under the sandbox is full.")


async def read_reward_file(files: Files, path: str) -> bytes | None:
    entry = await files.status(path)
    # Harbor reads the file from the host's side of a mount, where a link that leaves the folder leads nowhere.
    if entry is None or entry.link_target.startswith(("/", "..")):
        return None
    try:
        return await files.read(path, MAX_REWARD_BYTES)
    except FileNotFoundError:
        return None
    except OSError as error:
        cause = error if entry.is_file else "it is not a regular file"
        raise VerifierOutputParseError(f"Failed to parse reward file {path}: {cause}.") from None
