"""Deciding by controls whose fault a failed grading was, and whether a 0 was earned.

What a rollout printed or broke may raise a question. Only a control answers it, since the policy cannot reach one.
"""

from collections.abc import Callable

from harbor_env.errors import SandboxError, TamperingError, VerifierDownloadError
from harbor_env.tasks.paths import REWARD_JSON
from harbor_env.trial.grading.controls import Control, Controls
from harbor_env.trial.output.recorder import TrialRecorder
from harbor_env.trial.result import StepResult, Verdict

JSON_IN_DOUBT = f"{REWARD_JSON} appeared, though the tests write only reward.txt."


async def review(recorder: TrialRecorder, controls_for: Callable[[int], Controls]) -> None:
    """`controls_for` is given the number of steps up to the one in question."""
    result = recorder.result
    if any(fault.external or fault.is_a(TamperingError) for fault in result.faults):
        return
    as_played = result.why_no_reward
    for number, step in enumerate(result.steps, 1):
        if step.json_in_doubt:
            await _review_reward_json(recorder, step, controls_for(number))
        if step.signs.lines and not (step.exception and step.exception.is_a(TamperingError)):
            await _review_download(recorder, step, controls_for(number))
        if result.why_no_reward is not as_played:  # A control has convicted or masked it.
            return
    last = result.steps[-1]
    lost_a_step = not last.graded and any(fault.owner != "agent" for fault in last.faults)
    if lost_a_step or result.masking_fault:
        await _review_failure(recorder, controls_for(len(result.steps)))


async def _review_reward_json(recorder: TrialRecorder, step: StepResult, controls: Controls) -> None:
    """A reward.json that the tests never name was written by a grader in the image, or by the agent's process."""
    for agent in controls.agents:
        control = await controls.get(agent)
        if control.broke_down:
            recorder.mask(
                SandboxError(f"{JSON_IN_DOUBT} The control that was to explain it broke down: {control.fault}")
            )
            _note(recorder, controls, "reward_json", "infrastructure")
            return
        # A solution cannot vouch for a file that its own process may have written.
        if control.tests_wrote_json and not (control.left_running and step.by_the_oracle):
            _note(recorder, controls, "reward_json", None)
            return
    recorder.convict(step, TamperingError(JSON_IN_DOUBT))
    _note(recorder, controls, "reward_json", "agent")


async def _review_download(recorder: TrialRecorder, step: StepResult, controls: Controls) -> None:
    """The tests gave nothing, and printed signs of a failed download."""
    harmless = await controls.harmless_signs()
    unexplained = [line for line in step.signs.lines if line not in harmless]
    if not unexplained:
        return
    witness = await _find_outage(controls, step.timings["verifier"].started_at.timestamp())
    if witness:
        message = f"The tests could not install what they need, nor could a control's: {witness.signs.lines[0]}"
        recorder.mask(VerifierDownloadError(message))
    else:
        recorder.result.warnings.append(
            f"The tests printed {unexplained[0]!r}, but controls showed no failed download."
        )
    _note(recorder, controls, "failed_download", "infrastructure" if witness else "agent")


async def _review_failure(recorder: TrialRecorder, controls: Controls) -> None:
    """The grading failed after the agent had acted, and the host saw no fault of its own."""
    for agent in controls.agents:
        control = await controls.get(agent)
        if control.reward is not None:
            who = "no agent" if agent == "nop" else "the oracle"
            recorder.blame_the_agent(f"In a fresh sandbox with {who}, the same tests gave a reward.")
            _note(recorder, controls, "no_reward", "agent")
            return
        recorder.result.warnings.append(f"The control with the {agent} agent got no reward either. {control.fault}")
    error = recorder.result.primary_fault
    _note(recorder, controls, "no_reward", error.owner if error else None)


async def _find_outage(controls: Controls, since: float) -> Control | None:
    """A fresh control whose downloads failed in a way that no answer could have overcome."""
    nop = await controls.get("nop", since)
    if nop.broke_down or not nop.signs.lines:
        return None
    if "oracle" not in controls.agents:
        return nop if nop.signs.name_an_install and not nop.signs.tests_ran else None
    oracle = await controls.get("oracle", since)
    if oracle.broke_down:
        return None
    if oracle.reward is None or oracle.reward <= 0:
        return oracle if oracle.signs.lines else None
    await controls.note_harmless(oracle.signs)
    if set(nop.signs.lines) <= set(oracle.signs.lines):
        return None
    # Either any wrong answer prints them, as when the tests call the agent's server, or the outage has just ended.
    again = await controls.get("nop", oracle.ended)
    if again.broke_down:
        return None
    lasting = set(nop.signs.lines) & set(again.signs.lines)
    await controls.note_harmless(nop.signs._replace(lines=tuple(lasting)))
    return None if lasting - set(oracle.signs.lines) else nop


def _note(recorder: TrialRecorder, controls: Controls, question: str, owner: str | None) -> None:
    recorder.result.control = Verdict(question, tuple(controls.asked), owner, reused=not controls.ran_any)
