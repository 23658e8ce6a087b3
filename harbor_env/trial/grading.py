"""Grading one step, in the agent's sandbox under the guard, or in a sandbox of the verifier's own."""

import contextlib
import tempfile
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from harbor_env.errors import SandboxError, TamperingError
from harbor_env.sandboxes import Backend, Image, Sandbox
from harbor_env.sandboxes.download import Download
from harbor_env.tasks import Step, Task
from harbor_env.tasks.places import ARTIFACTS, VERIFIER_LOGS
from harbor_env.trial import artifacts
from harbor_env.trial.environment import Environment
from harbor_env.trial.guard import Guard
from harbor_env.trial.layout import brings_its_tests, phase_network, verifier_environment
from harbor_env.trial.logs import Logs
from harbor_env.trial.obstacles import blaming_obstacles_on
from harbor_env.trial.result import StepResult, TrialResult
from harbor_env.trial.settings import TrialSettings
from harbor_env.trial.verifier import Verifier, require_disk_space


class Grader:
    def __init__(
        self,
        task: Task,
        backend: Backend,
        settings: TrialSettings,
        logs: Logs,
        result: TrialResult,
        make_verifier: Callable[[Sandbox, Step], Verifier],
    ) -> None:
        self._make_verifier = make_verifier
        self._task = task
        self._backend = backend
        self._settings = settings
        self._logs = logs
        self._result = result
        self._separate: dict[str | None, tuple[Environment, Image]] = {}
        self._guard: Guard | None = None

    async def get_images(self) -> None:
        """Before the agent starts, so that its work is not lost to a verifier that does not build."""
        for step in self._task.steps:
            if step.verifier.is_separate and self._settings.verify:
                environment = verifier_environment(self._task, step, self._settings)
                image = await environment.get_image(self._backend, environment.image_reference())
                self._separate[step.name] = environment, image

    async def before_agent(self, sandbox: Sandbox, step: Step) -> None:
        guarded = self._settings.guard and self._settings.verify and not step.verifier.is_separate
        self._guard = (self._guard or Guard(sandbox, step.tests_place, self._result.tampering)) if guarded else None
        if self._guard:
            await self._guard.remember()

    async def grade(self, sandbox: Sandbox, step: Step, record: StepResult) -> None:
        await require_disk_space(sandbox)
        self._result.warnings += await artifacts.run_hooks(
            sandbox, step.verifier.collect, self._settings.timeout_multiplier
        )
        with contextlib.ExitStack() as cleanup:
            collected = []
            if step.name in self._separate or (self._logs.trial_dir and step.artifacts):
                download, staging = (
                    Download(keep_links=True),
                    Path(cleanup.enter_context(tempfile.TemporaryDirectory())),
                )
                collected = await artifacts.collect(sandbox, step, staging, download)
                self._logs.left_out += download.left_out
                self._logs.save_artifacts(record, collected)
            else:
                await self._logs.save_folder(sandbox, ARTIFACTS, record)
            if step.name in self._separate:
                if step is self._task.steps[-1] and self._settings.preserve == "never":
                    await stop_sandbox(sandbox, self._result)
                await self._grade_apart(step, record, collected)
            elif self._settings.verify:
                await self._grade_in_place(sandbox, step, record)

    async def _grade_in_place(self, sandbox: Sandbox, step: Step, record: StepResult) -> None:
        verifier, guard = self._make_verifier(sandbox, step), self._guard
        try:
            watch = await guard.restore(step) if guard else None
            with blaming_obstacles_on("agent"):
                await verifier.upload()
            if guard and watch:
                await watch.before_tests(partial(guard.first_surprise, step, verifier.uploaded()))
            with phase_network(sandbox, step.verifier, self._task.config.environment):
                await self._run(verifier, sandbox, record, (lambda: watch.after_tests(step.tests)) if watch else None)
            if step is self._task.steps[-1]:
                await verifier.finish()
        except TamperingError as error:
            self._result.tampering.append(str(error))
            raise

    async def _grade_apart(self, step: Step, record: StepResult, collected: list[artifacts.Collected]) -> None:
        environment, image = self._separate[step.name]
        sandbox = await environment.launch(self._backend, image)
        try:
            self._result.note_unenforced(sandbox.machine.unenforced)
            await environment.prepare(sandbox)
            with blaming_obstacles_on("agent"):
                await artifacts.deliver(sandbox, collected)
            verifier = self._make_verifier(sandbox, step)
            if not brings_its_tests(environment, step):
                await verifier.upload()
            with phase_network(sandbox, step.verifier, environment.config):
                await self._run(verifier, sandbox, record)
        finally:
            await stop_sandbox(sandbox, self._result)

    async def _run(
        self,
        verifier: Verifier,
        sandbox: Sandbox,
        record: StepResult,
        vouch: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        try:
            await verifier.run()
            try:
                rewards = await verifier.read_rewards()
            finally:  # A forged file that does not parse must not get the rollout dropped.
                if vouch:
                    await vouch()
            record.rewards, record.graded = rewards, True
        finally:
            record.verifier_output = verifier.output
            if verifier.ran_out_of_memory:
                self._result.warnings.append("A process was killed for lack of memory while the tests ran.")
            if sandbox.machine.link.failure is None:
                await self._logs.save_folder(sandbox, VERIFIER_LOGS, record)
            for name, text in verifier.texts_to_save.items():
                self._logs.save_text(record, name, text)


async def stop_sandbox(sandbox: Sandbox, result: TrialResult) -> None:
    """A failure to clear up changes no reward."""
    try:
        await sandbox.stop()
    except SandboxError as error:
        result.teardown_failure = f"The sandbox was not removed: {error}"
        result.warnings.append(result.teardown_failure)
