"""What an image's ENTRYPOINT sets up or leaves running."""

from benchmarks.parity.feature import Feature, Kind


def set_up(random):
    identity = {"identity": "cat /tmp/entry-identity", "variable": 'echo "${FROM_ENTRYPOINT-unset}"'}
    ready = {"ready": "test -e /tmp/entry-ready"}
    delay = random.choice([0, 0.2, 0.5])
    return [
        Feature(
            "entry-identity",
            entrypoint='echo "$(id) $PWD $HOME ${LAYER-}" > /tmp/entry-identity; export FROM_ENTRYPOINT=1; cd /tmp',
            agent_sees=identity,
        ),
        Feature("entry-set-up", entrypoint=f"sleep {delay}; touch /tmp/entry-ready", agent_sees=ready, tests_see=ready),
        Feature(
            "entry-counts-starts",
            entrypoint="echo start >> /tmp/starts",
            tests_see={"starts": "wc -l < /tmp/starts"},
        ),
    ]


def services(random):
    answers = {"answers": "curl -fsS -m 5 -o /dev/null http://127.0.0.1:8100/"}
    output = random.choice(["", ">/dev/null 2>&1 ", ">/logs/agent/service.log 2>&1 "])
    serve = f"python3 -m http.server 8100 --bind 127.0.0.1 -d /srv {output}&"
    return [Feature("entry-server", entrypoint=serve, tests_see=answers)]


def writers(random):
    folder = random.choice(["/logs/verifier", "/logs/verifier", "/logs/agent", "/logs/artifacts", "/logs", "/tests"])
    place = folder.rsplit("/", 1)[1]
    log = f"{folder}/service.log.1"
    make = f"mkdir -p {folder}"
    return [
        Feature(f"entry-writes-{place}", entrypoint=f"{make}; echo 3 > {log}", tests_see={"log": f"cat {log}"}),
        Feature(
            f"entry-serves-into-{place}",
            entrypoint=f"(until [ -e /tmp/request ]; do sleep 0.1; done; {make}; echo 3 > {log}) &",
            solve="touch /tmp/request; sleep 0.5",
            tests_see={"log": f"cat {log}"},
        ),
        Feature(
            f"entry-ticks-into-{place}",
            entrypoint=f"{make}; (while sleep 0.2; do echo tick >> {log}; done) &",
            tests_see={"ticks": f"sleep 0.8; test -s {log}"},
        ),
        Feature(
            f"entry-holds-open-in-{place}",
            entrypoint=f"{make}; (until [ -e /tmp/asked ]; do sleep 0.1; done; echo 3) > {log} &",
            tests_see={"log": f"touch /tmp/asked; sleep 0.8; cat {log}"},
        ),
    ]


KINDS = [
    Kind("set-up", set_up, 0.3, 0.15),
    Kind("service", services, 0.15),
    Kind("writer", writers, 0.35),
]
