"""Who the image, the agent and the tests run as."""

from benchmarks.parity.feature import Feature, Kind

IDENTITY = {"uid": "id -u", "gid": "id -g", "groups": "id -G", "home": 'echo "$HOME"'}


def accounts(random, name, uid):
    """A command that makes a user, and a way to name that user or one with no account."""
    build = f"groupadd -g {uid + 1} {name}-team && useradd -m -u {uid} -G {name}-team {name}"
    spellings = [name, name, name, str(uid), f"{name}:{name}-team", f"{uid}:{uid + 1}", f"{uid}:0", str(uid + 7)]
    return build, random.choice([*spellings, f"{uid + 7}:{uid + 8}", "nobody", "root"])


def as_toml(user):
    return user if user.isdigit() else f'"{user}"'


def image_user(random):
    build, user = accounts(random, "builder", 1500)
    return [Feature("image-user", build=build, user=user, agent_sees=IDENTITY, tests_see=IDENTITY)]


def agent_user(random):
    build, user = accounts(random, "player", 1600)
    return [
        Feature(
            "agent-user",
            build=build,
            config={"agent": f"user = {as_toml(user)}"},
            solve="touch /tmp/by-agent",
            agent_sees=IDENTITY | {"writes-solution": "test -w /solution", "writes-logs": "test -w /logs/agent"},
            tests_see={"file-owner": "stat -c %u:%g:%a /tmp/by-agent"},
        )
    ]


def verifier_user(random):
    build, user = accounts(random, "judge", 1700)
    return [
        Feature(
            "verifier-user",
            build=build,
            verifier_build=build,
            config={"verifier": f"user = {as_toml(user)}"},
            tests_see=IDENTITY | {"writes-tests": "test -w /tests", "writes-artifacts": "test -w /logs/artifacts"},
        )
    ]


KINDS = [
    Kind("image user", image_user, 0.25, 0.25),
    Kind("agent user", agent_user, 0.2, 0.25),
    Kind("verifier user", verifier_user, 0.2, 0.3),
]
