import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from harbor_starter import TASKS, load_environment
from support.agents import SHELL_LOOP
from support.model_server import API_KEY, turns_so_far
from support.peers import ask_harbor


@pytest.mark.parametrize(("agent", "reward"), [("oracle", 1), ("nop", 0)])
def test_the_oracle_passes_and_nop_fails(sandbox_name, agent, reward):
    env = load_environment(agent=agent, sandbox=sandbox_name)
    outputs = env.evaluate_sync(None, "", max_concurrent=3)["outputs"]
    assert [(each["reward"], each["harbor"]["error"], each["harbor"]["tampering"]) for each in outputs] == [
        (reward, None, [])
    ] * 10


def test_real_harbor_reads_the_same_instructions(rules):
    rows = load_environment().dataset
    harbors = ask_harbor(rules, "read_task", [(row["info"]["task_dir"],) for row in rows])
    assert [instruction for instruction, _ in harbors] == [row["prompt"][0]["content"] for row in rows]


def test_vf_eval(any_sandbox, model, tmp_path):
    solution = (TASKS / "fix-median/solution/solve.sh").read_text()
    model.script = lambda request: [solution, "done"][turns_so_far(request)]
    arguments = {"run_command": SHELL_LOOP, "tasks": ["fix-median"], "sandbox": any_sandbox}
    command = [
        Path(sys.executable).with_name("vf-eval"),
        "harbor-starter",
        "-m",
        "policy",
        "-b",
        model.url,
        "-k",
        "KEY",
    ]
    command += ["-n", "1", "-r", "2", "-a", json.dumps(arguments), "--save-results", "--disable-tui"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"KEY": API_KEY}, check=True)
    (results,) = tmp_path.glob("**/results.jsonl")
    rollouts = [json.loads(line) for line in results.read_text().splitlines()]
    assert [(each["reward"], each["num_turns"]) for each in rollouts] == [(1, 2)] * 2
