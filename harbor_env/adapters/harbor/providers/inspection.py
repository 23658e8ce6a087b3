"""Learning an image's user, variables and folder from a running sandbox, since no provider tells them."""

import dataclasses
import re
from collections.abc import Collection
from typing import Any

from harbor_env.adapters.harbor.providers.loop import without_exit
from harbor_env.errors import SandboxError, UnsupportedFeatureError
from harbor_env.sandboxes import Image

_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}
_OF_THE_SHELL = ("HOSTNAME", "OLDPWD", "PWD", "SHLVL", "_")
_LONGEST_REPLY = 280_000  # characters that a line to the supervisor usually prints at most
# In hex, so that neither a terminal nor a provider's trimming changes a byte.
_HEX = "od -An -v -tx1"
_QUESTIONS = {
    "identity": f"{{ id -u; id -g; uname -m; pwd; }} | {_HEX}",
    "env": f"{_HEX} /proc/self/environ",
    "accounts": f"{_HEX} /etc/passwd",
}


async def inspect_image(environment: Any, id: str, name: str, shell_variables: Collection[str]) -> Image:
    """The image as one of Harbor's own commands would meet it. Its ENTRYPOINT and HEALTHCHECK are the provider's."""
    answers = await _ask(environment, None)
    if not answers["identity"] or not answers["env"]:
        raise UnsupportedFeatureError(f"To run at one of Harbor's providers, {name} needs id, od, uname and /proc.")
    uid, _, machine, workdir = answers["identity"].removesuffix("\n").split("\n", 3)
    _, own_home = _account(answers, uid)
    env = _variables(answers["env"])
    as_another = await _as_another_user(environment, uid, name)
    # Unless the image sets it, HOME must follow the user that a command runs as.
    if env.get("HOME") == own_home and as_another.get("HOME") != own_home:
        del env["HOME"]
    await _require_long_replies(environment)
    config = {
        "Env": [f"{key}={value}" for key, value in env.items() if key not in (*_OF_THE_SHELL, *shell_variables)],
        "User": _user(answers),
        "WorkingDir": workdir,
    }
    image = Image.from_config(id, name, _ARCHITECTURES.get(machine, machine), config)
    return dataclasses.replace(image, provider_runs_entrypoint=True)


async def inspect_user(environment: Any) -> str:
    """Whom the sandbox's commands run as."""
    return _user(await _ask(environment, None))


def _user(answers: dict[str, str]) -> str:
    uid, gid, _ = answers["identity"].split("\n", 2)
    own_gid, _ = _account(answers, uid)
    return uid if gid == own_gid else f"{uid}:{gid}"  # With a group named, the user loses its others.


def _account(answers: dict[str, str], uid: str) -> tuple[str, str]:
    """That user's group and home."""
    accounts = [line.split(":") for line in answers["accounts"].splitlines()]
    return next(((row[3], row[5]) for row in accounts if len(row) > 5 and row[2] == uid), ("0", "/"))


async def _as_another_user(environment: Any, uid: str, name: str) -> dict[str, str]:
    """That user's variables."""
    if uid == "0":
        try:
            return _variables((await _ask(environment, "nobody"))["env"])
        except Exception:  # Not every image has that user.
            return {}
    answers = await _ask(environment, "root")
    if not answers["identity"].startswith("0\n"):
        raise UnsupportedFeatureError(f"The provider runs nothing as root in {name}, and the supervisor needs that.")
    return _variables(answers["env"])


async def _ask(environment: Any, user: str | None) -> dict[str, str]:
    script = "; ".join(f"echo '<{key}>'; {question}; echo '</{key}>'" for key, question in _QUESTIONS.items())
    result = await without_exit(environment.exec(script, user=user))
    printed = result.stdout or ""
    answers = {}
    for key in _QUESTIONS:
        match = re.search(f"<{key}>(.*)</{key}>", printed, re.DOTALL)
        if not match:
            raise SandboxError(f"It ran no command as {user or 'its own user'}: {printed} {result.stderr or ''}")
        rows = re.findall(r"^(?: +[0-9a-f]{2})+\s*$", match[1], re.MULTILINE)
        answers[key] = bytes.fromhex("".join(rows)).decode(errors="surrogateescape")
    return answers


async def _require_long_replies(environment: Any) -> None:
    """Found out in a trial, a reply that is cut short would pass for the agent's doing."""
    result = await without_exit(environment.exec(f"printf '<%0{_LONGEST_REPLY}d>' 0"))
    if f"<{'0' * _LONGEST_REPLY}>" not in (result.stdout or ""):
        raise SandboxError(f"It does not hand over {_LONGEST_REPLY} characters of a command's output.")


def _variables(environ: str) -> dict[str, str]:
    return dict(entry.partition("=")[::2] for entry in environ.split("\0") if entry)
