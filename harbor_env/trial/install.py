"""Running an agent's install script once for each image, and keeping what it leaves as a layer."""

import os
from pathlib import Path

from harbor_env.errors import AgentInstallError, AgentSetupTimeoutError
from harbor_env.sandboxes import Backend, Image, Sandbox
from harbor_env.sandboxes.backend import Machine
from harbor_env.trial.settings import TrialSettings

_AUTHORITIES = "/.host-authorities.crt"
_AUTHORITY_VARIABLES = ("SSL_CERT_FILE", "PIP_CERT", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS")


async def with_agent_installed(backend: Backend, image: Image, script: str, settings: TrialSettings) -> Image:
    """The script sees the bare image: nothing of a task or a rollout can end up in the layer."""
    seconds = settings.scaled(settings.install_timeout_sec)

    async def install(machine: Machine) -> None:
        sandbox = Sandbox(machine, image, {}, "/")
        env = await _lend_authorities(sandbox) | settings.agent_env
        run = await sandbox.exec(script, user=0, env=env, timeout=seconds)
        await sandbox.files.remove(_AUTHORITIES)
        if run.timed_out:
            raise AgentSetupTimeoutError(f"The install script was stopped after {seconds:g} s. {run.last_words()}")
        if run.exit_code:
            raise AgentInstallError(f"The install script exited with status {run.exit_code}. {run.last_words()}")

    return await backend.layer(image, repr((script, sorted(settings.agent_env.items()))), install)


async def _lend_authorities(sandbox: Sandbox) -> dict[str, str]:
    """Behind a proxy that inspects TLS, the script has to trust what the host does."""
    bundle = Path(os.environ.get("SSL_CERT_FILE", ""))
    if not bundle.is_file():
        return {}
    await sandbox.upload(bundle, _AUTHORITIES)
    return dict.fromkeys(_AUTHORITY_VARIABLES, _AUTHORITIES)
