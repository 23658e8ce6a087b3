"""Work that the agent leaves running. Each piece is ready within 0.8 s."""

from benchmarks.parity.feature import Feature, Kind

LAUNCHERS = {
    "plain": "{} &",
    "nohup": "nohup {} >/dev/null 2>&1 &",
    "setsid": "setsid {} >/dev/null 2>&1 </dev/null &",
    "disowned": "{} >/tmp/job.log 2>&1 & disown",
    "orphan": "({} &)",
    "piped": "{} 2>&1 | tee /tmp/piped.log >/dev/null &",
    "logged": "{} >>/logs/agent/job.log 2>&1 &",
}


def launch(random, script):
    way = random.choice(list(LAUNCHERS))
    return way, LAUNCHERS[way].format(f'bash -c "{script}"')


def jobs(random):
    delay = random.choice([0, 0.3, 0.6])
    target = random.choice(["/tmp/late", "/tmp/late", "/logs/agent/late", "/logs/artifacts/late"])
    way, late = launch(random, f"sleep {delay}; echo working; echo 5 > {target}")
    return [Feature(f"job-{way}", solve=late, tests_see={"done": f"cat {target}"})]


def workers(random):
    way, worker = launch(random, "until [ -e /tmp/question ]; do sleep 0.1; done; echo working; echo 6 > /tmp/reply")
    reply = "touch /tmp/question; sleep 0.8; cat /tmp/reply"
    return [Feature(f"worker-{way}", solve=worker, tests_see={"reply": reply})]


def servers(random):
    delay = random.choice([0, 0.2, 0.4])
    way, server = launch(random, f"sleep {delay}; exec python3 -u -m http.server 8200 --bind 127.0.0.1 -d /srv")
    request = "curl -fsS -m 5 -o /dev/null http://127.0.0.1:8200/"
    # A server whose output has lost its reader may still answer once.
    return [Feature(f"server-{way}", solve=server, tests_see={"answers": request, "answers-again": request})]


def endings(random):
    timeout = Feature("agent-timeout", config={"agent": "timeout_sec = 7"}, solve="sleep 60")
    return [timeout, timeout, Feature("agent-fails", solve="exit 3")]


KINDS = [
    Kind("worker", workers, 0.25),
    Kind("job", jobs, 0.3),
    Kind("server", servers, 0.35),
    Kind("ending", endings, 0.2, 0.08),
]
