"""CliAgentEnv: a command-line agent in a sandbox, whose model calls become a verifiers trajectory."""

import math
import uuid
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import verifiers as vf

from harbor_env.adapters.verifiers import states
from harbor_env.adapters.verifiers.clients import as_verifiers_client, make_model
from harbor_env.adapters.verifiers.entry_points import PortableEnv
from harbor_env.adapters.verifiers.prompts import instruction_of
from harbor_env.adapters.verifiers.rubric import TrialRubric
from harbor_env.agents import Agent, make_agent
from harbor_env.config.trial import RetryPolicy
from harbor_env.errors import UnusableRewardError
from harbor_env.gateway import Limits, Session, Turn
from harbor_env.rollout.retries import with_retries
from harbor_env.sandboxes import Backend, BackendOptions
from harbor_env.sandboxes.backend import Cluster
from harbor_env.sandboxes.registry import make_provider, require_sandbox_name
from harbor_env.tasks import Task
from harbor_env.trial import Trial, TrialConfig, TrialResult


class CliAgentEnv(PortableEnv):
    """Runs each row's prompt in `docker_image`. The reward is `compute_reward`'s plus the rubric's."""

    def __init__(
        self,
        run_command: str | None = None,
        *,
        agent: str | None = None,
        install: str | None = None,
        docker_image: str = "python:3.11-slim",
        agent_workdir: str | None = None,
        environment_vars: Mapping[str, str] | None = None,
        sandbox: str = "auto",
        stand_in_image: bool = False,
        network: str | None = None,
        extra_hosts: Mapping[str, str] | None = None,
        ray_address: str | None = None,
        timeout_seconds: float | None = None,
        timeout_multiplier: float = 1.0,
        cpu_cores: float | None = None,
        memory_gb: float | None = None,
        disk_size_gb: float | None = None,
        gpu_count: int | None = None,
        max_retries: int = 2,
        max_processes: int | None = 8192,
        max_turns: int = -1,
        max_total_completion_tokens: int = -1,
        allow_env: Collection[str] = (),
        logs_dir: str | Path | None = None,
        **kwargs: Any,
    ) -> None:
        self.run_command = run_command
        self.agent = agent
        self.install = install
        self.docker_image = docker_image
        self.agent_workdir = agent_workdir
        self.environment_vars = dict(environment_vars or {})
        self.timeout_seconds = timeout_seconds
        self.timeout_multiplier = timeout_multiplier
        self.cpu_cores = cpu_cores
        self.memory_gb = memory_gb
        self.disk_size_gb = disk_size_gb
        self.gpu_count = gpu_count
        self.max_retries = max_retries
        self.max_processes = max_processes
        self.max_turns = max_turns
        self.max_total_completion_tokens = max_total_completion_tokens
        self.allow_env = allow_env
        self.logs_dir = logs_dir
        self._sandbox_name = require_sandbox_name(sandbox)
        self._backend_options = BackendOptions(network, dict(extra_hosts or {}), stand_in_image)
        self._ray_address = ray_address
        self._backend: Backend | Cluster | None = None
        # Both are made again for each rollout, as verifiers' set_kwargs may change the attributes. This checks them.
        self._agent()
        self._settings()
        rubric = kwargs.pop("rubric", None)
        super().__init__(rubric=vf.RubricGroup([TrialRubric(), rubric]) if rubric else TrialRubric(), **kwargs)

    async def get_docker_image(self, state: vf.State) -> str | None:
        return self.docker_image

    async def build_env_vars(self, state: vf.State) -> dict[str, str]:
        """The agent's environment, on top of the image's and the task's."""
        return dict(state["agent_env"])

    async def post_sandbox_setup(self, state: vf.State) -> None:
        """Runs just before the agent. `state["sandbox"]` runs commands and moves files."""

    async def compute_reward(self, state: vf.State) -> float:
        """Runs once the agent has stopped, with `state["sandbox"]` still up."""
        trial: Trial = state["_trial"]
        return await trial.grade()

    async def rollout(
        self, input: vf.RolloutInput, client: Any, model: str, sampling_args: vf.SamplingArgs | None = None
    ) -> vf.State:
        """Raises only for a wrong argument. Whatever else goes wrong is in the state, with a reward of 0.0."""
        defaults, given = self.sampling_args, sampling_args or {}
        extra_body = {**(defaults.get("extra_body") or {}), **(given.get("extra_body") or {})}
        sampling_args = {**defaults, **given, "extra_body": extra_body}
        states_tried: list[tuple[vf.State, Session | None]] = []

        async def attempt() -> TrialResult:
            state = await self.init_state(input, as_verifiers_client(client), model, sampling_args)
            states_tried[:] = [(state, session := self._open_session(state))]
            try:
                return await self._run_trial(state, session)
            finally:
                for key in ("sandbox", "_trial", "agent_env", "evidence"):
                    state.pop(key, None)
                if session:
                    await session.model.close()
                if isinstance(client, vf.ClientConfig):
                    await state["client"].close()

        result = await with_retries(attempt, self._settings().retry)
        state, session = states_tried[0]
        states.add_result(state, result, session)
        try:
            await self.cleanup(state)
        except Exception:
            self.logger.exception("A cleanup handler failed")
        return state

    async def _run_trial(self, state: vf.State, session: Session | None) -> TrialResult:
        settings, name = self._settings(), self._task_name(state)
        try:
            task = self._task(state)
            logs_dir = Path(self.logs_dir, f"{task.name}__{uuid.uuid4().hex[:8]}") if self.logs_dir else None
            trial = Trial(task, self._agent(), self._get_backend(), settings, session, logs_dir)
        except Exception as error:
            return TrialResult.never_started(name, settings.rules.name, self._sandbox_name, error)

        async def agent_env(variables: dict[str, str]) -> dict[str, str]:
            state["agent_env"] = variables
            return await self.build_env_vars(state)

        async with trial:
            state["evidence"] = trial.evidence = {}
            trial.validate()
            await trial.start(await self.get_docker_image(state))
            state.update(_trial=trial, sandbox=trial.sandbox, sandbox_id=trial.sandbox.id)
            with trial.recorder.phase("agent_setup"):
                await self.post_sandbox_setup(state)
            await trial.act(agent_env)
            states.add_agent_output(state, trial.result)
            trial.adopt_reward(_finite(await self.compute_reward(state)))
        return trial.result

    def _open_session(self, state: vf.State) -> Session | None:
        if not self._agent().uses_model:
            return None

        async def record(turn: Turn) -> None:
            # With calls in parallel, the last step may be of a turn that the session has yet to list.
            previous = session.turns[-1] if 0 < len(session.turns) == len(state["trajectory"]) else None
            self.increment_state_usage_from_response(
                state, await states.add_turn(state, turn, previous, self.max_seq_len)
            )
            if await self.is_completed(state):  # a subclass's @vf.stop conditions
                session.limit = state["stop_condition"]

        turns, tokens = (limit if limit > 0 else None for limit in (self.max_turns, self.max_total_completion_tokens))
        session = Session(make_model(state), Limits(turns, tokens), record)
        return session

    def _agent(self) -> Agent:
        return make_agent(self.agent, self.run_command, self.install)

    def _task_name(self, state: vf.State) -> str:
        return str(state["input"].get("task_name") or f"example-{state.get('example_id')}")

    def _task(self, state: vf.State) -> Task:
        return Task.of_prompt(self._task_name(state), instruction_of(state["prompt"]))

    def _settings(self, **more: Any) -> TrialConfig:
        return TrialConfig(
            default_image=self.docker_image,
            agent_workdir=self.agent_workdir,
            agent_env=self.environment_vars,
            agent_timeout_sec=self.timeout_seconds,
            timeout_multiplier=self.timeout_multiplier,
            cpus=self.cpu_cores,
            memory_mb=None if self.memory_gb is None else round(self.memory_gb * 1024),
            storage_mb=None if self.disk_size_gb is None else round(self.disk_size_gb * 1024),
            gpus=self.gpu_count,
            retry=RetryPolicy(max_retries=self.max_retries),
            max_processes=self.max_processes,
            allow_env=self.allow_env,
            **({"verify": False} | more),
        )

    def _get_backend(self) -> Backend | Cluster:
        # Not in the constructor: a process that only reads the dataset needs no engine.
        self._backend = self._backend or make_provider(self._sandbox_name, self._backend_options, self._ray_address)
        return self._backend

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_backend": None}


def _finite(reward: float) -> float:
    if not math.isfinite(reward):
        raise UnusableRewardError(f"compute_reward returned {reward}, which is not a finite number.")
    return float(reward)
