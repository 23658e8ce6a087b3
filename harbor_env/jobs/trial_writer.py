"""Running one planned trial, and storing it."""

import asyncio
import contextlib
import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from harbor_env.errors import TaskError
from harbor_env.gateway import Json, Limits, OpenAIModel, Session, Turn
from harbor_env.jobs.config import JobConfig, ModelConfig
from harbor_env.jobs.layouts import Layout
from harbor_env.jobs.manifest import task_checksum
from harbor_env.jobs.plan import PlannedTrial
from harbor_env.jobs.records import FORMAT_VERSION, Record, record_of
from harbor_env.jobs.secrets import expand
from harbor_env.jobs.store import write_json
from harbor_env.rollout.retries import with_retries
from harbor_env.sandboxes import BackendOptions
from harbor_env.sandboxes.registry import make_provider
from harbor_env.trial import Trial, TrialResult

if TYPE_CHECKING:
    from openai import AsyncOpenAI


class Runner:
    def __init__(self, config: JobConfig, layout: Layout) -> None:
        self._config = config
        self._layout = layout
        self._clients = {model.shown_as: _make_client(model) for model in config.models}
        # A job that is resumed has its folder already, and has had its builds.
        force_build = config.settings.force_build and not config.directory.exists()
        options = BackendOptions(config.network, config.extra_hosts, config.stand_in_image, config.rebuild, force_build)
        self.provider = make_provider(config.sandbox, options, config.ray_address)

    async def run(self, planned: PlannedTrial) -> Record:
        """result.json is written last, and all at once: a trial that has one is whole."""
        name, who, task = self._layout.trial_name(planned), planned.pair, planned.task
        folder, turns = self._config.directory / name, list[Turn]()

        async def attempt() -> TrialResult:
            nonlocal turns
            _remove(folder)
            if isinstance(task, TaskError):
                return TrialResult.never_started(planned.pinned.source.name, who.settings.rules.name, "none", task)
            async with contextlib.AsyncExitStack() as cleanup:
                session = self._open_session(who.model) if who.model else None
                if session:
                    turns = session.turns
                    cleanup.push_async_callback(session.model.close)
                places = self._layout.log_places
                return await Trial(task, who.agent, self.provider, who.settings, session, folder, places).run()

        try:
            result = await with_retries(attempt, who.settings.retry)
            checksum = await asyncio.to_thread(task_checksum, planned.pinned.source.directory)
        except asyncio.CancelledError:
            _remove(folder)
            raise
        ours = _our_section(planned, result, turns, checksum)
        document = self._layout.trial_document(planned, result, ours) | {"harbor_env": ours}
        folder.mkdir(parents=True, exist_ok=True)
        self._layout.write_beside_result(folder, document)
        write_json(folder / "result.json", document)
        return record_of(name, document)

    def _open_session(self, model: ModelConfig) -> Session:
        sampling_args = {key: value for key, value in model.sampling_args.items() if key != "extra_headers"}
        return Session(
            OpenAIModel(self._clients[model.shown_as], model.name, sampling_args), Limits(self._config.max_turns)
        )


def _remove(folder: Path) -> None:
    (folder / "result.json").unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)


def _our_section(planned: PlannedTrial, result: TrialResult, turns: Sequence[Turn], checksum: str) -> Json:
    who = planned.pair
    tokens_in = sum(turn.tokens("prompt_tokens") for turn in turns) if turns else None
    tokens_out = sum(turn.tokens("completion_tokens") for turn in turns) if turns else None
    rewards = (result.rewards or {}).items()
    return {
        "format_version": FORMAT_VERSION,
        "agent": who.agent.name,
        "model": who.model_name,
        "dataset": planned.pinned.dataset,
        "attempt": planned.attempt,
        "task_checksum": checksum,
        "task_changed": checksum != planned.pinned.checksum,
        "task_git_commit_id": planned.pinned.source.commit,
        "input_tokens": tokens_in,
        "output_tokens": tokens_out,
        "cost_usd": who.model.cost(tokens_in, tokens_out) if who.model else None,
        # JSON stores each of these as null.
        "not_finite": {key: repr(each) for key, each in rewards if isinstance(each, float) and not math.isfinite(each)},
        **result.as_json(),
    }


def _make_client(model: ModelConfig) -> "AsyncOpenAI":
    from openai import AsyncOpenAI

    base_url, key = model.base_url, os.environ.get(model.api_key_env)
    if not key and model.api_key_env != "OPENAI_API_KEY":
        raise ValueError(f"{model.api_key_env}, which is to hold the key of {model.name}, is not set.")
    if not (key or base_url):
        raise ValueError(f"The model {model.name} needs {model.api_key_env} to be set, or a base URL.")
    headers = expand(
        {name: str(value) for name, value in (model.sampling_args.get("extra_headers") or {}).items()},
        f"A header of {model.name}",
    )
    return AsyncOpenAI(
        base_url=base_url or "https://api.openai.com/v1", api_key=key or "EMPTY", timeout=3600, default_headers=headers
    )
