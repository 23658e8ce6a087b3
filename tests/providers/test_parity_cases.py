"""The parity cases, under the rules of the Harbor whose provider runs them. One that is refused by name is skipped."""

import pytest
from parity.test_parity import test_cheat_with_the_guard, test_cheat_without_the_guard, test_honest_case  # noqa: F401


@pytest.fixture
def rules():
    return "harbor-0.26"


@pytest.fixture
def run(run):
    async def run_unless_refused(*arguments, **options):
        result = await run(*arguments, **options)
        if result.error and result.error.type == "UnsupportedFeatureError":
            pytest.skip(result.error.message)
        return result

    return run_unless_refused
