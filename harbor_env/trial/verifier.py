"""Uploading a step's tests, running them, and reading the reward."""

from pathlib import Path

from harbor_env.errors import RewardFileNotFoundError, VerifierOutputParseError, VerifierTimeoutError
from harbor_env.sandboxes import ExecResult, Sandbox
from harbor_env.sandboxes.files import Files, in_batches
from harbor_env.scoring import parse_rewards
from harbor_env.tasks import Step
from harbor_env.tasks.files import walk
from harbor_env.tasks.variables import resolve_variables
from harbor_env.trial.environment import LOG_FOLDERS
from harbor_env.trial.guard import TESTS, VERIFIER_LOGS
from harbor_env.trial.result import StepResult
from harbor_env.trial.settings import TrialSettings

ORACLE = "/oracle"
MAX_REWARD_BYTES = 1 << 20
_OUTPUT = f"{VERIFIER_LOGS}/test-stdout.txt"
_OUTPUT_KEPT_BYTES = 8 << 10


def test_paths(step: Step) -> set[str]:
    return {f"{TESTS}/{path}" for folder in step.tests if folder.is_dir() for path, _ in walk(folder)}


async def upload_tests(sandbox: Sandbox, step: Step, settings: TrialSettings) -> None:
    files, harborignore = sandbox.files, settings.rules.reads_harborignore
    # Under Harbor these are mounts, which no agent can take away.
    await files.ensure_real_folder("/logs")
    await in_batches(files.ensure_real_folder(folder, 0o777) for folder in LOG_FOLDERS)
    if step.name is not None:  # Harbor starts each step's grading from empty folders.
        await files.reset_folder(VERIFIER_LOGS, 0o777)
        await files.reset_folder(TESTS)
    elif settings.rules.removes_old_reward_files:
        await files.remove(f"{VERIFIER_LOGS}/reward.json")
        await files.remove(f"{VERIFIER_LOGS}/reward.txt")
    for tests in step.tests:
        if tests.is_dir():
            await files.upload(tests, TESTS, harborignore=harborignore)
    if settings.upload_solution and step.solution and step.solution.is_dir():
        await files.reset_folder(ORACLE)
        await files.upload(step.solution, ORACLE, harborignore=harborignore)


async def run_tests(sandbox: Sandbox, step: Step, settings: TrialSettings, result: StepResult) -> ExecResult:
    await sandbox.files.make_executable(f"{TESTS}/test.sh")
    seconds = settings.scaled(step.verifier.timeout_sec)
    run = await sandbox.exec(
        f"({TESTS}/test.sh) > {_OUTPUT} 2>&1",  # The subshell lets bash take over a script that has no #! line.
        user=step.verifier.user,
        env=resolve_variables(step.verifier.env, settings.allow_env),
        timeout=seconds,
    )
    result.verifier_output = await sandbox.files.tail(_OUTPUT, _OUTPUT_KEPT_BYTES) + run.last_words()
    if run.timed_out:
        raise VerifierTimeoutError(f"The tests were stopped after their {seconds:g} s.")
    return run


async def read_rewards(
    sandbox: Sandbox, step: Step, settings: TrialSettings, run: ExecResult, result: StepResult
) -> None:
    reward_json = await _read_reward_file(sandbox.files, "reward.json")
    reward_txt = await _read_reward_file(sandbox.files, "reward.txt") if reward_json is None else None
    try:
        result.rewards = parse_rewards(reward_json=reward_json, reward_txt=reward_txt, rules=settings.rules)
    except RewardFileNotFoundError as error:
        hint = "".join(_script_hint(folder / "test.sh") for folder in step.tests)
        output = result.verifier_output[-500:].strip()
        raise RewardFileNotFoundError(
            f"{error} test.sh exited with status {run.exit_code}.{hint} {output}".strip()
        ) from None
    result.graded = True


async def _read_reward_file(files: Files, name: str) -> bytes | None:
    path = f"{VERIFIER_LOGS}/{name}"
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


def _script_hint(script: Path) -> str:
    flaw = script_flaw(script)
    return f" {script} {flaw}." if flaw else ""


def script_flaw(script: Path) -> str | None:
    """Why a shell would stumble over this file, if the way it was saved is the reason."""
    if not script.is_file():
        return None
    with script.open("rb") as file:
        start = file.read(1 << 16)
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "is saved as UTF-16; save it as UTF-8"
    if b"\r" in start.partition(b"\n")[0]:
        return "has CRLF line endings; save it with LF"
    if start.startswith(b"\xef\xbb\xbf"):
        return "starts with a byte-order mark, which hides its #! line; save it without one"
    return None
