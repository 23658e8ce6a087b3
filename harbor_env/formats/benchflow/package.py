"""What a BenchFlow package has beyond a Harbor task."""

from dataclasses import dataclass

from harbor_env.formats.benchflow import schema
from harbor_env.formats.benchflow.front_matter import Json
from harbor_env.formats.benchflow.interaction import Interaction
from harbor_env.formats.benchflow.refusals import Refusal
from harbor_env.formats.benchflow.strategies import RewardKit, Script, Strategy
from harbor_env.scoring.envelope import Contract


@dataclass(frozen=True)
class Package:
    """The `details` of a task that was read from task.md."""

    config: schema.Config
    namespace: Json  # `benchflow:`
    interaction: Interaction
    strategy: Strategy
    contract: Contract
    details_path: str
    refusals: tuple[Refusal, ...]

    @property
    def runs_code(self) -> bool:
        """In the sandbox. Otherwise the scoring is done on the runner."""
        return isinstance(self.strategy, Script | RewardKit)

    @property
    def runs_test_sh(self) -> bool:
        return self.strategy == Script()
