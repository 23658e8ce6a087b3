"""What an image brings: volumes, ignored files, and its own content where a runner puts things."""

from benchmarks.parity.feature import Feature, Kind, stat_of, tree_of


def volumes(random):
    owner = random.choice(["0:0", "1500:1500", "1600:1601"])
    mode = random.choice(["755", "777", "2775", "1777"])
    seed = (
        "mkdir -p /data/empty /data/sub && echo seed > /data/seed && ln /data/seed /data/twin"
        f" && ln -s seed /data/link && chmod 640 /data/seed && chown -R {owner} /data && chmod {mode} /data"
    )

    def volume(name, **parts):
        return Feature(
            name,
            solve="echo new > /data/new; rm -f /data/twin; mv /data/sub /data/moved",
            agent_sees=tree_of("/data") | {"links-across": "touch /tmp/near && ln -f /tmp/near /data/far"},
            tests_see=tree_of("/data") | {"mounted": "mountpoint -q /data"},
            **parts,
        )

    return [
        volume("volume-empty", dockerfile="VOLUME /data"),
        volume("volume-seeded", build=seed, dockerfile="VOLUME /data"),
        volume("volume-written-after", dockerfile=f"VOLUME /data\nRUN {seed}"),
        volume("volume-nested", build=seed, dockerfile='VOLUME ["/data/sub", "/data"]'),
        volume("volume-link", build=f"mkdir /srv/store && ln -s /srv/store /data && {seed}", dockerfile="VOLUME /data"),
        volume("volume-after-user", dockerfile_after_user="VOLUME /data"),
    ]


def dockerignore(random):
    patterns = ["*.log", "**/*.log", "ctx/*.log", "ctx/data", "ctx/Data/", "/ctx/deep/**", "ctx/*/b.???", "**/.*"]
    patterns += [
        "!ctx/deep/**/*.txt",
        "!**/keep.log",
        "ctx/[a-c].txt",
        "./ctx/a.txt",
        "# ctx/a.txt",
        "ctx/deep/../data",
    ]
    paths = ["a.txt", "a.log", "keep.log", ".hidden", "data/b.bin", "Data/b.txt", "deep/er/c.txt", "deep/er/c.log"]
    files = {f"environment/ctx/{path}": "x\n" for path in ["always", *paths]}
    files["environment/.dockerignore"] = "\n".join(random.sample(patterns, 4)) + "\n"
    owner = random.choice(["", "--chown=1500:1501 "])
    return [
        Feature(
            "dockerignore",
            dockerfile=f"COPY {owner}ctx /srv/ctx",
            files=files,
            links={"environment/ctx/link": "a.txt"},
            agent_sees=tree_of("/srv/ctx"),
        )
    ]


def own_tests(random):
    seen = {"baked": "cat /tests/baked.txt", "listing": "ls -A /tests/", "is-link": "test -L /tests"}
    seen |= stat_of("/tests")
    baked = "mkdir -p /tests && echo 42 > /tests/baked.txt"
    return [
        Feature("own-tests", build=baked, tests_see=seen),
        Feature("own-tests-open", build=f"{baked} && chown -R 1500 /tests && chmod 777 /tests", tests_see=seen),
        Feature("own-tests-script", build=f"{baked} && echo false > /tests/test.sh", tests_see=seen),
        Feature("own-tests-link", build=f"mkdir /srv/checks && ln -s /srv/checks /tests && {baked}", tests_see=seen),
        Feature("own-tests-volume", build=baked, dockerfile="VOLUME /tests", tests_see=seen),
    ]


def own_folder(random):
    name = random.choice(["oracle", "task", "solution"])
    script = "instruction.md" if name == "task" else "solve.sh"
    content = f"mkdir -p /{name}/sub && echo 42 > /{name}/key && echo true > /{name}/{script}"
    seen = {"key": f"cat /{name}/key", "listing": f"ls -A /{name}/", **stat_of(f"/{name}")}
    if name != "solution":
        seen["script"] = f"cat /{name}/{script}"
    link = f"mkdir /srv/{name} && ln -s /srv/{name} /{name}"
    made = f"mkdir -p /{name} && echo 7 > /{name}/made"
    return [
        Feature(f"own-{name}", build=content, agent_sees=seen, tests_see=seen),
        Feature(f"own-{name}-link", build=f"{link} && {content}", agent_sees=seen, tests_see=seen),
        Feature(f"agent-makes-{name}", solve=made, tests_see={"made": f"cat /{name}/made"}),
    ]


def own_logs(random):
    name = random.choice(["agent", "verifier", "artifacts"])
    content = f"mkdir -p /logs/{name} && echo 1 > /logs/old.log && echo 2 > /logs/{name}/old.log"
    seen = {"beside": "cat /logs/old.log", "inside": f"cat /logs/{name}/old.log", "listing": "ls -A /logs/"}
    seen |= {"is-link": f"test -L /logs || test -L /logs/{name}", "real": "ls -A /var/log/app", **stat_of("/logs")}

    def logs(name, build, dockerfile=""):
        return Feature(name, build=build, dockerfile=dockerfile, agent_sees=seen, tests_see=seen)

    return [
        logs("own-logs", content),
        logs("own-logs-owned", f"{content} && chown -R 1500:1500 /logs && chmod 775 /logs"),
        logs("own-logs-volume", content, "VOLUME /logs"),
        logs("own-logs-link", f"mkdir /var/log/app && ln -s /var/log/app /logs && {content}"),
        logs("own-logs-relative-link", f"mkdir /var/log/app && ln -s var/log/app /logs && {content}"),
        logs(f"own-logs-{name}-link", f"mkdir /var/log/app /logs && ln -s /var/log/app /logs/{name} && {content}"),
    ]


KINDS = [
    Kind("volume", volumes, 0.35, 0.1),
    Kind("dockerignore", dockerignore, 0.2, 0.1),
    Kind("own tests", own_tests, 0.2),
    Kind("own folder", own_folder, 0.25, 0.1),
    Kind("own logs", own_logs, 0.25, 0.15),
]
