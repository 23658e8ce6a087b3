"""The rubric that hands verifiers what the rollout has already settled, so that the two cannot differ."""

import verifiers as vf


async def harbor_reward(state: vf.State) -> float:
    return float(state["harbor"]["reward"])


class TrialRubric(vf.Rubric):
    """Reports the trial's reward as the rubric's, and keeps the trial's metrics."""

    def __init__(self) -> None:
        super().__init__(funcs=[harbor_reward])

    async def score_rollout(self, state: vf.State) -> None:
        metrics = state["metrics"]
        await super().score_rollout(state)
        state["metrics"] = metrics | state["metrics"]

    async def score_group(self, states: list[vf.State]) -> None:
        all_metrics = [state["metrics"] for state in states]
        await super().score_group(states)
        for state, metrics in zip(states, all_metrics, strict=True):
            state["metrics"] = metrics | state["metrics"]
