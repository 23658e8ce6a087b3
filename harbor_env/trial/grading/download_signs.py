"""Lines in the tests' output which suggest that they could not install their tools.

The policy can print any of them, so a sign only ever leads to a control.
"""

import re
from typing import NamedTuple, Self

_MOST_SIGNS, _LONGEST_SIGN = 40, 200
_TOOLS = "uv|uvx|pytest|pip3?|npm|npx|node|curl|wget"
# As apt, apk, dnf, pip, uv, conda, npm, git, cargo and Maven word it.
_OF_AN_INSTALL = (
    r"Temporary failure (in name resolution|resolving)|Could not resolve (host|proxy|')|unable to resolve host"
    r"|Name or service not known|Network is unreachable|CERTIFICATE_VERIFY_FAILED|curl: \((5|6|18|35|60)\)"
    r"|Failed to (fetch|download)|Unable to (fetch some archives|locate package)|has no installation candidate"
    r"|unable to select packages|Cannot download repomd"
    r"|Could not (find a version that satisfies|install packages due to|fetch URL)|No matching distribution found"
    r"|error sending request for url|Request failed after \d+ retries|CondaHTTPError"
    r"|npm (ERR!|error) (network|code E(AI_AGAIN|NOTFOUND|CONNRESET|CONNREFUSED|TIMEDOUT|[45]\d\d))"
    r"|fatal: unable to access|spurious network error|Could not transfer artifact"
    r"|No space left on device"
)
_OF_A_MISSING_TOOL = rf"\b({_TOOLS}): (command )?not found|No module named '?pytest"
# Tests that call the agent's server print these too, when it is not there.
_OF_ANY_REQUEST = (
    r"curl: \((7|22|28|52|55|56)\)|failed: Connection (refused|timed out)|ERROR [45]\d\d:|urlopen error|dial tcp"
    r"|HTTP Error (429|5\d\d)|Max retries exceeded with url"
)
_INSTALL, _MISSING_TOOL, _REQUEST = map(re.compile, (_OF_AN_INSTALL, _OF_A_MISSING_TOOL, _OF_ANY_REQUEST))
_ANY = re.compile(f"{_OF_AN_INSTALL}|{_OF_A_MISSING_TOOL}|{_OF_ANY_REQUEST}")
_ANOTHER_HOST = re.compile(r"(connect(ing)? to |host=')(?!localhost|127\.|0\.0\.0\.0|::1)[\w-]+\.", re.IGNORECASE)
_DOWNLOAD = re.compile(
    r"\b(curl|wget)\b.*(\| *(sudo |env )?\w*(sh|tar|python3?)\b| (-\w*[oO]|--output|>) *(?!/dev/|&)\S)|urlretrieve"
)
_VARYING = re.compile(r"0x[0-9a-f]+|[\d.]+ ?(ms|s|milliseconds)\b|\[IP: [^\]]*\]|\.?tmp[\w-]{6,}")
_TESTS_RAN = re.compile(r"\b\d+ (passed|failed)\b|^Ran \d+ tests? in", re.MULTILINE)


class Signs(NamedTuple):
    """What one run of the tests printed about failed downloads."""

    lines: tuple[str, ...] = ()  # less the parts that vary between runs
    tests_ran: bool = False  # by a test runner's own summary

    @property
    def name_an_install(self) -> bool:
        """A missing tool alone does not, since it may be the agent's task to install it."""
        output = "\n".join(self.lines)
        return bool(_INSTALL.search(output) or (_REQUEST.search(output) and _MISSING_TOOL.search(output)))

    def without_calls_to_the_sandbox(self) -> Self:
        """A failed request to the sandbox's own loopback was for the agent's server, and no download."""
        if self.name_an_install:
            return self
        return self._replace(
            lines=tuple(line for line in self.lines if not _REQUEST.search(line) or _ANOTHER_HOST.search(line))
        )


def saves_a_download(script: str) -> bool:
    return bool(_DOWNLOAD.search(script))


def find_signs(output: str) -> Signs:
    lines: dict[str, None] = {}
    position = 0
    while len(lines) < _MOST_SIGNS and (match := _ANY.search(output, position)):
        start = max(output.rfind("\n", 0, match.start()) + 1, match.start() - _LONGEST_SIGN // 2)
        line = output[start : start + _LONGEST_SIGN].partition("\n")[0]
        lines[_VARYING.sub("…", line).strip()] = None
        position = max(start + len(line), match.end())
    return Signs(tuple(lines), bool(lines and _TESTS_RAN.search(output)))
