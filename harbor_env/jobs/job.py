"""Running a job's trials a few at a time."""

import asyncio
import contextlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from harbor_env.errors import TaskError
from harbor_env.gateway import Json, Limits, OpenAIModel, Session
from harbor_env.jobs.config import JobConfig, ModelConfig
from harbor_env.jobs.documents import FinishedTrial, job_document, trial_document
from harbor_env.jobs.plan import PlannedTrial, plan_trials
from harbor_env.jobs.store import as_stored, write_json
from harbor_env.sandboxes import BackendOptions
from harbor_env.sandboxes.backend import STAND_IN
from harbor_env.sandboxes.build_context import context_digest
from harbor_env.sandboxes.choice import make_backend
from harbor_env.trial import Trial, TrialResult
from harbor_env.trial.result import now
from harbor_env.trial.retries import with_retries

if TYPE_CHECKING:
    from openai import AsyncOpenAI


class Job:
    def __init__(self, config: JobConfig) -> None:
        """Checks everything that can be checked before the job's folder is made."""
        self.config = config
        self.planned = plan_trials(config)
        self.finished: list[FinishedTrial] = []
        self.backend = make_backend(
            config.sandbox, BackendOptions(config.network, config.extra_hosts, config.stand_in_image)
        )
        self._clients = {model.name: _make_client(model) for model in config.models}
        self._id, self._started_at = uuid.uuid4(), now()
        try:
            config.directory.mkdir(parents=True)
        except FileExistsError:
            raise FileExistsError(f"{config.directory} exists already. Choose another job name.") from None

    async def run(self, on_trial: Callable[[FinishedTrial], None]) -> Json:
        queue = iter(self.planned)
        self.save(over=False)
        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(min(self.config.n_concurrent, len(self.planned))):
                    workers.create_task(self._work(queue, on_trial))
        finally:
            document = self.save(over=True)
        return document

    def save(self, *, over: bool) -> Json:
        rules = self.config.settings.rules
        document = job_document(self._id, self._started_at, len(self.planned), self.finished, rules, over=over)
        write_json(self.config.directory / "result.json", document)
        return dict(as_stored(document))

    async def _work(self, queue: Iterator[PlannedTrial], on_trial: Callable[[FinishedTrial], None]) -> None:
        for planned in queue:
            self.finished.append(await self._run_trial(planned))
            on_trial(self.finished[-1])

    async def _run_trial(self, planned: PlannedTrial) -> FinishedTrial:
        folder, settings = self.config.directory / planned.name, self.config.settings
        session: Session | None = None

        async def attempt() -> TrialResult:
            nonlocal session
            shutil.rmtree(folder, ignore_errors=True)
            async with contextlib.AsyncExitStack() as cleanup:
                if planned.model:
                    model = OpenAIModel(
                        self._clients[planned.model.name], planned.model.name, planned.model.sampling_args
                    )
                    cleanup.push_async_callback(model.close)
                    session = Session(model, Limits(self.config.max_turns))
                return await Trial(planned.task, planned.agent, self.backend, settings, session, folder).run()

        result = await with_retries(attempt, settings.retry)
        checksum = ""
        with contextlib.suppress(TaskError):
            checksum = await asyncio.to_thread(context_digest, planned.task.directory or Path())
        document = trial_document(self.config, planned, result, session.turns if session else (), checksum)
        write_json(folder / "config.json", document["config"])
        write_json(folder / "result.json", document)
        tokens = document["agent_result"]
        owner = result.error.owner if result.error else None
        return FinishedTrial(
            planned.name,
            planned.group,
            result.outcome,
            owner,
            bool(result.tampering),
            _caveats(result),
            *tokens.values(),
        )


def _caveats(result: TrialResult) -> tuple[str, ...]:
    stand_in = [f"ran on the {STAND_IN}"] if result.image == STAND_IN else []
    return (*stand_in, *(f"ran without its limit {name}" for name in result.unenforced))


def _make_client(model: ModelConfig) -> "AsyncOpenAI":
    from openai import AsyncOpenAI

    base_url, key = model.base_url or os.environ.get("OPENAI_BASE_URL"), os.environ.get(model.api_key_env)
    if not key and model.api_key_env != "OPENAI_API_KEY":
        raise ValueError(f"{model.api_key_env}, which is to hold the key of {model.name}, is not set.")
    if not (key or base_url):
        raise ValueError(f"The model {model.name} needs {model.api_key_env} to be set, or a base URL.")
    return AsyncOpenAI(base_url=base_url, api_key=key or "EMPTY", timeout=3600)
