"""The built-in backends pass the conformance suite that the package ships."""

import pytest

from harbor_env.sandboxes.testing import BackendConformance
from support.needs import BASE_IMAGE


class TestBuiltInBackends(BackendConformance):
    @pytest.fixture
    def image_name(self):
        return BASE_IMAGE
