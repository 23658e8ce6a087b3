"""Real agents, installed from their registries, solving a starter task in a sandbox with no network."""

import shlex

from harbor_starter import TASKS, load_environment
from support.model_server import tool_call, turns_so_far

SOLUTION = shlex.join(["bash", "-c", (TASKS / "fix-median/solution/solve.sh").read_text()])


async def test_mini_swe_agent(sandbox_name, model):
    commands = ["cat stats.py", SOLUTION, "echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT"]
    model.script = lambda request: tool_call("bash", command=commands[turns_so_far(request)])
    env = load_environment(
        install="pip install -q --target /opt/mini mini-swe-agent==2.4.6",
        run_command='PYTHONPATH=/opt/mini /opt/mini/bin/mini -m "openai/$OPENAI_MODEL" -y --exit-immediately '
        '-t "$(cat /task/instruction.md)"',
        environment_vars={
            "MSWEA_CONFIGURED": "true",
            "MSWEA_COST_TRACKING": "ignore_errors",
            "LITELLM_LOCAL_MODEL_COST_MAP": "True",
        },
        tasks=["fix-median"],
        sandbox=sandbox_name,
        network="host",
    )
    state = await env.rollout(env.dataset[0], model.client(), "policy")
    assert (state["harbor"]["error"], state["reward"], len(state["trajectory"])) == (None, 1.0, 3)
    assert "def median" in state["trajectory"][1]["prompt"][-1].content
