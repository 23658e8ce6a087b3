"""The one lifecycle that every entry point runs: start, agent, guard, verify, collect, stop."""

from harbor_env.config.trial import TrialConfig
from harbor_env.trial.result import Fault, StepResult, TrialResult
from harbor_env.trial.trial import Trial

__all__ = ["Fault", "StepResult", "Trial", "TrialConfig", "TrialResult"]
