"""The figures of a report, as plain data. docs/reports.md describes the keys."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from statistics import fmean

from harbor_env.gateway import Json
from harbor_env.jobs.reports.reading import Checkpoint
from harbor_env.jobs.reports.uncertainty import holm, mean_with_interval, sign_flip_p
from harbor_env.jobs.stats import group_stats, total
from harbor_env.scoring import get_rules
from harbor_env.scoring.pass_at_k import pass_at_each_k

SIGNIFICANCE = 0.05

RewardsByTask = dict[str, list[float]]


def compare(checkpoints: Sequence[Checkpoint], notes: Sequence[str]) -> Json:
    rewards = [_rewards_by_task(each) for each in checkpoints]
    differences = []
    for (a, of_a), (b, of_b) in combinations(zip(checkpoints, rewards, strict=True), 2):
        difference = _difference(a.label, of_a, b.label, of_b)
        if difference and _same_benchmark(a, b):
            differences.append(difference)
    for difference, p in zip(differences, holm([each["p"] for each in differences]), strict=True):
        difference |= {"p_adjusted": p, "significant": p < SIGNIFICANCE}
    return {
        "checkpoints": [_describe(*each) for each in zip(checkpoints, rewards, strict=True)],
        "differences": differences,
        "no_signal": _without_signal(checkpoints),
        "notes": [*notes, *_caveats(checkpoints)],
    }


def task_labels(checkpoints: Sequence[Checkpoint]) -> dict[tuple[str | None, str], str]:
    """By dataset and name. The dataset is shown only if there are several."""
    keys = {(record.dataset, record.outcome.task_name) for each in checkpoints for record in each.records}
    several = len({dataset for dataset, _ in keys}) > 1
    return {(dataset, name): f"{dataset}/{name}" if several and dataset else name for dataset, name in keys}


def _same_benchmark(a: Checkpoint, b: Checkpoint) -> bool:
    return a.records[0].dataset == b.records[0].dataset


def _rewards_by_task(checkpoint: Checkpoint) -> RewardsByTask:
    found = defaultdict(list)
    for record in checkpoint.records:
        if record.reward is not None:
            found[record.outcome.task_name].append(record.reward)
    return dict(found)


def _describe(checkpoint: Checkpoint, rewards: RewardsByTask) -> Json:
    records, first = checkpoint.records, checkpoint.records[0]
    stats, rules = group_stats(records, checkpoint.metrics), get_rules(first.rules)
    mean, interval = mean_with_interval(list(rewards.values())) if rewards else (None, None)
    if interval and _are_fractions(rewards):
        interval = max(interval[0], 0.0), min(interval[1], 1.0)
    counted = [(each.outcome.task_name, each.outcome.rewards) for each in records if each.outcome.counts_under(rules)]
    errors: dict[str, Counter[str]] = defaultdict(Counter)
    for record in records:
        if record.error_owner and record.error_type:
            errors[record.error_owner][record.error_type] += 1
    return {
        "label": checkpoint.label,
        "job": checkpoint.folder.name,
        "group": first.group,
        "dataset": first.dataset,
        "rules": _rules_of(checkpoint),
        "trials": len(records),
        "counted": len(counted),
        "tasks": len({record.outcome.task_name for record in records}),
        "mean_reward": mean,
        "interval": interval,
        "metrics": stats["metrics"],
        "pass_at_k": stats["pass_at_k"],
        "pass_curve": pass_at_each_k(counted),
        "errors": {owner: dict(types) for owner, types in sorted(errors.items())},
        "tampered": sum(bool(record.tampering) for record in records),
        "cost": total(record.cost for record in records),
    }


def _difference(a: str, of_a: RewardsByTask, b: str, of_b: RewardsByTask) -> Json | None:
    gaps = [fmean(of_a[task]) - fmean(of_b[task]) for task in sorted(of_a.keys() & of_b.keys())]
    if not gaps:
        return None
    if sum(gaps) < 0:
        a, b, gaps = b, a, [-gap for gap in gaps]
    mean, interval = mean_with_interval([[gap] for gap in gaps])
    if interval and _are_fractions(of_a) and _are_fractions(of_b):
        interval = max(interval[0], -1.0), min(interval[1], 1.0)
    return {
        "ahead": a,
        "behind": b,
        "tasks": len(gaps),
        "difference": mean,
        "interval": interval,
        "p": sign_flip_p(gaps),
    }


def _are_fractions(rewards: RewardsByTask) -> bool:
    return all(0 <= reward <= 1 for each in rewards.values() for reward in each)


def _without_signal(checkpoints: Sequence[Checkpoint]) -> Json:
    labels, rewards = task_labels(checkpoints), defaultdict(list)
    for checkpoint in checkpoints:
        for record in checkpoint.records:
            if record.reward is not None:
                rewards[labels[record.dataset, record.outcome.task_name]].append(record.reward)
    return {
        kind: sorted(task for task, values in rewards.items() if len(values) > 1 and set(values) == {value})
        for kind, value in (("always", 1), ("never", 0))
    }


def _rules_of(checkpoint: Checkpoint) -> str:
    return ", ".join(sorted({record.rules for record in checkpoint.records}))


def _caveats(checkpoints: Sequence[Checkpoint]) -> Iterator[str]:
    records = [record for each in checkpoints for record in each.records]
    rules = sorted(set(map(_rules_of, checkpoints)))
    if len(rules) > 1:
        yield f"These jobs were scored under different rules: {'; '.join(rules)}."
    for each in checkpoints:
        left_out = sum(record.reward is None for record in each.records)
        if left_out:
            yield f"{each.label}: the rules leave {left_out} of {len(each.records)} trials out of its score."
    datasets = defaultdict(set)
    for record in records:
        datasets[record.outcome.task_name].add(record.dataset or "adhoc")
    unpaired = sorted({name for names in datasets.values() if len(names) > 1 for name in names})
    if unpaired:
        yield f"The datasets {', '.join(unpaired)} share names of tasks. Only runs on one dataset are paired."
    versions = defaultdict(set)
    for record in records:  # Our checksums, which come with an attempt's number, are not Harbor's.
        if record.checksum:
            versions[record.dataset, record.outcome.task_name, record.attempt is None].add(record.checksum)
    changed = sorted({name for (_, name, _), found in versions.items() if len(found) > 1})
    if changed:
        yield f"The content of {len(changed)} tasks differs between trials: {', '.join(changed[:10])}."
    lost = sum(record.error_owner == "infrastructure" for record in records)
    if lost:
        yield f"{lost} trials failed through the infrastructure. `harbor-env resume` runs those of our jobs again."
    for caveat, count in Counter(caveat for record in records for caveat in record.caveats).items():
        yield f"{count} of {len(records)} trials {caveat}."
