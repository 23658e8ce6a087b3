"""The metrics of a group of trials, whatever order they finished in."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from harbor_env.errors import TamperingError
from harbor_env.scoring.metrics import Metric, Rewards, aggregate
from harbor_env.scoring.pass_at_k import pass_at_k
from harbor_env.scoring.rules import DEFAULT_RULES, Rules, get_rules
from harbor_env.scoring.summary import summarize_job


class Outcome(NamedTuple):
    """What scoring needs to know of a trial. Exceptions are given by the name of their type."""

    task_name: str
    rewards: Rewards | None
    exception: str | None = None
    step_exceptions: Sequence[str] = ()
    own_rules: str | None = None  # They win over the group's, which may hold tasks of both formats.

    def errors_under(self, rules: Rules) -> list[str]:
        """The names of the errors that these rules count against the trial."""
        rules = get_rules(self.own_rules or rules)
        errors = [self.exception] if self.exception else []
        return sorted({*errors, *self.step_exceptions}) if rules.step_errors_count else errors

    def counts_under(self, rules: Rules) -> bool:
        """Whether these rules include the trial in the metrics."""
        rules = get_rules(self.own_rules or rules)
        # Leaving a cheat out would raise the score.
        if rules.missing_reward_counts_as_zero or TamperingError.__name__ in (self.exception, *self.step_exceptions):
            return True
        return bool(self.rewards) and rules.voiding_errors.isdisjoint(self.errors_under(rules))


class Scores(NamedTuple):
    """The metrics and pass@k of a group of trials."""

    metrics: list[Rewards]
    pass_at_k: dict[int, float]


def score_trials(
    outcomes: Iterable[Outcome], rules: str | Rules = DEFAULT_RULES, metrics: Sequence[Metric] = ("mean",)
) -> Scores:
    rules = get_rules(rules)
    counted = sorted((outcome for outcome in outcomes if outcome.counts_under(rules)), key=_fixed_order)
    if not counted:
        return Scores([], {})
    rewards = [outcome.rewards for outcome in counted]
    return Scores(
        [_aggregate_or_nan(metric, rewards) for metric in metrics],
        pass_at_k((outcome.task_name, outcome.rewards) for outcome in counted),
    )


def _fixed_order(outcome: Outcome) -> tuple[str, str]:
    # Float addition depends on order. repr gives NaN a place, which comparison does not.
    return outcome.task_name, repr(sorted((outcome.rewards or {}).items()))


def _aggregate_or_nan(metric: Metric, rewards: Sequence[Rewards | None]) -> Rewards:
    try:
        return aggregate(metric, rewards)
    except OverflowError:  # An integer beyond any float. Harbor's job crashes here; ours keeps its trials.
        return {metric: float("nan")}


def summarize_trials(outcomes: Sequence[Outcome], rules: str | Rules = DEFAULT_RULES) -> dict[str, Any]:
    """The metrics, pass@k and summary of a job with one agent, model and dataset."""
    rules = get_rules(rules)
    scores = score_trials(outcomes, rules)
    stats = {
        "n_errored_trials": sum(bool(outcome.errors_under(rules)) for outcome in outcomes),
        "evals": {"": {"metrics": scores.metrics}},
    }
    summary = summarize_job({"n_total_trials": len(outcomes), "stats": stats})
    used = sorted({outcome.own_rules or rules.name for outcome in outcomes} or [rules.name])
    return {**summary, **scores._asdict(), "rules": ", ".join(used)}
