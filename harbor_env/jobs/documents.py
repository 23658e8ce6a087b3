"""A trial's and a job's result.json, in Harbor's shape. What we add goes under `harbor_env`."""

import uuid
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from harbor_env.gateway import Json, Turn
from harbor_env.jobs.config import JobConfig
from harbor_env.jobs.plan import PlannedTrial
from harbor_env.scoring import Outcome, Rules, score_trials
from harbor_env.trial import Fault, StepResult, TrialResult
from harbor_env.trial.result import Span, now

FORMAT_VERSION = 1


class FinishedTrial(NamedTuple):
    """The little that a job keeps in memory of each trial."""

    name: str
    group: str
    outcome: Outcome
    error_owner: str | None
    tampered: bool
    caveats: tuple[str, ...]
    input_tokens: int | None
    output_tokens: int | None


def trial_document(
    job: JobConfig, planned: PlannedTrial, result: TrialResult, turns: Sequence[Turn], checksum: str
) -> Json:
    task, model = planned.task, planned.model.name if planned.model else None
    only_step = result.steps[0] if result.steps and not task.config.steps else StepResult(None)
    timings = result.timings | only_step.timings
    graded = only_step.graded or result.rewards is not None
    return {
        "id": str(uuid.uuid4()),
        "task_name": task.name,
        "trial_name": planned.name,
        "trial_uri": (job.directory / planned.name).as_uri(),
        "task_id": {"path": str(task.directory)},
        "source": planned.dataset,
        "task_checksum": checksum,
        "config": {
            "task": {"path": str(task.directory), "source": planned.dataset},
            "trial_name": planned.name,
            "trials_dir": str(job.directory),
            "timeout_multiplier": job.settings.timeout_multiplier,
            "agent": {"name": planned.agent.name, "model_name": model},
        },
        "agent_info": {
            "name": planned.agent.name,
            "version": planned.agent.version,
            "model_info": model and {"name": model},
        },
        "agent_result": {
            "n_input_tokens": sum(turn.tokens("prompt_tokens") for turn in turns) if turns else None,
            "n_output_tokens": sum(turn.tokens("completion_tokens") for turn in turns) if turns else None,
        },
        "verifier_result": {"rewards": result.rewards} if graded and not result.fault else None,
        "exception_info": _exception(result.exception),
        **(_span(result.span) or {}),
        **{
            phase: _span(timings.get(phase))
            for phase in ("environment_setup", "agent_setup", "agent_execution", "verifier")
        },
        "step_results": [_step(step) for step in result.steps] if task.config.steps else None,
        "harbor_env": {"format_version": FORMAT_VERSION, "attempt": planned.attempt, **result.as_json()},
    }


def job_document(
    job_id: uuid.UUID, started_at: datetime, planned: int, trials: Sequence[FinishedTrial], rules: Rules, *, over: bool
) -> Json:
    groups = defaultdict(list)
    for trial in sorted(trials, key=lambda trial: (trial.group, trial.name)):
        groups[trial.group].append(trial)
    evals = {group: _group_stats(members, rules) for group, members in groups.items()}
    return {
        "id": str(job_id),
        "started_at": started_at.isoformat(),
        "updated_at": now().isoformat(),
        "finished_at": now().isoformat() if over else None,
        "n_total_trials": planned,
        "stats": {
            "n_completed_trials": len(trials),
            "n_errored_trials": sum(stats["n_errors"] for stats in evals.values()),
            "n_pending_trials": planned - len(trials),
            "evals": evals,
            "n_input_tokens": _total([trial.input_tokens for trial in trials]),
            "n_output_tokens": _total([trial.output_tokens for trial in trials]),
            "cost_usd": None,
        },
        "harbor_env": {"format_version": FORMAT_VERSION, "rules": rules.name},
    }


def _group_stats(trials: Sequence[FinishedTrial], rules: Rules) -> Json:
    scores = score_trials((trial.outcome for trial in trials), rules)
    rewarded = [trial for trial in trials if trial.outcome.rewards is not None and trial.outcome.counts_under(rules)]
    by_reward: dict[str, dict[Any, list[str]]] = defaultdict(lambda: defaultdict(list))
    for trial in rewarded:
        for key, value in (trial.outcome.rewards or {}).items():
            by_reward[key][value].append(trial.name)
    by_exception = defaultdict(list)
    for trial in trials:
        for exception in trial.outcome.errors_under(rules):
            by_exception[exception].append(trial.name)
    return {
        "n_trials": len(rewarded),
        "n_errors": sum(bool(trial.outcome.errors_under(rules)) for trial in trials),
        **scores._asdict(),
        "reward_stats": {key: {str(value): names for value, names in each.items()} for key, each in by_reward.items()},
        "exception_stats": by_exception,
    }


def _total(counts: Sequence[int | None]) -> int | None:
    known = [count for count in counts if count is not None]
    return sum(known) if known else None


def _step(step: StepResult) -> Json:
    return {
        "step_name": step.name,
        "verifier_result": {"rewards": step.rewards} if step.graded else None,
        "exception_info": _exception(step.exception),
        "agent_execution": _span(step.timings.get("agent_execution")),
        "verifier": _span(step.timings.get("verifier")),
    }


def _exception(fault: Fault | None) -> Json | None:
    if fault is None:
        return None
    return {
        "exception_type": fault.type,
        "exception_message": fault.message,
        "exception_traceback": fault.traceback,
        "occurred_at": fault.occurred_at.isoformat(),
    }


def _span(span: Span | None) -> Json | None:
    if span is None:
        return None
    return {"started_at": span.started_at.isoformat(), "finished_at": (span.finished_at or span.started_at).isoformat()}
