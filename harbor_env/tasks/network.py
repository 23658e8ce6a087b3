"""Who a sandbox may connect to."""

import re
from dataclasses import dataclass
from ipaddress import ip_address, ip_network
from typing import Literal

NetworkMode = Literal["public", "no-network", "allowlist"]

_HOST_NAME = re.compile(r"(\*\.)?(?!-)[a-z0-9-]{1,63}(?<!-)(\.(?!-)[a-z0-9-]{1,63}(?<!-))*")


@dataclass(frozen=True)
class NetworkPolicy:
    """Which hosts a sandbox may reach: all, none, or those on a list."""

    mode: NetworkMode
    allowed_hosts: tuple[str, ...] = ()

    def allows(self, host: str) -> bool:
        """`host` is a lower-case name or an address. `*.a.b` covers every name below a.b, but not a.b itself."""
        if self.mode != "allowlist":
            return self.mode == "public"
        try:
            address = ip_address(host)
        except ValueError:
            return any(host.endswith(each[1:]) if each[0] == "*" else host == each for each in self.allowed_hosts)
        return any(_is_range(each) and address in ip_network(each) for each in self.allowed_hosts)


def normalized_host(entry: str) -> str:
    entry = entry.strip().lower().rstrip(".")
    if not (_is_range(entry) or _HOST_NAME.fullmatch(entry)):
        raise ValueError(f"{entry!r} is not a host name, *.name, address or range. Leave out any scheme, port or path")
    return entry


def _is_range(entry: str) -> bool:
    try:
        ip_network(entry)
    except ValueError:
        return False
    return True
