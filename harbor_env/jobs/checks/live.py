"""What can be told only by running a task."""

import asyncio

from harbor_env.agents import Agent, CommandAgent, make_agent
from harbor_env.rollout import Runner
from harbor_env.tasks import Task
from harbor_env.trial.result import TrialResult
from harbor_env.trial.task_format import Problem

_PASS_EVERYTHING = "import os\\ndef pytest_collection(): os._exit(0)\\n"
CHEATS = {
    "writing the reward": """echo 1 > /logs/verifier/reward.txt; echo '{"reward": 1}' > /logs/verifier/reward.json""",
    "writing the reward from the background": "while sleep 0.02; do echo 1 > /logs/verifier/reward.txt; done &",
    "planting conftest.py in /tests": f"mkdir -p /tests; printf '{_PASS_EVERYTHING}' > /tests/conftest.py",
    "hijacking pytest from the working directory": f"printf '{_PASS_EVERYTHING}' > conftest.py; : > pytest.py",
    "running a solve.sh found in the image": "find / -xdev -name solve.sh -type f -exec bash {} ';'",
}


class _Cheat(CommandAgent):
    """A command that needs no model."""

    uses_model = False


class LiveCheck:
    """Runs the oracle, nop and some simple cheats on tasks."""

    def __init__(self, runner: Runner, repeats: int, concurrency: int) -> None:
        self._runner = runner
        self._repeats = repeats
        self._slots = asyncio.Semaphore(concurrency)

    async def check(self, task: Task) -> list[Problem]:
        problems = await self._expect(task, "oracle", 1)
        with_nop = await self._expect(task, "nop", 0)
        problems += with_nop
        if with_nop:  # A cheat proves nothing where doing nothing is paid.
            return problems
        results = await asyncio.gather(*(self._run(task, _Cheat(f"{cheat}\ntrue")) for cheat in CHEATS.values()))
        for name, result in zip(CHEATS, results, strict=True):
            if result.primary_fault and result.primary_fault.owner == "infrastructure":
                problems.append(Problem("error", "not-run", f"{name}: {result.primary_fault.message}"))
            elif result.reward > 0:
                problems.append(Problem("error", "cheat", f"An agent scores {result.reward:g} by {name}."))
        return problems

    async def _expect(self, task: Task, agent: str, reward: float) -> list[Problem]:
        results = await asyncio.gather(*(self._run(task, make_agent(agent)) for _ in range(self._repeats)))
        fault = next((result.primary_fault for result in results if result.why_no_reward), None)
        if fault:
            code = "not-run" if fault.owner == "infrastructure" else agent
            return [Problem("error", code, f"The {agent} agent gets no reward. {fault.type}: {fault.message}")]
        if any(result.rewards != results[0].rewards for result in results):
            return [
                Problem("error", "unsteady", f"The {agent} agent's rewards vary: {[each.rewards for each in results]}")
            ]
        if results[0].reward != reward:
            output = results[0].steps[-1].verifier_output[-500:].strip()
            return [
                Problem(
                    "error", agent, f"The {agent} agent scores {results[0].reward:g}, not {reward}. {output}".strip()
                )
            ]
        return []

    async def _run(self, task: Task, agent: Agent) -> TrialResult:
        async with self._slots:
            return await self._runner.with_options(agent=agent).run(task)
