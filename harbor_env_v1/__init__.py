"""The verifiers.v1 plug-in, whose id is `harbor-env-v1`. v1 imports every name in `__all__`, so it stands apart."""

from harbor_env import extras

extras.require("The verifiers.v1 plug-in", "v1")

from harbor_env.adapters.verifiers.v1 import HarborHarness, HarborTaskset, HarborV1Env  # noqa: E402

__all__ = ["HarborHarness", "HarborTaskset", "HarborV1Env"]
