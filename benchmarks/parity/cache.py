"""Harbor's answers, kept on disk by task content and version."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

from benchmarks.parity.answers import NOT_LOADED, Answer
from benchmarks.parity.jobs import run_harbor
from support.needs import BASE_IMAGE
from support.parity_tasks import files_of

# Harbor takes some 10 s to start a job, and an interruption loses the job in hand.
JOB_SIZE = 40


class CachedHarbor:
    """One version of real Harbor, which is never asked what it has answered before."""

    def __init__(self, version: str, work: Path, at_once: int):
        self.version = version
        self.work = work
        self.at_once = at_once

    def ask(self, cases: dict[str, dict], times: int = 1) -> dict[str, list[Answer]]:
        """All the answers that are known for each case, and at least `times` of them."""
        for needed in range(1, times + 1):
            missing = [name for name, case in cases.items() if len(self._known(case)) < needed]
            for start in range(0, len(missing), JOB_SIZE):
                names = missing[start : start + JOB_SIZE]
                print(f"Harbor {self.version}: tasks {start + 1} to {start + len(names)} of {len(missing)}", flush=True)
                self._run({name: cases[name] for name in names})
        return {name: self._known(case) for name, case in cases.items()}

    def _run(self, cases: dict[str, dict]) -> None:
        answers = run_harbor(self.version, cases, self.work / "jobs", self.at_once)
        for name, case in cases.items():
            path = self.path_of(case)
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a") as file:
                file.write(json.dumps(asdict(answers.get(name, NOT_LOADED))) + "\n")

    def _known(self, case: dict) -> list[Answer]:
        path = self.path_of(case)
        if not path.exists():
            return []
        return [Answer(**json.loads(line)) for line in path.read_text().splitlines()]

    def path_of(self, case: dict) -> Path:
        content = json.dumps([files_of("task", case, BASE_IMAGE), case.get("links", {})], sort_keys=True)
        return self.work / "answers" / self.version / f"{hashlib.sha256(content.encode()).hexdigest()[:24]}.jsonl"
