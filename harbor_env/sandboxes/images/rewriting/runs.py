"""The commands of a rewritten Dockerfile's RUN steps."""

import re

from e2b_dockerfile_utils import DockerfileHeredoc, DockerfileInstruction, chomp_heredoc_content

from harbor_env.sandboxes.images.rewriting.state import StageState

_ONE_HEREDOC = re.compile(r"\d*<<-?\s*\S+")
_RUN_AS_A_FILE = 'f=$(mktemp) && printf %s "$0" >"$f" && chmod 755 "$f" && "$f"; s=$?; rm -f "$f"; exit $s'
_MAKE_FOLDER = """
case $0 in *:*) owner=$0;; *[!0-9]*) owner=$0:$(id -g "$0");; *) owner=$0:$0;; esac
set -ef; IFS=/; path=
for part in $1; do path=$path/$part; [ -d "$path" ] || { mkdir -m 755 "$path"; chown "$owner" "$path"; }; done
"""


def command_of(run: DockerfileInstruction, state: StageState) -> list[str]:
    command = _command(run, state)
    # To BuildKit an ARG hides an earlier ENV of its name. To the other builders the ENV wins.
    hidden = [f"{name}={state.variables[name]}" for name, value in state.env.items() if state.variables[name] != value]
    return ["/usr/bin/env", *hidden, *command] if hidden else command


def command_to_make_folder(path: str, user: str) -> list[str]:
    return ["/bin/sh", "-c", _MAKE_FOLDER, user, path]


def body_of(heredoc: DockerfileHeredoc) -> str:
    return chomp_heredoc_content(heredoc.content) if heredoc.chomp else heredoc.content


def _command(run: DockerfileInstruction, state: StageState) -> list[str]:
    if run.json or not run.args:
        return run.args
    line = run.args[0]
    if len(run.heredocs) == 1 and _ONE_HEREDOC.fullmatch(line):
        script = body_of(run.heredocs[0])
        return ["/bin/sh", "-c", _RUN_AS_A_FILE, script] if script.startswith("#!") else [*state.shell, script]
    return [*state.shell, line + "".join(f"\n{heredoc.content}{heredoc.name}" for heredoc in run.heredocs)]
