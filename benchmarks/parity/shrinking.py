"""Shrinks failing tasks side by side, since each batch of questions costs a start of Harbor."""

from collections.abc import Callable, Generator
from dataclasses import replace

from benchmarks.parity.assembly import observation_key
from benchmarks.parity.feature import Feature

Task = list[Feature]


def shrink_all(
    tasks: dict[str, Task],
    keys: dict[str, set[str]],
    still_fail: Callable[[list[tuple[str, Task]]], list[bool]],
) -> dict[str, Task]:
    """`keys` are the observations that differ. `still_fail` judges candidates, each with its task's name."""
    shrinkers = {name: _shrink(task, keys[name]) for name, task in tasks.items()}
    verdicts = dict.fromkeys(tasks)
    smallest = {}
    while True:
        questions = []
        for name, answers in verdicts.items():
            try:
                questions += [(name, candidate) for candidate in shrinkers[name].send(answers)]
            except StopIteration as end:
                smallest[name] = end.value
        if not questions:
            return smallest
        verdicts = {}
        for (name, _), fails in zip(questions, still_fail(questions), strict=True):
            verdicts.setdefault(name, []).append(fails)


def _shrink(task: Task, keys: set[str]) -> Generator[list[Task], list[bool], Task]:
    """Yields candidates, and is sent which of them fail. No single feature can be dropped from the result."""
    # A key names its feature, and most often that feature is the whole cause.
    suspects = [[feature] for feature in task if any(key.startswith(f"{feature.name}.") for key in keys)]
    if suspects and len(task) > 1:
        alone = yield from _failing(suspects)
        if alone:
            task = alone[0]

    while task:
        smaller = yield from _failing([_without(task, feature) for feature in task])
        if not smaller:
            break
        # What can go one at a time can usually go together, which saves a round for each.
        needed = [feature for feature in task if _without(task, feature) not in smaller]
        task = smaller[0]
        if len(smaller) > 1 and (yield from _failing([needed])):
            task = needed

    quieter = [_observing_only(feature, keys) for feature in task]
    if quieter != task and (yield from _failing([quieter])):
        return quieter
    return task


def _failing(candidates: list[Task]) -> Generator[list[Task], list[bool], list[Task]]:
    verdicts = yield candidates
    return [candidate for candidate, fails in zip(candidates, verdicts, strict=True) if fails]


def _without(task: Task, dropped: Feature) -> Task:
    return [feature for feature in task if feature is not dropped]


def _observing_only(feature: Feature, keys: set[str]) -> Feature:
    def kept(observer, observations):
        return {name: text for name, text in observations.items() if observation_key(feature, observer, name) in keys}

    return replace(feature, agent_sees=kept("agent", feature.agent_sees), tests_see=kept("tests", feature.tests_see))
