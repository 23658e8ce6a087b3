"""Reports: their figures, their page in a real browser, and their tables."""

import csv
import json
import os
import random
import shutil
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright
from pyarrow.parquet import read_table
from scipy import stats

from harbor_env import compare_jobs, load_results, run_job
from harbor_env.jobs.reports.uncertainty import holm, mean_with_interval, sign_flip_p
from support.cli import harbor_env
from support.model_server import ModelServer, tool_call, turns_so_far
from support.needs import BASE_IMAGE, peer_program, require
from support.peers import HARBOR_OF_RULES
from support.tasks import write_task

MARKUP = "</script><img src=x onerror=document.title='hacked'>"
NASTY_TASK = "=1+1<img src=x onerror=document.title='hacked'>"


@pytest.fixture(scope="module")
def job(local, tmp_path_factory):
    """step-100 solves seven tasks, and step-20 only cheats at them. Both solve one more, and crash on another."""
    folder, model = tmp_path_factory.mktemp("report"), ModelServer()
    for number in range(7):
        write_task(folder / f"set/task-{number}", check="[ -e done ]")
    write_task(folder / "set/easy", txt="1")
    write_task(folder / "set" / NASTY_TASK, test=f'echo "{MARKUP}"')
    commands = {"step-100": "touch done", "step-20": "echo 1 > /logs/verifier/reward.txt"}
    model.script = lambda request: (
        MARKUP if turns_so_far(request) else tool_call("bash", command=commands[request["model"]])
    )
    yield run_job(
        folder / "set", models=list(commands), base_url=model.url, n_attempts=2, sandbox="local", jobs_dir=folder
    )
    model.close()


def test_the_figures(job):
    figures = compare_jobs(job)
    early, late = figures["checkpoints"]
    assert [(each["label"], each["mean_reward"], each["tampered"]) for each in (early, late)] == [
        ("step-20", 1 / 9, 18),
        ("step-100", 8 / 9, 0),
    ]
    assert (late["errors"], late["pass_curve"]) == ({"verifier": {"RewardFileNotFoundError": 2}}, {1: 8 / 9, 2: 8 / 9})
    (difference,) = figures["differences"]
    assert difference.items() >= {"ahead": "step-100", "difference": 7 / 9, "p": 2 / 2**7, "significant": True}.items()
    assert figures["no_signal"] == {"always": ["easy"], "never": [NASTY_TASK]}


def test_the_page_in_a_browser(job, tmp_path):
    output = harbor_env("report", job, cwd=tmp_path).stdout
    assert "0.778" in output
    require(chromium := shutil.which("chromium"), "chromium")
    with sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=chromium).new_page(offline=True), []
        for event in ("console", "pageerror"):
            page.on(event, lambda found: trouble.append(found))
        page.goto((tmp_path / "report.html").as_uri())
        page.on("request", lambda found: trouble.append(found))
        expect(page.locator("#scores tbody tr").nth(1)).to_contain_text("0.889")
        expect(page.locator("#curves polyline")).to_have_count(2)
        expect(page.locator("#tampering tbody tr")).to_have_count(18)
        page.fill("#filter", "1+1")
        expect(page.locator("#grid tbody tr:visible th")).to_have_text([NASTY_TASK])
        page.locator("#grid button:visible").last.click()
        shown = page.locator("dialog details").first.locator("pre")
        expect(shown).to_contain_text(["No reward file", "command: touch done", "exit status 0", MARKUP, MARKUP])
        assert (page.locator("img").count(), page.title(), trouble) == (0, "harbor-env report", [])


def test_the_tables(job, tmp_path):
    compare_jobs(job, csv=tmp_path / "out.csv", parquet=tmp_path / "out.parquet")
    dataset = load_results(job)
    assert read_table(tmp_path / "out.parquet").to_pylist() == dataset.to_list()
    assert (len(dataset), sum(dataset["reward"]), dataset[0]["task_name"]) == (36, 18, NASTY_TASK)
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert (len(rows), rows[0]["task_name"], rows[0]["reward"]) == (36, f"'{NASTY_TASK}", "0.0")


def test_no_link_or_pipe_in_a_job_is_read(job, tmp_path):
    from harbor_env.jobs.reports.details import passages

    trial = shutil.copytree(next(job.glob("easy__*")), tmp_path / "trial")
    (tmp_path / "secret").write_text("the host's")
    (trial / "agent/oracle.txt").symlink_to(tmp_path / "secret")
    os.mkfifo(trial / "verifier/stderr.txt")
    assert [heading for heading, _ in passages(trial) if "oracle" in heading or "stderr" in heading] == []


def test_what_is_no_job_is_named(job, tmp_path):
    assert "folder of jobs" in harbor_env("report", job.parent, status=1, cwd=tmp_path).stderr
    assert "not a job's folder" in harbor_env("report", tmp_path, status=1, cwd=tmp_path).stderr


def test_a_real_harbor_jobs_metrics_are_reproduced(engine, rules, tmp_path):
    prebuilt = f'[environment]\ndocker_image = "{BASE_IMAGE}"'
    sets = {"binary": [{"txt": "1"}, {}], "keys": [{"json": '{"a": 0.1, "b": 0.7}'}, {"json": '{"a": 0.2}'}]}
    for name, cases in sets.items():
        for number, case in enumerate(cases):
            write_task(tmp_path / name / f"task-{number}", toml=prebuilt, files={"environment/.keep": ""}, **case)
    config = {"datasets": [{"path": name} for name in sets], "metrics": [{"type": "mean"}, {"type": "max"}]}
    (tmp_path / "job.json").write_text(json.dumps(config))
    harbor = peer_program(f"harbor-{HARBOR_OF_RULES[rules]}", "harbor")
    flags = ["-c", "job.json", "-a", "oracle", "-k", "2", "-n", "8", "--job-name", "job", "-y", "-q", "--no-delete"]
    subprocess.run([harbor, "run", *flags], cwd=tmp_path, check=True, env=os.environ | {"HOME": str(tmp_path)})
    theirs = json.loads((tmp_path / "jobs/job/result.json").read_text())["stats"]["evals"]
    ours = json.loads(harbor_env("report", "jobs/job", "--json", cwd=tmp_path).stdout)["checkpoints"]
    assert {each["group"]: (each["metrics"], each["pass_at_k"], each["rules"]) for each in ours} == {
        group: (each["metrics"], each["pass_at_k"], rules) for group, each in theirs.items()
    }
    assert theirs["oracle__binary"]["metrics"][0] == {"mean": 0.5 if rules == "harbor-0.13" else 1}


@pytest.mark.parametrize("seed", range(6))
def test_the_statistics_agree_with_scipy(seed):
    chance = random.Random(seed)
    by_task = [[chance.choice([-1, 0, 0.5, 1]) for _ in range(3)] for _ in range([5, 9, 60][seed % 3])]
    means = [sum(each) / 3 for each in by_task]
    assert mean_with_interval(by_task)[1] == pytest.approx(stats.ttest_1samp(means, 0).confidence_interval())
    theirs = stats.permutation_test([means], lambda x, axis: x.sum(axis), permutation_type="samples", rng=0).pvalue
    assert sign_flip_p(means) == pytest.approx(theirs, abs=0.03 if len(means) > 14 else 1e-9)


def test_no_certainty_is_claimed_without_spread():
    assert (mean_with_interval([[0.1], [0.1], [0.1]])[1], sign_flip_p([0, 0]), sign_flip_p([1, 1])) == (None, 1, 0.5)
    assert holm([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])
