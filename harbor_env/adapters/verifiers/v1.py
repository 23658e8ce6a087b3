"""The verifiers.v1 plug-in. The harness runs our whole trial, with v1's interception server as its model.

So v1 records and trains on the calls as on any harness's, while the sandbox, the timeouts and the reward are the
trial's. v1's own runtime stays empty.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import verifiers.v1 as vf
from openai import AsyncOpenAI
from pydantic import Field
from verifiers.v1.configs.retries import RetryConfig
from verifiers.v1.errors import SandboxError
from verifiers.v1.runtimes import ProgramResult, SubprocessConfig
from verifiers.v1.trace import Error

from harbor_env.agents import make_agent
from harbor_env.errors import BadRequestError, CallLimitError
from harbor_env.gateway import Json, OpenAIModel, Session
from harbor_env.sandboxes import Backend, BackendOptions
from harbor_env.sandboxes.backend import Cluster
from harbor_env.sandboxes.registry import make_provider, require_sandbox_name
from harbor_env.scoring.summary import finite_metrics
from harbor_env.sources import load_task, load_tasks
from harbor_env.trial import Trial, TrialConfig, TrialResult

_RETRIES: Json = {"max_retries": 2}
# Only what we raise as a SandboxError is retried. 0.4 spells this differently.
_RETRY_INFRASTRUCTURE = (
    {"rules": [{"type": "SandboxError", **_RETRIES}]}
    if "rules" in RetryConfig.model_fields
    else {"include": ["SandboxError"], **_RETRIES}
)


class HarborData(vf.TaskData):
    task_dir: str


class HarborTask(vf.Task[HarborData]):
    pass


class HarborTasksetConfig(vf.TasksetConfig):
    path: Path | None = None
    """A task's folder, or a folder of tasks."""
    tasks: list[str] | None = None
    """Only these, in this order."""


class HarborTaskset(vf.Taskset[HarborTask, HarborTasksetConfig]):
    def load(self) -> Iterator[HarborTask]:
        if self.config.path is None:
            raise ValueError("Set the taskset's path to a task's folder, or a folder of tasks.")
        for index, task in enumerate(load_tasks(self.config.path, self.config.tasks)):
            data = HarborData(idx=index, name=task.name, prompt=task.instruction, task_dir=str(task.directory))
            yield HarborTask(data, self.config.task)


class HarborHarnessConfig(vf.HarnessConfig):
    """The names mean what they do for HarborEnv."""

    agent: str | None = None
    run_command: str | None = None
    install: str | None = None
    sandbox: str = "auto"
    stand_in_image: bool = False
    network: str | None = None
    extra_hosts: dict[str, str] = Field(default_factory=dict)
    ray_address: str | None = None
    trial: TrialConfig = TrialConfig()


class HarborHarness(vf.Harness[HarborHarnessConfig]):
    EXECUTES_CODE = False  # in v1's runtime, that is
    NEEDS_CONTAINER = False

    def __init__(self, config: HarborHarnessConfig) -> None:
        super().__init__(config)
        if config.disabled_tools or config.trial.retry != TrialConfig().retry:
            raise ValueError(
                "This harness takes neither disabled_tools nor trial.retry. Retries are the agent's `retries`."
            )
        require_sandbox_name(config.sandbox)
        self._agent = make_agent(config.agent, config.run_command, config.install)
        self._backend: Backend | Cluster | None = None

    async def launch(
        self, ctx: Any, trace: Any, runtime: Any, endpoint: str, secret: str, mcp_urls: Any, data: HarborData
    ) -> ProgramResult:
        async with AsyncOpenAI(base_url=endpoint, api_key=secret, timeout=None) as client:
            session = Session(_Intercepted(client, ctx.model, trace))
            try:
                result = await self._run_trial(data, session)
            finally:
                await session.model.close()
        trace.info["harbor"] = _for_msgpack(result.as_json())
        trace.record_reward("harbor_reward", result.reward)
        trace.record_metrics(_for_msgpack(finite_metrics(result.named_scores)))
        if fault := result.masking_fault:
            if fault.retryable:
                raise SandboxError(fault.describe())
            trace.info["harbor_error"] = fault.describe()
        return ProgramResult(0, "", "")  # v1 would not score an agent that failed; the trial has.

    async def _run_trial(self, data: HarborData, session: Session) -> TrialResult:
        config = self.config
        settings = config.trial.model_copy(update={"agent_env": config.trial.agent_env | config.resolved_env})
        try:
            task = load_task(data.task_dir).with_instruction(self.resolve_text_prompt(data)[1] or "")
            options = BackendOptions(config.network, config.extra_hosts, config.stand_in_image)
            self._backend = self._backend or make_provider(config.sandbox, options, config.ray_address)
        except Exception as error:
            return TrialResult.never_started(data.name, settings.rules.name, config.sandbox, error)
        return await Trial(task, self._agent, self._backend, settings, session).run()


def _for_msgpack(document: Json) -> Any:
    """v1's server never answers for an episode that it cannot pack: one with a huge integer, or half a surrogate."""
    text = json.dumps(document, ensure_ascii=False).encode(errors="replace")
    return json.loads(text, parse_int=lambda digits: int(digits) if len(digits) < 19 else float(digits))


class _Intercepted(OpenAIModel):
    def __init__(self, client: AsyncOpenAI, name: str, trace: Any) -> None:
        super().__init__(client, name)
        self._trace = trace

    async def complete(self, request: Json) -> Json:
        try:
            return await super().complete(request)
        except BadRequestError:
            if self._trace.stop_condition:  # one of v1's limits on turns or tokens
                raise CallLimitError(self._trace.stop_condition) from None
            raise


class HarborEnvConfig(vf.EnvConfig):
    # v1's default runtime is Prime's cloud.
    agent: vf.AgentConfig = vf.AgentConfig(runtime=SubprocessConfig(), retries=RetryConfig(**_RETRY_INFRASTRUCTURE))


class HarborV1Env(vf.Env[HarborEnvConfig]):
    def __init__(self, config: HarborEnvConfig) -> None:
        agent = config.agent
        if agent.harness is not None and not isinstance(agent.harness, HarborHarnessConfig):
            raise ValueError(f"The harness {agent.harness.id!r} cannot run these tasks. Choose with harness.agent.")
        if not isinstance(agent.runtime, SubprocessConfig):
            raise ValueError("Leave the agent's runtime as it is, and choose with harness.sandbox.")
        if agent.timeout.rollout is not None:
            raise ValueError("timeout.rollout would cut the grading short. Use harness.trial.agent_timeout_sec.")
        super().__init__(config)

    async def run(self, task: HarborTask, agents: Any) -> None:
        trace = await agents.agent.run(task)
        if (harbor := trace.info.get("harbor")) is None:
            return
        # The trial decides whether a trainer should drop the rollout, as it does for state["error"].
        if message := trace.info.pop("harbor_error", None):
            trace.errors.append(Error(type=harbor["error"]["type"], message=message))
        trace.ok = not message and not (harbor["error"] and harbor["error"]["owner"] == "infrastructure")
