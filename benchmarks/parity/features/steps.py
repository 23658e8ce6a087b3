"""What a task with steps can have. Without the steps, these features do nothing."""

from benchmarks.parity.feature import Feature, Kind, stat_of


def scoring(random):
    # Every step's `reward` is 1.
    threshold = random.choice(["1.0", "{ reward = 0.5 }", "2.0", "{ absent = 0.0 }"])
    final = 'multi_step_reward_strategy = "final"'
    return [
        Feature("final", config={"": final}),
        Feature("min-reward", config={"steps.one": f"min_reward = {threshold}"}),
        Feature("final-min-reward", config={"": final, "steps.one": f"min_reward = {threshold}"}),
    ]


def workdir_files(random):
    step = random.choice(["one", "two"])
    folder = f"steps/{step}/workdir"
    seen = {"input": "cat input/data.txt", "link": "readlink input/link", "here-mode": "stat -c %a ."}
    seen |= stat_of("input/data.txt")
    record = 'echo "$(id -u) $PWD $0" > /tmp/set-up\n'
    set_up = {"ran": "cat /tmp/set-up", "stays": "test -e setup.sh"}
    return [
        Feature(
            "step-files",
            files={f"{folder}/input/data.txt": "42\n"},
            links={f"{folder}/input/link": "data.txt"},
            agent_sees=seen,
        ),
        Feature("step-setup", files={f"{folder}/setup.sh": record}, agent_sees=set_up),
        Feature(
            "step-setup-background",
            files={f"{folder}/setup.sh": "nohup sleep 300 >/dev/null 2>&1 &\necho 4 > /logs/agent/from-setup\n"},
            tests_see={"alive": 'pgrep -cxf "sleep 300"', "log": "cat /logs/agent/from-setup"},
        ),
        Feature("step-setup-fails", files={"steps/two/workdir/setup.sh": "exit 1\n"}),
    ]


def survivors(random):
    places = {"agent": "/logs/agent", "artifacts": "/logs/artifacts", "solution": "/solution", "tmp": "/tmp"}
    seen = {name: f"cat {folder}/from-one" for name, folder in places.items()}
    write = "; ".join(f"echo 8 > {folder}/from-one" for folder in places.values())
    count = "echo x >> {0}/runs; wc -l < {0}/runs"
    return [
        Feature("outlives-agent", solve=write, agent_sees=seen, tests_see=seen),
        Feature(
            "outlives-tests",
            agent_sees={"verifier": "cat /logs/verifier/runs", "tmp": "cat /tmp/runs"},
            tests_see={name: count.format(f"/logs/{name}") for name in ["verifier", "agent", "artifacts"]}
            | {"tmp": count.format("/tmp")},
        ),
    ]


def step_settings(random):
    identity = {"uid": "id -u"}
    return [
        Feature("step-agent-user", config={"steps.two": 'agent.user = "nobody"'}, agent_sees=identity),
        Feature("step-verifier-user", config={"steps.one": 'verifier.user = "nobody"'}, tests_see=identity),
        Feature("step-env", config={"steps.one": 'verifier.env.STEP = "5"'}, tests_see={"value": 'echo "${STEP-0}"'}),
        Feature(
            "step-artifact",
            config={"steps.one": 'artifacts = ["/tmp/of-step"]'},
            solve="echo 42 > /tmp/of-step",
            tests_see={"content": "cat /tmp/of-step", **stat_of("/tmp/of-step")},
        ),
    ]


KINDS = [
    Kind("scoring", scoring, 0.35, 0.35, needs_steps=True),
    Kind("workdir files", workdir_files, 0.7, 0.7, needs_steps=True),
    Kind("survivors", survivors, 0.8, 0.8, needs_steps=True),
    Kind("step settings", step_settings, 0.5, 0.5, needs_steps=True),
]
