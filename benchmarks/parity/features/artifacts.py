"""What is collected from the agent's sandbox, as a shared or a separate verifier then finds it."""

from benchmarks.parity.feature import Feature, Kind, stat_of, tree_of

CONTENTS = [
    "echo key > key; chmod 600 key",
    "echo true > run.sh; chmod 755 run.sh",
    "echo x > open; chmod 666 open; mkdir -m 700 private; touch private/x",
    "echo x > special; chmod 4755 special; mkdir -m 1777 sticky",
    "ln -s a.txt near",
    "ln -s /usr/bin/python3 absolute",
    "ln -s nothing dangling; ln -s sub folder",
    "ln a.txt twin",
    "mkdir -p empty/inner",
    "mkfifo pipe",
    'echo x > "a b é.txt"; echo x > .hidden',
    "echo x > given; chown 1234:1235 given",
]


# Harbor's unpacking of a folder with exclusions ends at these. Which files come first differs between file systems.
ENDS_UNPACKING = ["ln -s /usr/bin/python3 absolute", "mkfifo pipe"]


def fill(random, folder, without=()):
    always = "mkdir -p sub/cache; echo 42 > a.txt; echo x > sub/b.log; echo x > sub/cache/c.txt"
    chosen = [each for each in random.sample(CONTENTS, 3) if each not in without]
    return f"mkdir -p {folder} && (cd {folder}; {'; '.join([always, *chosen])})"


def file_of(path):
    return {"content": f"cat {path}", "is-link": f"test -L {path}", **stat_of(path)}


def folders(random):
    def folder(name, artifacts, path="/tmp/out", **parts):
        without = ENDS_UNPACKING if "exclude" in artifacts[0] else ()
        return Feature(name, artifacts=artifacts, solve=fill(random, path, without), tests_see=tree_of(path), **parts)

    patterns = random.sample(["*.log", "cache", "sub/cache", "./sub", "a.*", "sub/*", "*/c.txt", "empty"], 2)
    nested = random.sample(['"/tmp/out"', '"/tmp/out/sub"', '"/tmp/out/a.txt"'], 2)
    return [
        folder("folder", ('"/tmp/out"',)),
        folder("folder-slash", ('"/tmp/out/"',)),
        folder("folder-excluding", (f'{{ source = "/tmp/out", exclude = {patterns} }}',)),
        folder("folder-excluding", (f'{{ source = "/tmp/out", exclude = {patterns[:1]} }}',)),
        folder("folder-destination", ('{ source = "/tmp/out", destination = "kept/here" }',)),
        folder("folder-nested", tuple(nested), verifier_build="mkdir /tmp/out"),
        folder("folder-deep", ('"/tmp/far/down/tree"',), "/tmp/far/down/tree"),
        folder("folder-over-image", ('"/tmp/out"',), verifier_build="mkdir /tmp/out && echo x > /tmp/out/baked"),
        folder("folder-link", ('"/tmp/out"',), build="mkdir -m 777 /srv/made && ln -s /srv/made /tmp/out"),
        folder("folder-volume", ('"/tmp/out"',), build="mkdir -m 777 /tmp/out", dockerfile="VOLUME /tmp/out"),
    ]


def files(random):
    write = f"echo 42 > /tmp/result; chmod {random.choice([644, 600, 755, 444])} /tmp/result"

    def file(name, artifact='"/tmp/result"', solve=write, **parts):
        return Feature(name, artifacts=(artifact,), solve=solve, tests_see=file_of("/tmp/result"), **parts)

    return [
        file("file"),
        file("file-destination", '{ source = "/tmp/result", destination = "renamed/answer.txt" }'),
        file("file-missing", solve=""),
        file("file-missing-over-image", solve="", verifier_build="echo 7 > /tmp/result"),
        file("file-over-image", verifier_build="echo 7 > /tmp/result"),
        file("file-link", solve="echo 42 > /tmp/pointed-at; ln -s pointed-at /tmp/result"),
        Feature(
            "file-in-new-folder",
            artifacts=('"/tmp/new/report.txt"',),
            solve="mkdir /tmp/new; echo 42 > /tmp/new/report.txt",
            tests_see=file_of("/tmp/new/report.txt"),
        ),
    ]


def same_names(random):
    seen = {"first": "cat /tmp/same.txt", "second": "cat /var/tmp/same.txt"}
    listings = {"first": "ls /tmp/left/same", "second": "ls /tmp/right/same"}
    return [
        Feature(
            "same-name-files",
            artifacts=('"/tmp/same.txt"', '"/var/tmp/same.txt"'),
            solve="echo 11 > /tmp/same.txt; echo 22 > /var/tmp/same.txt",
            tests_see=seen,
        ),
        Feature(
            "same-name-folders",
            artifacts=('"/tmp/left/same"', '"/tmp/right/same"'),
            solve="mkdir -p /tmp/{left,right}/same; touch /tmp/left/same/l /tmp/right/same/r",
            tests_see=listings,
        ),
    ]


def log_folders(random):
    kept = "/logs/artifacts/kept"
    excluding = '{ source = "/logs/artifacts", exclude = ["*.log"] }'
    listings = {name: f"ls -A /logs/{name}/" for name in ["agent", "verifier", "artifacts"]}
    note = {"solve": "echo 9 > /logs/agent/note", "tests_see": file_of("/logs/agent/note")}
    return [
        Feature("logs-artifacts", solve=fill(random, kept), tests_see=tree_of(kept)),
        Feature(
            "logs-artifacts-excluding",
            artifacts=(excluding,),
            solve=fill(random, kept, ENDS_UNPACKING),
            tests_see=tree_of(kept),
        ),
        Feature("logs-agent", **note),
        Feature(
            "logs-agent-collected", artifacts=('"/logs/agent/note"',), verifier_build="mkdir -p /logs/agent", **note
        ),
        Feature("logs-listings", tests_see=listings),
    ]


KINDS = [
    Kind("artifact folder", folders, 0.25, 0.9),
    Kind("artifact file", files, 0.15, 0.7),
    Kind("same names", same_names, 0.05, 0.3),
    Kind("log folders", log_folders, 0.25, 0.6),
]
