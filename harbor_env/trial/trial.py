"""One attempt at one task. `run` reads top to bottom; HarborEnv makes the same calls with its hooks between."""

import contextlib
import copy
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Self

from harbor_env.agents import Agent, make_agent
from harbor_env.config.trial import TrialConfig
from harbor_env.errors import SandboxError, TaskError
from harbor_env.gateway import Session
from harbor_env.gateway.atif import to_atif
from harbor_env.rollout.retries import with_retries
from harbor_env.sandboxes import Backend, Sandbox
from harbor_env.sandboxes.backend import Cluster
from harbor_env.scoring.metrics import meets_minimum
from harbor_env.tasks import Step, Task
from harbor_env.tasks.paths import AGENT_LOGS
from harbor_env.trial.agent_runner import AgentRunner, EnvHook, Round
from harbor_env.trial.disk import own_disk_is_full, require_shared_disk_space
from harbor_env.trial.endings import could_be_the_agents, explain_loss
from harbor_env.trial.grading.controls import ControlAgent, Controls
from harbor_env.trial.grading.grader import Grader, stop_sandbox
from harbor_env.trial.grading.review import review
from harbor_env.trial.grading.verifier import Verifier
from harbor_env.trial.obstacles import blaming_obstacles_on
from harbor_env.trial.output.logs import LogPlaces, Logs
from harbor_env.trial.output.recorder import TrialRecorder
from harbor_env.trial.result import StepResult, TrialResult, warn_once
from harbor_env.trial.setup import steps
from harbor_env.trial.setup.health import wait_until_healthy
from harbor_env.trial.setup.install import with_agent_installed
from harbor_env.trial.setup.layout import agent_environment
from harbor_env.trial.setup.placement import placed
from harbor_env.trial.setup.validation import (
    as_rules_read_it,
    flaw_that_costs_the_reward,
    require_complete,
    require_supported,
)

if TYPE_CHECKING:
    from harbor_env.formats.benchflow.trial.staging import Staging

_KILLED = 137


class Trial:
    """As a context manager it turns any error into the result's fault, and always stops the sandbox."""

    sandbox: Sandbox
    _grader: Grader

    def __init__(
        self,
        task: Task,
        agent: Agent,
        provider: Backend | Cluster,
        settings: TrialConfig,
        session: Session | None = None,
        logs_dir: Path | None = None,
        log_places: LogPlaces | None = None,
    ) -> None:
        self.task = task
        self.evidence: dict[str, str] | None = None  # for a package's verifier, if the caller has hooks to add some
        settings = settings.for_task(task)
        self.recorder = TrialRecorder(task, settings, provider.name)
        self.result = self.recorder.result
        self._agent = agent
        self._provider = provider
        self._place = contextlib.AsyncExitStack()
        self._settings = settings
        self._session = session if agent.uses_model else None
        self._environment = agent_environment(task, settings)
        self._logs = Logs(logs_dir, self.recorder.redactor, log_places or LogPlaces())
        self._ungraded: Step | None = None
        self._staging: Staging | None = None
        self._reference: str | None = None
        self._flaw: str | None = None
        self._own_error: BaseException | None = None  # raised by our code, and not by a hook
        self._is_control = False

    async def run(self) -> TrialResult:
        async with self:
            self.validate()
            await self.start(self._environment.image_reference())
            await self.act()
            await self.grade()
        return self.result

    def validate(self) -> None:
        """Refuse what cannot be run, before anything starts."""
        self.task = task = as_rules_read_it(self.task, settings := self._settings)
        require_supported(
            task, settings, self._provider.name, self._provider.capabilities, self._provider.options.network
        )
        require_complete(task, settings, for_oracle=self._agent.name == "oracle")
        self._flaw = flaw_that_costs_the_reward(task, self._agent.name)
        if self._flaw:
            self.result.warnings.append(self._flaw)
            warn_once(f"{task.name}: {self._flaw}")
        if task.package:
            from harbor_env.formats.benchflow.trial.staging import Staging

            self._staging = Staging(task, self._agent, settings, self.recorder, self.evidence)

    async def start(self, reference: str | None) -> None:
        """Start in the image of that name, or with None in the one that the task's files describe."""
        task, settings, environment, staging = self.task, self._settings, self._environment, self._staging
        self._reference = reference
        make_verifier = staging.verifier if staging else partial(Verifier, settings=settings)
        with self.recorder.phase("environment_setup"):
            backend = await self._place.enter_async_context(placed(self._provider, task, settings, reference))
            self.result.sandbox = backend.name
            self._grader = Grader(task, environment, backend, settings, self._logs, self.result, make_verifier)
            self.result.note_image(image := await environment.get_image(backend, reference))
            await self._grader.get_images()
        if install := self._agent.install:
            with self.recorder.phase("agent_setup"):
                seconds = settings.time_for_install(task.config.agent)
                image = await with_agent_installed(backend, image, install, settings, seconds, self._logs)
        with self.recorder.phase("environment_setup"):
            self.sandbox = await environment.launch(backend, image)
            self.result.note_unenforced(
                [*self.sandbox.machine.unenforced, *["gpu_types"] * bool(environment.config.gpu_types)]
            )
            await environment.prepare(self.sandbox)
            if environment.config.healthcheck:
                await wait_until_healthy(self.sandbox, environment.config.healthcheck)
            await environment.let_services_start(self.sandbox)
            self.result.warnings += await steps.give_way_to_the_task(self.sandbox, task)
            await steps.upload_instruction(self.sandbox, task, task.steps[0], settings)
            if staging:
                await staging.prepare_sandbox(self.sandbox)
            if await own_disk_is_full(self.sandbox):
                raise TaskError("The task's own set-up fills its storage_mb.")

    async def act(self, env_hook: EnvHook | None = None) -> None:
        """Take the agent through the steps. Each but the last is graded on the way."""
        with self._own_code():
            await self._act(env_hook)

    async def _act(self, env_hook: EnvHook | None) -> None:
        for step in self.task.steps:
            if previous := self._ungraded:
                if not await self._grade_step():
                    return
                with blaming_obstacles_on("agent"):
                    await steps.clear_previous_step(self.sandbox, previous, self._settings)
                    await steps.upload_instruction(self.sandbox, self.task, step, self._settings)
            earlier = {each.group for each in await self.sandbox.background()} if previous else set()
            self.result.steps.append(record := StepResult(step.name))
            with (
                self.recorder.phase("agent_setup", record),
                blaming_obstacles_on("agent" if self.result.steps[1:] else "task"),
            ):
                await steps.set_up_step(self.sandbox, step)
            if record.faults:
                return
            await self._grader.before_agent(self.sandbox, step, earlier)
            await self._let_agent_work(step, record, env_hook)
            if record.faults and not self._settings.rules.grades_failed_agents:
                return
            self._ungraded = step

    async def grade(self) -> float:
        """Grade the last step and return the training reward."""
        if self._ungraded:
            with self._own_code():
                await self._grade_step()
        self.recorder.combine_steps()
        return self.result.reward

    def adopt_reward(self, reward: float) -> None:
        """Train on a hook's reward. If the hook ran no tests, it is the trial's only reward."""
        if reward != self.result.reward:
            self.result.reward = self.result.evaluation_reward = reward
        if self._ungraded or not self._settings.verify:
            self.result.rewards = {"reward": reward}

    async def _let_agent_work(self, step: Step, record: StepResult, env_hook: EnvHook | None) -> None:
        sandbox, settings, session = self.sandbox, self._settings, self._session
        workdir = self._staging.workdir(sandbox, step) if self._staging else sandbox.workdir
        if settings.agent_workdir:
            workdir = sandbox.absolute(settings.agent_workdir)
        if workdir != sandbox.workdir:
            await sandbox.files.make_folder(workdir)
        actor = AgentRunner(self._agent, sandbox, self.task, settings, self.recorder, record, workdir, env_hook)
        earlier_turns = len(session.turns) if session else 0
        if self._staging:
            await self._staging.conversation.run(actor.play, session, record)
        else:
            await actor.play(Round(step, session))
        await self._grader.after_agent(sandbox, record)
        await require_shared_disk_space(sandbox)
        if await sandbox.out_of_memory_kills():
            self.result.note_out_of_memory(record)
        await self._logs.save_folder(sandbox, AGENT_LOGS, record)
        self._logs.save_agent_output(record)
        if self._logs.trial_dir and session and (turns := session.turns[earlier_turns:]):
            try:
                trajectory = to_atif(turns, self._agent.name, self._agent.version, session.model.name)
            except (AttributeError, KeyError, TypeError) as error:  # Odd messages must not cost the reward.
                self.result.warnings.append(f"The agent's messages could not be saved as trajectory.json: {error!r}")
            else:
                self._logs.save_text(record, "agent/trajectory.json", json.dumps(trajectory))

    async def _grade_step(self) -> bool:
        """False if no step may follow."""
        step, record, self._ungraded = self._ungraded, self.result.steps[-1], None
        assert step
        with self.recorder.phase("verifier", record):
            await self._grader.grade(self.sandbox, step, record)
        enough = step.min_reward is None or meets_minimum(record.rewards, step.min_reward)
        return not self._settings.verify or (record.graded and enough)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        handled = error is None or isinstance(error, Exception)
        try:
            async with self._place:
                try:
                    if error:
                        await self._break_off(error)
                    if handled and hasattr(self, "sandbox"):
                        with self.recorder.phase("teardown"):
                            await self._keep_what_is_wanted()
                finally:
                    if hasattr(self, "sandbox"):
                        with self.recorder.phase("teardown"):
                            await stop_sandbox(self.sandbox, self.result)
            if handled:  # With the place given up, since a control needs one too.
                await self._review()
        finally:
            self.result.warnings += [f"Not copied out: {each[:500]}" for each in self._logs.left_out[:20]]
            self.recorder.close()
        if handled and not self._is_control:
            self.result.log_error()
        return handled

    async def _keep_what_is_wanted(self) -> None:
        result, when = self.result, self._settings.preserve
        try:
            if not self.sandbox.stopped:
                await self._logs.save_the_rest(self.sandbox)
            if result.error and result.error.retryable:  # A retry's result would not name this copy.
                return
            if when == "always" or (when == "on_failure" and (result.error or (result.rewards and result.reward != 1))):
                result.preserved = await self.sandbox.machine.preserve()
        except SandboxError as error:
            result.warnings.append(f"The sandbox's files were not kept: {error}")

    @contextlib.contextmanager
    def _own_code(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._own_error = error
            raise

    async def _break_off(self, error: BaseException) -> None:
        is_ours, phase = error is self._own_error, self.recorder.current_phase
        if isinstance(error, Exception) and self.result.agent_has_acted:
            was_killed = self.result.steps[-1].agent_exit_code == _KILLED
            error = await explain_loss(error, self.sandbox, by_the_agent=phase != "verifier" or was_killed)
        self.recorder.break_off(error, external=not could_be_the_agents(error, phase, is_ours=is_ours))

    async def _review(self) -> None:
        result = self.result
        if self._settings.controls and result.agent_has_acted:
            try:
                await review(self.recorder, self._controls)
            except (OSError, TaskError) as error:  # The cache, or the task's folder, cannot be used.
                result.warnings.append(f"No control could be run: {error}")
        if self._flaw and result.agent_has_acted and result.reward <= 0 and not result.masking_fault:
            self.recorder.mask(TaskError(self._flaw))

    def _controls(self, steps: int) -> Controls:
        where = (self.result.sandbox, self._provider.options, self.sandbox.image.id, self._grader.image_ids)
        return Controls(self.task, steps, self._settings, repr(where), self._run_control)

    async def _run_control(self, task: Task, name: ControlAgent) -> TrialResult:
        agent = copy.copy(make_agent(name))
        agent.install = self._agent.install  # What an install script breaks is not the policy's doing.
        settings = self._settings.model_copy(update={"controls": False, "preserve": "never"})

        async def attempt() -> TrialResult:
            control = Trial(task, agent, self._provider, settings)
            control._is_control = True
            async with control:
                control.validate()
                await control.start(self._reference)
                await control.act()
                await control.grade()
            return control.result

        return await with_retries(attempt, settings.retry)
