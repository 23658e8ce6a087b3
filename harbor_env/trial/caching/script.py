"""Finding what test.sh installs. Only commands made of plain words are understood, so none is ever misread."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self


def _quoted_or_bare(bare: str, quoted: str) -> str:
    return rf"""(?:{bare}|"{quoted}"|'{quoted}')"""


_NO_FILE = r"(?![^ ]*\.(?:whl|zip|gz|tgz|bz2|xz|tar|txt|deb)\b)"
_PACKAGE = _NO_FILE + _quoted_or_bare(r"\w[\w.+:=~,\[\]-]*", r"\w[\w.+=~,<>!*\[\]-]*")
_URL = r"https?://[\w.:/+-]+"
_VALUE = _quoted_or_bare(r"(?:[\w.:/,+-]|\$HOME\b|\$PATH\b)*", r"(?:[\w.:/,+ -]|\$HOME\b|\$PATH\b)*")
_INDEX = rf"(?:-i|--index|--index-url|--extra-index-url|--default-index|--registry)[ =]{_URL}"

_APT_FLAG = r"(?:-[yq]+|--yes|--quiet|--no-install-recommends)"
_APT = rf"(?:apt|apt-get)(?: {_APT_FLAG})* (?:update|install)(?: (?:{_APT_FLAG}|{_PACKAGE}))*"
_PIP_FLAG = (
    r"(?:-[qU]+|--quiet|--upgrade|--user|--system|--no-deps|--no-cache-dir|--break-system-packages"
    rf"|--disable-pip-version-check|--root-user-action[ =]ignore|--trusted-host[ =][\w.:-]+|{_INDEX})"
)
_PIP = rf"(?:pip3?|python3? -m pip|uv pip) install(?: (?:{_PIP_FLAG}|{_PACKAGE}))+"
_NPM_PACKAGE = rf"{_NO_FILE}(?:@[\w.-]+/)?\w[\w.-]*(?:@[\w.^~-]+)?"
_NPM = rf"npm (?:install|i) (?:-g|--global)(?: (?:{_INDEX}|{_NPM_PACKAGE}))+"
_UV_INSTALLER = r"curl(?: -[LsSf]+)+ https?://astral\.sh(?::\d+)?/uv/(?:[\d.]+/)?install\.sh ?\| ?(?:ba)?sh"
_INSTALL = re.compile(
    rf"(?:[A-Z_]+={_VALUE} )*(?P<command>{_APT}|{_PIP}|{_NPM}|{_UV_INSTALLER})(?: (?:2>&1|[12&]?> ?/dev/null))*"
)
# These change no file that an install reads or writes.
_SETTING = re.compile(
    rf"""export \w+={_VALUE}|(?:source|\.) "?(?:\$HOME|~|/root)/\.(?:local/bin|cargo)/env"?""",
)
_HARMLESS = re.compile(
    r"""|set(?: [-+][eux]*o pipefail| [-+][eux]+)+|mkdir -p(?: /logs[\w/]*)+|echo(?: [\w.,:=-]+| "[^"$`\\]*")*"""
)
_UVX_FLAG = (
    rf"(?:(?:-w|--with|--from)[ =]{_PACKAGE}|(?:-p|--python)[ =][\d.]+|--index-strategy[ =][\w-]+|{_INDEX}|-q|--quiet)"
)
_UVX_PYTEST = re.compile(rf"uvx(?: {_UVX_FLAG})* pytest(?:(?:==|@)[\d.]+)?(?= |$)")
_USES_UV = re.compile(r"\buvx?\b")
_DOWNLOADS = re.compile(
    r"\b(?:pip3? +(?:install|download)|uvx|uv +(?:pip|run|sync|add|tool)|npm +(?:i|install|ci)|npx)\b"
)
_CALLS_APT = re.compile(r"\bapt(-get|itude)?(?![\w/.-])")
_BASH = re.compile(r"#! *(?:/usr)?/bin/(?:env +)?bash\b")


class InstallLine(NamedTuple):
    """One line of test.sh that does nothing but install."""

    text: str
    settings: str  # the lines before it that set its variables
    programs: frozenset[str]
    last_line: int


@dataclass(frozen=True)
class InstallPlan:
    """The installs that open a test.sh, and what else it may download."""

    installs: tuple[InstallLine, ...]
    settings: str  # all those among the opening lines
    uvx: str | None  # how it starts pytest, up to pytest's own arguments
    downloads_more: bool

    @classmethod
    def of(cls, script: str) -> Self:
        lines = _logical_lines(script)
        installs: list[InstallLine] = []
        settings = ""
        while lines:
            number, line = lines[0]
            parts = [_INSTALL.fullmatch(part) for part in line.split(" && ")]
            if all(parts):
                programs = frozenset(part["command"].split()[0] for part in parts if part)
                installs.append(InstallLine(line, settings, programs, number))
            elif _SETTING.fullmatch(line):
                settings += f"{line}\n"
            elif not _HARMLESS.fullmatch(line):
                break
            del lines[0]
        rest = [line for _, line in lines]
        with_uv = [line for line in rest if _USES_UV.search(line)]
        uvx = _UVX_PYTEST.match(with_uv[0]) if with_uv else None
        others = "\n".join(rest).replace(uvx[0], "", 1) if uvx else "\n".join(rest)
        return cls(tuple(installs), settings, uvx[0] if uvx else None, bool(_DOWNLOADS.search(others)))

    @property
    def is_empty(self) -> bool:
        return not (self.installs or self.uvx or self.downloads_more)

    @property
    def uvx_packages(self) -> list[str]:
        """Those that it adds for the tests to import."""
        names = re.findall(r"""(?:-w|--with)[ =]["']?(\w[\w.-]*)""", self.uvx or "")
        return [name.lower().replace("_", "-") for name in names if not name.startswith("pytest")]

    @property
    def commands(self) -> str:
        """All that decides what the opening lines and uvx leave behind."""
        return "\n".join([*(each.settings + each.text for each in self.installs), self.settings, self.uvx or ""])


def startup_that_skips(script: str, done: Sequence[InstallLine], other_tests: str = "") -> str:
    """For the shell that starts test.sh, so that these first installs return at once. The file stays as it is.

    Where that cannot be arranged they run, and find their packages installed. `other_tests` is the text of the files
    beside test.sh.
    """
    if not done or not _BASH.match(script):
        return ""
    last_line = done[-1].last_line
    skipped = {program for install in done for program in install.programs}
    later_lines = [line for number, line in _logical_lines(script) if number > last_line]
    if _CALLS_APT.search("\n".join([*later_lines, other_tests])):
        skipped -= {"apt", "apt-get"}  # That call needs today's lists, since mirrors drop a package's older versions.
    programs = sorted(skipped)
    if not programs or any(re.search(rf"\bfunction +{name}\b|\b{name} *\(\)", script) for name in programs):
        return ""
    lines = ["exec 9<&-; unset BASH_ENV"]
    for name in programs:
        note = f'echo "{name} $*: done, from the test cache" >&2'
        lines.append(f'{name}() {{ if ((BASH_LINENO[0] <= {last_line})); then {note}; else command {name} "$@"; fi; }}')
    lines.append(f"trap 'if ((LINENO > {last_line})); then unset -f {' '.join(programs)}; trap - DEBUG; fi' DEBUG")
    definitions = shlex.quote("\n".join(lines))
    return f"exec 9<<<{definitions}; export BASH_ENV=/dev/fd/9"


def _logical_lines(script: str) -> list[tuple[int, str]]:
    """Each with the number of its last line, with single spaces, and with no comment."""
    lines, pending = [], ""
    for number, line in enumerate(script.split("\n"), 1):
        if not re.search("[\"']", (pending + line).partition("#")[0]):  # In quotes, # starts no comment.
            line = re.sub(r"[ \t]#.*" if pending else r"(^|[ \t])#.*", " ", line)
        if line.endswith("\\"):
            pending += line[:-1]
        else:
            lines.append((number, re.sub(r"[ \t]+", " ", pending + line).strip(" ")))
            pending = ""
    return lines
