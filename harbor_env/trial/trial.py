"""One attempt at one task. `run` reads top to bottom; HarborEnv makes the same calls with its hooks between."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Self

from harbor_env.agents import Agent, Workspace
from harbor_env.errors import SandboxError, TrialError, UnusableRewardError
from harbor_env.gateway import Session
from harbor_env.sandboxes import Backend, Sandbox
from harbor_env.sandboxes.download import Download
from harbor_env.scoring import combine_steps, training_reward
from harbor_env.scoring.metrics import meets_minimum
from harbor_env.tasks import Step, Task
from harbor_env.tasks.variables import resolve_variables
from harbor_env.trial import environment, verifier
from harbor_env.trial.acting import model_access, run_agent
from harbor_env.trial.guard import TESTS, VERIFIER_LOGS, Guard
from harbor_env.trial.install import with_agent_installed
from harbor_env.trial.logs import save_logs
from harbor_env.trial.result import Fault, Phase, Span, StepResult, TrialResult
from harbor_env.trial.settings import TrialSettings
from harbor_env.trial.support import check_runnable

EnvHook = Callable[[dict[str, str]], Awaitable[dict[str, str]]]


class Trial:
    """As a context manager it turns any error into the result's fault, and always stops the sandbox."""

    sandbox: Sandbox

    def __init__(
        self,
        task: Task,
        agent: Agent,
        backend: Backend,
        settings: TrialSettings,
        session: Session | None = None,
        logs_dir: Path | None = None,
    ) -> None:
        self.task = task
        self.result = TrialResult(task.name, settings.rules.name, backend.name)
        self._agent = agent
        self._backend = backend
        self._settings = settings
        self._session = session if agent.uses_model else None
        self._logs_dir = logs_dir
        self._download = Download()
        self._phase: Phase = "task"
        self._ungraded: Step | None = None

    async def run(self) -> TrialResult:
        async with self:
            await self.start(environment.image_reference(self.task, self._settings))
            await self.act()
            await self.grade()
        return self.result

    async def start(self, reference: str | None) -> None:
        """Start in the image of that name, or with None in that of the task's Dockerfile."""
        check_runnable(self.task, self._agent, self._settings)
        with self.timed("environment_setup"):
            image = await environment.get_image(self._backend, self.task, self._settings, reference)
        if self._agent.install:
            with self.timed("agent_setup"):
                image = await with_agent_installed(self._backend, image, self._agent.install, self._settings)
        with self.timed("environment_setup"):
            self.sandbox = await environment.launch(self._backend, self.task, self._settings, image)
            self.result.image = self.sandbox.image.name
            if image.is_stand_in:
                self.result.warnings.append(
                    "This ran on the stand-in image, not the task's: Harbor's reward may differ."
                )
            self.result.note_unenforced(self.sandbox.machine.unenforced)
            await environment.prepare(self.sandbox, self.task, self._settings)
        self._guard = Guard(self.sandbox) if self._settings.guard and self._settings.verify else None

    async def act(self, env_hook: EnvHook | None = None) -> None:
        """Take the agent through the steps. Each but the last is graded on the way."""
        for step in self.task.steps:
            if self.result.steps:
                if not await self._grade_and_clear():
                    return
                await environment.show_instruction(self.sandbox, step)
            self.result.steps.append(record := StepResult(step.name))
            with self._in_step("agent_setup", record):
                await environment.prepare_step(self.sandbox, step)
            if record.faults:
                return
            await self._let_agent_work(step, record, env_hook)
            self._ungraded = step

    async def grade(self) -> float:
        """Grade the last step and return the training reward."""
        await self._grade_step()
        steps, strategy = self.result.steps, self.task.config.multi_step_reward_strategy
        if not self.task.config.steps:
            self.result.rewards = steps[0].rewards
        elif strategy == "final":
            self.result.rewards = combine_steps(strategy, [step.rewards for step in steps])
        else:  # A step whose verifier wrote `null` still counts towards the mean.
            self.result.rewards = combine_steps(strategy, [step.rewards or {} for step in steps if step.graded])
        self._settle_reward()
        return self.result.reward

    def adopt_reward(self, reward: float) -> None:
        """Train on a hook's reward. If the hook ran no tests, it is the trial's only reward."""
        self.result.reward = reward
        if self._ungraded or not self._settings.verify:
            self.result.rewards = {"reward": reward}

    async def _let_agent_work(self, step: Step, record: StepResult, env_hook: EnvHook | None) -> None:
        settings = self._settings
        workdir = self.sandbox.absolute(settings.agent_workdir) if settings.agent_workdir else self.sandbox.workdir
        env = {
            "HARBOR_TASK_NAME": self.task.name,
            "HARBOR_TASK_DIR": environment.TASK_DIR,
            "HARBOR_INSTRUCTION_PATH": environment.INSTRUCTION_PATH,
            "AGENT_WORKDIR": workdir,
            **settings.agent_env,
        }
        is_oracle = self._agent.name == "oracle"
        solution_env = resolve_variables(self.task.config.solution.env, settings.allow_env) if is_oracle else {}
        if self._guard:
            await self._guard.remember()
        async with model_access(self._session, self.sandbox) as model_env:
            env = await env_hook(env | model_env) if env_hook else env | model_env
            harborignore = settings.rules.reads_harborignore
            workspace = Workspace(self.sandbox, step, self._session, env, workdir, solution_env, harborignore)
            with self._in_step("agent_execution", record):
                seconds = settings.scaled(settings.agent_timeout_sec or step.agent.timeout_sec)
                await run_agent(self._agent, workspace, seconds)
            output = await workspace.stop()
        if output:
            record.agent_exit_code = output.exit_code
            record.agent_stdout, record.agent_stderr = output.stdout, output.stderr
        if self._session and self._session.failure:  # It came first, and is why the agent gave up.
            record.faults.insert(0, Fault.of(self._session.failure, "agent_execution"))
            self._session.failure = None

    async def _grade_step(self) -> None:
        step, self._ungraded = self._ungraded, None
        if step is None or not self._settings.verify:
            return
        record = self.result.steps[-1]
        with self._in_step("verifier", record):
            if self._guard:
                await self._guard.restore(self.result.tampering, verifier.test_paths(step))
            await verifier.upload_tests(self.sandbox, step, self._settings)
            run = await verifier.run_tests(self.sandbox, step, self._settings, record)
            await verifier.read_rewards(self.sandbox, step, self._settings, run, record)

    async def _grade_and_clear(self) -> bool:
        """Finish a step that has a successor. False if the trial ends here."""
        step, record = self._ungraded, self.result.steps[-1]
        await self._grade_step()
        if self._settings.verify and step:
            too_low = step.min_reward is not None and not meets_minimum(record.rewards, step.min_reward)
            if too_low or not record.graded:
                return False
        await self._save_logs()
        for folder in (TESTS, verifier.ORACLE, *(["/solution"] if self._agent.name == "oracle" else [])):
            if folder != self.sandbox.workdir:
                await self.sandbox.files.remove(folder)
        for folder in (VERIFIER_LOGS, "/logs/agent", "/logs/artifacts"):
            await self.sandbox.files.reset_folder(folder, 0o777)
        return True

    def _settle_reward(self) -> None:
        result = self.result
        result.reward, result.why_no_reward = 0.0, None
        if not (self._settings.verify or result.fault):
            return
        if result.faults and not (result.rewards and result.outcome.counts_under(self._settings.rules)):
            result.why_no_reward = result.faults[-1]
            return
        try:
            result.reward = training_reward(result.rewards, self._settings.reward_key)
        except UnusableRewardError as error:
            result.why_no_reward = Fault.of(error, "verifier")

    async def _save_logs(self) -> None:
        if self._logs_dir and self.result.steps:
            await save_logs(self.sandbox, self.result.steps[-1], self._logs_dir, self._download)

    @contextlib.contextmanager
    def timed(self, phase: Phase, timings: dict[Phase, Span] | None = None) -> Iterator[None]:
        self._phase = phase
        with (self.result.timings if timings is None else timings).setdefault(phase, Span()):
            yield

    @contextlib.contextmanager
    def _in_step(self, phase: Phase, record: StepResult) -> Iterator[None]:
        """A fault of the agent, the verifier or the task belongs to the step. Any other breaks the trial off."""
        with self.timed(phase, record.timings):
            try:
                yield
            except TrialError as error:
                if error.owner == "infrastructure":
                    raise
                record.faults.append(Fault.of(error, phase))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        handled = error is None or isinstance(error, Exception)
        if error:
            self.result.fault, self.result.rewards = Fault.of(error, self._phase), None
            self._settle_reward()
        try:
            if hasattr(self, "sandbox"):
                await self._tear_down(save=handled)
        finally:
            self.result.span.finish(self.result.span.started_at)
        if handled:
            self.result.log_error()
        return handled

    async def _tear_down(self, *, save: bool) -> None:
        """Nothing here changes the reward."""
        with self.timed("teardown"):
            try:
                if save:
                    await self._save_logs()
            except (SandboxError, OSError) as error:
                self.result.warnings.append(f"The logs were not saved: {error}")
            finally:
                try:
                    await self.sandbox.stop()
                except SandboxError as error:
                    self.result.warnings.append(f"The sandbox was not removed: {error}")
        self.result.warnings += [f"Not saved: {each}" for each in self._download.left_out[:20]]
