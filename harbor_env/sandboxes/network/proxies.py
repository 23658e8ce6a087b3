"""The proxy settings of Docker's config.json, which Compose, and so Harbor, passes to every container."""

import json
import os

from harbor_env.host import DOCKER_SOCKET, docker_config_dirs

_ENV_VARS = {
    "httpProxy": "HTTP_PROXY",
    "httpsProxy": "HTTPS_PROXY",
    "ftpProxy": "FTP_PROXY",
    "allProxy": "ALL_PROXY",
    "noProxy": "NO_PROXY",
}


def proxy_env_vars() -> dict[str, str]:
    """Return the proxy environment variables for a container, in both upper and lower case."""
    try:
        proxies = json.loads((docker_config_dirs()[0] / "config.json").read_bytes())["proxies"]
        chosen = proxies.get(os.environ.get("DOCKER_HOST", f"unix://{DOCKER_SOCKET}")) or proxies["default"]
        values = {name: str(chosen[key]) for key, name in _ENV_VARS.items() if chosen.get(key)}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):  # Docker ignores such a file too.
        return {}
    return values | {name.lower(): value for name, value in values.items()}
