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
        """Those with no test cache."""
        for agent in controls.agents:
            control = await controls.get(agent)
            self.rewards[agent] = control.reward
            has_solved_it = agent == "oracle" and control.reward is not None and control.reward > 0
            if control.broke_down:
                self.failure = control.fault
            elif has_solved_it:
                await controls.note_harmless(control.signs)
            elif agent == "oracle" and control.signs.name_an_install:
                self.failure = (
                    f"The oracle fails, and the tests cannot install what they need: {control.signs.lines[0]}"
                )
            elif control.reward is None:
                self.notes.append(f"The {agent} agent got no reward. {control.fault}")

    async def compare_with(self, warm: Controls) -> None:
        """The same controls, with the test cache."""
        for agent in warm.agents:
            control = await warm.get(agent)
            if control.broke_down:
                self.failure = control.fault
            elif control.reward != self.rewards[agent]:
                self.failure = (
                    f"The {agent} agent scores {control.reward} with the test cache, and {self.rewards[agent]} "
                    "without. Unless the task is flaky, run it with --no-test-cache."
                )
            elif agent == "oracle" and control.reward is not None and control.reward > 0:
                await warm.note_harmless(control.signs)
