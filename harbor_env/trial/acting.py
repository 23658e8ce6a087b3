"""The agent's turn in a step: open the model to it, let it run, and make sure that it has stopped."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import replace

from harbor_env.agents import Agent, Workspace
from harbor_env.errors import AgentTimeoutError, ApiError
from harbor_env.gateway import Session
from harbor_env.sandboxes import Sandbox
from harbor_env.trial.ledger import Ledger
from harbor_env.trial.result import StepResult


@contextlib.asynccontextmanager
async def model_access(session: Session | None, sandbox: Sandbox) -> AsyncIterator[dict[str, str]]:
    if session is None:
        yield {}
        return
    from harbor_env.gateway.server import serve  # aiohttp is slow to import, and the oracle does without.

    async with serve(session, sandbox) as env:
        yield env


async def run_agent(agent: Agent, workspace: Workspace, seconds: float | None) -> None:
    """Returns when the agent ends or meets a limit on its calls. Its processes may still be running."""
    session = workspace.session
    work = asyncio.create_task(agent.run(workspace))
    waits: list[asyncio.Task[object]] = [work]
    if session:
        waits.append(asyncio.create_task(session.limit_reached.wait()))
    try:
        ended, _ = await asyncio.wait(waits, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in waits:
            task.cancel()
        await asyncio.gather(*waits, return_exceptions=True)
    if not ended:
        raise AgentTimeoutError(f"The agent was stopped after its {seconds:g} s.")
    if not (session and session.limit):
        work.result()


def note_the_models_part(session: Session, record: StepResult, ledger: Ledger) -> None:
    """Tell an agent that failed from one that its model let down."""
    result, failure, waited = ledger.result, session.failure, session.abandoned_after_sec
    result.limit = session.limit
    if failure and failure.owner == "agent":  # The policy's own doing, so the tests decide.
        result.warnings.append(f"The model server refused a call: {failure}")
    elif failure:  # It came first, and is why the agent gave up.
        record.faults.insert(0, ledger.fault(failure))
    elif record.faults and waited is not None:
        message = f"The agent ended while a call to the model had been waiting for {waited:.0f} s."
        if session.turns:
            result.warnings.append(message)
        else:  # It goes last and is not retried, so that the metrics stay Harbor's.
            record.faults.append(replace(ledger.fault(ApiError(f"{message} None was answered.")), retryable=False))
