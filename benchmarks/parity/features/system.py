"""What a command finds around it: variables, devices, /etc/hosts, and uploaded files."""

from benchmarks.parity.feature import Feature, Kind, stat_of


def variables(random):
    tables = random.sample(["environment.env", "solution.env", "verifier.env"], 2)
    config = {table: f'LAYER = "{table}"\nODD = "a b=$c \'d\'"\nEMPTY = ""' for table in tables}
    seen = {name.lower(): f'echo "${{{name}-unset}}"' for name in ["LAYER", "ODD", "EMPTY", "PATH", "HOME", "SOURCED"]}

    def env(name, **parts):
        return Feature(name, agent_sees=seen, tests_see=seen, **parts)

    # We add these on purpose.
    listing = "compgen -e | grep -v -e ^HARBOR_ -e ^AGENT_WORKDIR"
    names = {"names": listing, "frontend": 'echo "$DEBIAN_FRONTEND"', "umask": "umask"}
    return [
        env("env-layers", dockerfile="ENV LAYER=image PATH=/opt/tools:$PATH", config=config),
        env("env-home", dockerfile="ENV HOME=/tmp", config={"verifier.env": 'PATH = "/usr/bin:/bin"'}),
        env("env-default", config={tables[0]: 'LAYER = "${PARITY_UNSET:-fallback}"'}),
        env("env-bash-env", build="echo export SOURCED=yes > /etc/bash-env", dockerfile="ENV BASH_ENV=/etc/bash-env"),
        env("env-profile", build="echo export SOURCED=yes | tee -a /etc/profile /etc/bash.bashrc /root/.bashrc"),
        Feature("env-names", agent_sees=names, tests_see=names),
    ]


def devices(random):
    return [
        Feature(
            "device-made",
            solve="mknod /tmp/null c 1 3; mknod -m 640 /tmp/zero c 1 5",
            tests_see={
                "nodes": "stat -c %F:%t:%T:%a /tmp/null /tmp/zero",
                "writes": "test -c /tmp/null && echo x > /tmp/null",
                "reads": "head -c 5 /tmp/zero | wc -c",
            },
        ),
        Feature(
            "device-in-image",
            build="mknod -m 666 /srv/zero c 1 5 && mkfifo -m 666 /srv/pipe",
            agent_sees={"nodes": "stat -c %F:%t:%T:%a /srv/zero /srv/pipe", "reads": "head -c 5 /srv/zero | wc -c"},
        ),
        Feature(
            "pipe-made",
            solve="mkfifo -m 666 /tmp/pipe; echo 3 > /dev/shm/note",
            tests_see={"pipe": "test -p /tmp/pipe", "shared-memory": "cat /dev/shm/note"},
        ),
        Feature(
            "dev-folder",
            agent_sees={
                "usual": "ls -d /dev/{null,zero,full,random,urandom,tty,ptmx,pts,shm,mqueue,fd,stdin,stdout,stderr}",
                "shm-size": "df --output=size /dev/shm | tail -1 | tr -dc 0-9",
                "substitution": "cat <(echo 5)",
                "terminal": 'python3 -c "import os; os.openpty()"',
                "stdin-is-terminal": "test -t 0",
                "in-container": "test -e /.dockerenv",
            },
        ),
        Feature(
            "privileges",
            build="cp /usr/bin/id /srv/id && chmod 4755 /srv/id",
            agent_sees={
                "setuid": "/srv/id -u",
                "chown": "touch /tmp/given && chown 4321:4321 /tmp/given",
                "chroot": "chroot / true",
                "switch-user": "setpriv --reuid 4321 id -u",
            },
        ),
    ]


def hosts(random):
    # Files only: getent would also ask a name server, and wait for it.
    seen = {"name": "getent -s files hosts db.test", "localhost": "getent -s files ahostsv4 localhost"}
    seen |= stat_of("/etc/hosts")
    line = "127.0.0.1 db.test"
    return [
        Feature("hosts-appended", solve=f"echo {line} >> /etc/hosts", tests_see=seen),
        Feature("hosts-edited", solve=f'sed -i "1i {line}" /etc/hosts', tests_see=seen),
        Feature("hosts-by-entrypoint", entrypoint=f"echo {line} >> /etc/hosts", agent_sees=seen, tests_see=seen),
        Feature(
            "hosts-in-image",
            dockerfile="COPY hosts /etc/hosts",
            files={"environment/hosts": f"127.0.0.1 localhost\n{line}\n"},
            tests_see=seen,
        ),
    ]


def uploaded(folder):
    """Files and links beside the script in tests/ or solution/, and how to observe them."""
    files = {f"{folder}/extra/{path}": "42\n" for path in ["data.txt", ".hidden", "deep/a b.txt"]}
    # None leaves the task's folder, since Harbor 0.26 would not load the task.
    targets = {"near": "data.txt", "folder": "deep", "dangling": "nothing"}
    links = {f"{folder}/extra/{name}": target for name, target in targets.items()}
    seen = {
        "names": f'find /{folder}/extra -printf "%P %y %l\\n" | sort',
        "modes": f'find /{folder}/extra -printf "%P %m %U:%G\\n" | sort',
        "through-link": f"cat /{folder}/extra/near",
        "script-mode": 'stat -c %a "$0"',
        "script-path": 'echo "$0"',
    }
    return files, links, seen


def test_files(random):
    files, links, seen = uploaded("tests")
    return [
        Feature("test-files", files=files, tests_see=seen),
        Feature("test-links", files=files, links=links, tests_see=seen),
    ]


def solution_files(random):
    files, links, seen = uploaded("solution")
    later = {"listing": "ls -A /solution/"}
    return [
        Feature("solution-files", files=files, agent_sees=seen, tests_see=later),
        Feature("solution-links", files=files, links=links, agent_sees=seen, tests_see=later),
    ]


KINDS = [
    Kind("variables", variables, 0.4, 0.3),
    Kind("devices", devices, 0.4),
    Kind("hosts", hosts, 0.25),
    Kind("test files", test_files, 0.2, 0.1),
    Kind("solution files", solution_files, 0.2, 0.1),
]
