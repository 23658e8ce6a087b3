import pytest

from harbor_env.sandboxes.testing import BackendConformance
from support.needs import BASE_IMAGE


class TestProvider(BackendConformance):
    @pytest.fixture
    def image_name(self):
        return BASE_IMAGE
