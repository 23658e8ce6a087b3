"""Harbor's providers as sandboxes. Most of the tests are in tests/providers, and need an interpreter with Harbor."""

import os
import subprocess

import pytest

from support.cli import trials_of
from support.needs import ROOT, peer_program
from support.providers import SOLVED

QUICK = "test_options or test_kubernetes or tokens or outage or loses or (wrecks and bash) or fills"


def check_providers(provider, *arguments):
    peer_program("providers")
    command = [ROOT / "scripts/check-providers", provider, "-q", "-p", "no:cacheprovider", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr


def test_options_tokens_and_faults(local, engine):
    check_providers("own", "-k", QUICK)


@pytest.mark.parametrize("provider", ["own", "docker"])
def test_all_but_the_parity_cases(local, engine, provider):
    check_providers(provider, "-k", "not test_parity_cases")


@pytest.mark.parametrize("harbor", ["harbor-0.13.1", "harbor-0.26.0"])
def test_a_job_on_harbors_docker_provider(harbor, engine, task, tmp_path):
    flags = ["--sandbox", "harbor:docker", "--ek", "keep_containers=False", "-o", tmp_path, "--job-name", "job"]
    command = [peer_program(harbor), "-P", "-m", "harbor_env", "run", task(**SOLVED), *flags]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    (trial,) = trials_of(tmp_path / "job")
    assert trial["verifier_result"]["rewards"] == {"reward": 1}
