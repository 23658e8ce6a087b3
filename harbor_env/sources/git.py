"""Tasks in git repositories. Each commit is fetched once, into a cache that processes can share."""

import contextlib
import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from harbor_env.config.values import without_credentials
from harbor_env.errors import TaskError, UnsupportedFeatureError

# A registry is not trusted, and git's other protocols can run commands.
_GIT_ENV = {"GIT_ALLOW_PROTOCOL": "file:git:http:https:ssh", "GIT_TERMINAL_PROMPT": "0"}
_OF_ANOTHER_REPOSITORY = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")
_SUBMODULE_MODE = "160000"


def latest_commit(url: str) -> str:
    found = _git("ls-remote", "--", url, "HEAD").split()
    if not found:
        raise TaskError(f"{without_credentials(url)} has no commit.")
    return found[0]


def local_commit(folder: Path) -> str | None:
    with contextlib.suppress(TaskError):
        return _git("rev-parse", "HEAD", cwd=folder).strip()
    return None


def checkout(url: str, commit: str, cache: Path) -> Path:
    """The folder in the cache that holds this commit, fetched if need be."""
    target = cache / "git" / hashlib.sha256(without_credentials(url).encode()).hexdigest()[:16] / commit
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as partial:
            tree = Path(partial, "tree")
            _fetch(url, commit, tree)
            try:
                tree.rename(target)
            except OSError:
                if not target.exists():  # Otherwise another process was quicker.
                    raise
    return target


def require_no_stubs(tree: Path, paths: list[str]) -> None:
    """A task with a stub in place of a file would run, and score wrongly."""
    entries = _git("ls-files", "-sz", cwd=tree).split("\0")
    modules = [entry.partition("\t")[2] for entry in entries if entry.startswith(_SUBMODULE_MODE)]
    matches = _git("grep", "-lzI", "^version https://git-lfs.github.com/spec/", cwd=tree, allowed_status=1)
    pointers = matches.split("\0")[:-1]
    pointers = [path for path in pointers if (tree / path).stat().st_size < 200]
    for stubs, what in ((modules, "a git submodule"), (pointers, "in Git LFS, and git-lfs is not set up")):
        for stub in stubs:
            if any(Path(stub).is_relative_to(path) for path in paths):
                raise UnsupportedFeatureError(f"{stub} is {what}. Clone the tasks yourself, and give their path.")


def _fetch(url: str, commit: str, tree: Path) -> None:
    _git("init", "-q", str(tree))
    _git("remote", "add", "--", "origin", url, cwd=tree)
    try:
        _git("fetch", "-q", "--depth=1", "origin", commit, cwd=tree)
    except TaskError:  # Not every server gives out a commit by its id, and none by a short one.
        _git("fetch", "-q", "--tags", "origin", cwd=tree)
    try:
        _git("-c", "core.autocrlf=false", "checkout", "-q", "--detach", f"{commit}^{{commit}}", cwd=tree)
    except TaskError as error:
        raise TaskError(f"Commit {commit} of {without_credentials(url)} cannot be checked out. {error}") from None
    _git("remote", "remove", "origin", cwd=tree)  # Its URL may hold a token.
    (tree / ".git/FETCH_HEAD").unlink(missing_ok=True)


def _git(*arguments: str, cwd: Path | None = None, allowed_status: int = 0) -> str:
    if not shutil.which("git"):
        raise TaskError("Tasks in a git repository need git to be installed.")
    env = {name: value for name, value in os.environ.items() if name not in _OF_ANOTHER_REPOSITORY} | _GIT_ENV
    run = subprocess.run(["git", *arguments], cwd=cwd, env=env, capture_output=True, stdin=subprocess.DEVNULL)
    if run.returncode not in (0, allowed_status):
        raise TaskError(
            without_credentials(f"git {' '.join(arguments)}: {run.stderr.decode(errors='replace').strip()}")
        )
    return os.fsdecode(run.stdout)
