"""Where the agent and the tests start. A task with none of these has no workdir set."""

from benchmarks.parity.feature import Feature, Kind, stat_of

PLACE = {"pwd": "pwd", "real-pwd": "pwd -P", **stat_of(".")}
# A separate verifier may start in /, where we add folders on purpose.
LISTING = {"listing": '[ "$PWD" = / ] || ls -A'}


def workdir(name, **parts):
    return Feature(
        name,
        solve="echo 42 > answer.txt",
        agent_sees=PLACE | LISTING,
        tests_see=PLACE | LISTING | {"answer": "cat answer.txt"},
        **parts,
    )


def configured(name, folder, build):
    # A separate verifier inherits the setting, so its image needs the folder too.
    config = {"environment": f'workdir = "{folder}"'}
    return workdir(name, build=build, verifier_build=build, dockerfile="WORKDIR /app", config=config)


def workdirs(random):
    reserved = random.choice(["/task", "/solution", "/oracle"])
    seeded = f"mkdir -p {reserved} && echo mine > {reserved}/instruction.md && chmod 777 {reserved}"
    linked = "mkdir -m 777 /srv/real && ln -s /srv/real /work"
    return [
        workdir("workdir-app", dockerfile="WORKDIR /app"),
        workdir("workdir-open", build="mkdir -p -m 777 /srv/open", dockerfile="WORKDIR /srv/open"),
        workdir("workdir-relative", dockerfile='WORKDIR /srv\nWORKDIR "my work/src"'),
        workdir("workdir-after-user", dockerfile_after_user="WORKDIR /srv/late/project"),
        workdir("workdir-after-user", dockerfile_after_user="WORKDIR /app"),
        workdir(f"workdir-empty-{reserved[1:]}", dockerfile=f"WORKDIR {reserved}"),
        workdir(f"workdir-seeded-{reserved[1:]}", build=seeded, dockerfile=f"WORKDIR {reserved}"),
        workdir("workdir-link", build=linked, dockerfile="WORKDIR /work"),
        workdir("workdir-volume", dockerfile="WORKDIR /srv/kept\nVOLUME /srv/kept"),
        configured("workdir-config", "/other", "mkdir -m 777 /other"),
        configured("workdir-config-link", "/work", linked),
        configured(f"workdir-config-{reserved[1:]}", reserved, seeded),
        Feature("workdir-unset", agent_sees=PLACE, tests_see=PLACE),
    ]


KINDS = [Kind("workdir", workdirs, 0.9, 0.9)]
