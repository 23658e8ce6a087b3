"""Our faults as Rollout's 17 error types."""

from harbor_env.errors import EnvironmentStartTimeoutError, ImagePullError
from harbor_env.gateway import Json
from harbor_env.jobs.plan import PlannedTrial
from harbor_env.tasks import Task
from harbor_env.trial.result import Fault, TrialResult
from harbor_env.trial.setup.layout import agent_environment

_TYPES = {
    "SandboxBuildFailedError": "environment_build_failed",
    "ResourcesUnavailableError": "environment_resource_allocation_failed",
    "DiskFullError": "environment_resource_allocation_failed",
    "AgentInstallError": "agent_install_failed",
    "AgentSetupTimeoutError": "agent_install_timeout",
    "NonZeroAgentExitCodeError": "agent_execution_failed",
    "OutOfMemoryError": "agent_execution_failed",
    "StorageLimitError": "agent_execution_failed",
    "AgentTimeoutError": "agent_execution_timeout",
    "VerifierFailedError": "verifier_failed",
    "VerifierOutOfMemoryError": "verifier_failed",
    "VerifierError": "verifier_failed",
    "VerifierDownloadError": "verifier_failed",
    "VerifierTimeoutError": "verifier_timeout",
    "RewardFileNotFoundError": "verifier_reward_missing",
    "RewardFileEmptyError": "verifier_reward_invalid",
    "VerifierOutputParseError": "verifier_reward_invalid",
    "UnusableRewardError": "verifier_reward_invalid",
    "TaskNotFoundError": "task_not_found",
}


def rollout_error(planned: PlannedTrial, result: TrialResult) -> Json | None:
    if fault := result.primary_fault:
        return {"type": _TYPES.get(fault.type) or _by_phase(fault, planned, result), "message": fault.message}
    if result.teardown_failure:
        return {"type": "environment_teardown_failed", "message": result.teardown_failure}
    return None


def _by_phase(fault: Fault, planned: PlannedTrial, result: TrialResult) -> str:
    if fault.phase != "environment_setup" or fault.traceback:
        return "task_invalid" if fault.owner == "task" else "internal_error"
    if result.image:
        return "environment_start_failed"
    if fault.is_a(EnvironmentStartTimeoutError):
        return "environment_build_timeout"
    if fault.is_a(ImagePullError) and isinstance(planned.task, Task):
        is_built = agent_environment(planned.task, planned.pair.settings).image_reference() is None
        return "environment_build_failed" if is_built else "environment_image_pull_failed"
    return "task_invalid" if fault.owner == "task" else "environment_start_failed"
