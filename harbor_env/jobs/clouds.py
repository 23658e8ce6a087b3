"""The clouds that a job file names, as Harbor's providers."""

import logging
from collections.abc import Mapping
from typing import Any

from harbor_env.config.harbor_refusals import PROVIDER_PREFIX, require_provider_name
from harbor_env.sandboxes.registry import require_sandbox_name

# Despite its name, ack takes any kubeconfig, and is the only one with service accounts, selectors and tolerations.
_PROVIDERS = {"k8s": "ack", "kubernetes": "ack", "modal": "modal"}

logger = logging.getLogger("harbor_env")


def sandbox_of(type: str) -> str:
    return PROVIDER_PREFIX + _PROVIDERS[type] if type in _PROVIDERS else type


def require_known_type(type: str) -> str:
    require_sandbox_name(require_provider_name(sandbox_of(type)))
    return type


def provider_options(type: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of `provider_config` that are not ours, as the provider spells them. It checks them later."""
    options = {key: value for key, value in config.items() if value is not None}
    if config and not sandbox_of(type).startswith(PROVIDER_PREFIX):
        raise ValueError(f"environment.provider_config.{next(iter(config))}: this key is not supported")
    if type != "modal":
        return options
    if options.pop("verbose", False):
        logger.warning("environment.provider_config.verbose has no effect. For more detail, set log_level: debug.")
    if "regions" in options:
        regions = options.pop("regions")
        if "region" in options:
            if not isinstance(regions, list) or options["region"] not in regions:
                raise ValueError("environment.provider_config: give either region or regions")
            logger.warning("environment.provider_config.region has no effect, since regions includes it.")
        options["region"] = regions
    return options
