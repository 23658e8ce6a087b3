"""A provider's options, held against Harbor's real classes. No cloud is called."""

import json

import pytest
import yaml
from click.testing import CliRunner

from harbor_env.adapters.harbor import LocalEnvironment
from harbor_env.adapters.harbor.providers.provider import Origin, SandboxOrder
from harbor_env.cli import main
from harbor_env.jobs.job_file import read_job_file
from harbor_env.jobs.plan import backend_options
from harbor_env.sandboxes import BackendOptions
from harbor_env.sandboxes.registry import backend_class
from support.needs import BASE_IMAGE
from support.providers import SOLVED


def environment_for(tmp_path, type, provider_config, **wishes):
    """Harbor's own object, as a trial of that job file would make it."""
    job = {"agents": [{"name": "oracle"}], "datasets": [{"path": "."}]}
    job["environment"] = {"type": type, "provider_config": provider_config}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))
    settings = read_job_file(tmp_path / "job.yaml").as_config().settings
    options = backend_options(settings)
    kind = backend_class(settings.sandbox, options)
    provider = kind.provider_class(kind.name, kind.environment_class, options)
    return kind.capabilities, provider.make(SandboxOrder(Origin("0" * 64, BASE_IMAGE), **wishes), tmp_path / "a-name")


def test_a_job_file_for_kubernetes(tmp_path):
    config = {
        "namespace": "evals",
        "service_account": "runner",
        "node_selector": {"gpu": "true"},
        "tolerations": [{"key": "spot", "operator": "Exists"}],
    }
    can, pod = environment_for(tmp_path, "k8s", config, resources={"cpus": 2})
    assert type(pod).__name__ == "ACKEnvironment"
    assert {name: getattr(pod, name) for name in config} == config
    assert (pod.cpu_request, pod.memory_request, pod.ephemeral_storage_request) == ("2", "2048Mi", "10240Mi")
    assert (can.no_network, can.gpus, can.limits) == (False, False, ())


@pytest.mark.parametrize("where", [{"region": "us-east"}, {"regions": ["us-east", "us-west"]}])
def test_a_job_file_for_modal(tmp_path, where):
    config = {"app_name": "mine", "secrets": ["hub"], "verbose": False, **where}
    resources = {"cpus": 0.5, "memory_mb": 512, "gpus": 1}
    can, sandbox = environment_for(tmp_path, "modal", config, resources=resources, offline=True)
    options = sandbox.options
    assert (options.app_name, options.secrets, [options.region]) == ("mine", ["hub"], list(where.values()))
    assert (sandbox._cpu_config(), sandbox._memory_config()) == ((0.5, 0.5), (512, 512))
    assert sandbox._network_disabled and sandbox._gpu_config()
    assert (can.no_network, can.gpus, can.limits) == (True, True, ("cpus", "memory_mb"))


class WithKey(LocalEnvironment):
    """A provider with no class for its options, whose constructor would take any."""

    def __init__(self, *arguments, api_key=None, pod=None, **kwargs):
        self.api_key = api_key
        super().__init__(*arguments, **kwargs)

    async def start(self, force_build):
        if self.api_key != "the-right-key":
            raise PermissionError(f"{self.api_key} is not valid")
        await super().start(force_build)


WITH_KEY = f"harbor:{__name__}:WithKey"


@pytest.mark.parametrize(
    ("name", "options", "named"),
    [
        ("harbor:modl", {}, "no provider named 'modl'. Did you mean modal?"),
        ("harbor:fly", {}, "no provider for Fly"),
        ("harbor:json:JSONDecoder", {}, "no subclass of Harbor's BaseEnvironment"),
        ("harbor:modal", {"kwargs": {"appname": "x"}}, "has no option appname. Did you mean app_name?"),
        ("harbor:modal", {"kwargs": {"sandbox_timeout_secs": "long"}}, "sandbox_timeout_secs: Input should be"),
        ("harbor:ack", {}, "namespace: Field required"),
        ("harbor:docker", {"kwargs": {"auto_mounting": True}}, "cannot be given auto_mounting"),
        (WITH_KEY, {"kwargs": {"api_kee": "x"}}, "has no option api_kee. Did you mean api_key?"),
        (WITH_KEY, {"kwargs": {"override_cpus": 1}}, "cannot be given override_cpus"),
        ("harbor:modal", {"network": "host"}, "network cannot be honoured"),
        ("harbor:modal", {"extra_hosts": {"a": "127.0.0.1"}}, "extra_hosts cannot be honoured"),
        ("harbor:docker", {"cache_limit_gb": 1}, "cache_limit_gb cannot be honoured"),
    ],
)
def test_what_cannot_be_honoured_is_named(name, options, named):
    with pytest.raises(ValueError) as refusal:
        backend_class(name, BackendOptions(**options))
    assert named in str(refusal.value)


def command(*arguments):
    done = CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)
    return done.exit_code, done.output


@pytest.mark.parametrize("verb", [["run", "--dry-run"], ["check"]])
def test_a_task_is_refused_with_no_call_to_the_provider(task, verb):
    folder = task(toml="[environment]\nallow_internet = false", **SOLVED)
    flags = ["--sandbox", "harbor:ack", "--ek", "namespace=evals"]
    status, said = command(*verb, folder, *flags)
    assert status and "having no network, in the harbor:ack sandbox" in " ".join(said.split())
    assert command(*verb, task(**SOLVED), *flags)[0] == 0


def test_missing_credentials_stop_a_job_before_it_starts(task, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("MODAL_TOKEN_ID", raising=False)
    status, said = command("run", "--dry-run", task(**SOLVED), "-e", "modal")
    assert status and "harbor:modal sandbox cannot work here: Modal requires authentication" in said


def test_a_secret_is_stored_nowhere_and_is_asked_for_on_resuming(local, task, tmp_path, monkeypatch):
    pod = {"env": [{"name": "HUB_TOKEN", "value": "the-hubs-token"}], "tolerations": [{"key": "spot"}]}
    flags = ["-e", WITH_KEY, "--ek", "api_key=the-wrong-key", "--ek", f"pod={json.dumps(pod)}", "-r", "0"]
    command("run", task(**SOLVED), *flags, "-o", tmp_path / "jobs", "--job-name", "job")
    job = tmp_path / "jobs/job"
    stored = "".join(path.read_text() for path in job.rglob("*") if path.is_file())
    assert "is not valid" in stored and '"spot"' in stored
    assert "the-wrong-key" not in stored and "the-hubs-token" not in stored
    assert "needs the variable JOB_SECRET_API_KEY" in command("resume", job)[1]
    monkeypatch.setenv("JOB_SECRET_API_KEY", "the-right-key")
    monkeypatch.setenv("JOB_SECRET_HUB_TOKEN", "any")
    assert command("resume", job)[0] == 0
    (trial,) = job.glob("*/result.json")
    assert json.loads(trial.read_text())["verifier_result"]["rewards"] == {"reward": 1}
