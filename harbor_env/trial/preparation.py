"""What came of preparing a task ahead of a run."""

from dataclasses import dataclass, field

from harbor_env.trial.caching.store import CacheIndex
from harbor_env.trial.grading.controls import Controls


@dataclass
class Preparation:
    """One task's images, test cache and controls, as `harbor-env prepare` reports them."""

    task_name: str
    failure: str | None = None  # what would fail each of its trials too
    cache_bytes: int | None = None  # None if its tests have no cache
    rewards: dict[str, float | None] = field(default_factory=dict)  # of each control's agent
    notes: list[str] = field(default_factory=list)

    def note_cache(self, index: CacheIndex) -> None:
        self.cache_bytes = index.content_bytes
        if index.failure:
            self.notes.append(f"The test cache is not whole. {index.failure}")

    async def run_controls(self, controls: Controls) -> None:
        for agent in controls.agents:
            control = await controls.get(agent)
            self.rewards[agent] = control.reward
            if control.broke_down:
                self.failure = control.fault
            elif control.reward is None:
                self.notes.append(f"The {agent} agent got no reward. {control.fault}")
            elif agent == "oracle" and control.reward > 0:
                await controls.note_harmless(control.signs)
