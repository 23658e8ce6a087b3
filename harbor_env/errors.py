"""What can go wrong in a trial, and whose fault it is. Where Harbor has the same error, the name is Harbor's."""

from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from pydantic import ValidationError

Owner = Literal["agent", "verifier", "task", "infrastructure"]


class TrialError(Exception):
    owner: Owner = "infrastructure"
    reason_code = "harbor_trial_failed"
    retryable = False
    external = False  # The host saw it come from outside the sandbox, so no control need ask if the agent caused it.


class TaskError(TrialError, ValueError):
    """A task cannot be read or run as it is written."""

    owner = "task"


class UnsupportedFeatureError(TaskError):
    pass


class TaskNotFoundError(TaskError):
    pass


class ResourcesUnavailableError(UnsupportedFeatureError):
    pass


class SandboxBuildFailedError(TrialError):
    owner = "task"


class HealthcheckError(TrialError):
    owner = "task"


class SandboxError(TrialError):
    """The sandbox, or the engine under it, failed."""

    retryable = True
    external = True


class DiskFullError(SandboxError):
    pass


class ImagePullError(SandboxError):
    pass


class EnvironmentStartTimeoutError(SandboxError):
    reason_code = "harbor_environment_start_timeout_error"


class VerifierDownloadError(TrialError):
    """The tests could not install their tools, in the rollout and in a control alike."""

    retryable = True
    external = True


class AgentInstallError(TrialError):
    retryable = True
    external = True


class AgentSetupTimeoutError(AgentInstallError):
    retryable = False


class AgentTimeoutError(TrialError):
    owner = "agent"
    reason_code = "harbor_agent_timeout_error"


class NonZeroAgentExitCodeError(TrialError):
    owner = "agent"
    reason_code = "harbor_nonzero_exit"


class OutOfMemoryError(TrialError):
    owner = "agent"


class StorageLimitError(TrialError):
    """The agent filled the task's `storage_mb`."""

    owner = "agent"


class TamperingError(TrialError):
    """The agent interfered with the grading in a way that cannot be undone."""

    owner = "agent"


class ApiError(TrialError):
    """The model gave no answer. `status` is the HTTP status that the agent is told."""

    code: str | None = None
    external = True

    def __init__(self, message: str, status: int = 502) -> None:
        super().__init__(message)
        self.status = status
        self.retryable = status in (408, 409, 429) or status >= 500


class BadRequestError(ApiError):
    owner = "agent"


class ContextWindowExceededError(BadRequestError):
    code = "context_length_exceeded"


class CallLimitError(BadRequestError):
    def __init__(self, limit: str) -> None:
        super().__init__(f"This rollout may make no more calls: {limit}.", 400)
        self.limit = limit


class VerifierError(TrialError):
    owner = "verifier"


class VerifierTimeoutError(VerifierError):
    reason_code = "harbor_verifier_timeout_error"


class VerifierFailedError(VerifierError):
    """test.sh exited with a status other than 0, under rules that mind."""


class VerifierOutOfMemoryError(VerifierError):
    pass


class RewardFileNotFoundError(VerifierError):
    reason_code = "harbor_reward_missing"


class RewardFileEmptyError(VerifierError):
    reason_code = "harbor_reward_empty"


class VerifierOutputParseError(VerifierError):
    reason_code = "harbor_reward_parse_error"


class JudgeError(VerifierError):
    """A judge gave no usable verdict."""

    external = True


class EvidenceMissingError(TrialError):
    """The agent left nothing where a judge is to look. As the verifier's fault, it would spare the agent its 0."""

    owner = "agent"
    reason_code = "harbor_reward_missing"


class UnusableRewardError(VerifierError):
    """Harbor accepts these rewards, but they hold no finite number to train on."""

    reason_code = "harbor_result_invalid"


def describe_invalid(error: "ValidationError") -> str:
    """On one line: each key, and what is wrong with it."""
    problems = []
    for each in error.errors():
        key, problem = ".".join(map(str, each["loc"])), each["msg"].removeprefix("Value error, ")
        problems.append(f"{key}: {problem}" if key else problem)
    return "; ".join(problems)
