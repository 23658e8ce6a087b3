"""Keeps a file of real Harbor's answers to a file of cases."""

import json
from pathlib import Path

from benchmarks.parity.jobs import run_harbor
from support.peers import HARBOR_OF_RULES


def record(cases: dict[str, dict], expected: Path, work: Path, at_once: int) -> list[str]:
    """Returns the cases that some Harbor did not load."""
    unanswered = set()
    for version in HARBOR_OF_RULES.values():
        answers = run_harbor(version, cases, work, at_once)
        unanswered |= cases.keys() - answers.keys()
        entries = read_entries(expected)
        for name, answer in sorted(answers.items()):
            entry = {"rewards": answer.rewards, "exception": answer.exception}
            entries.setdefault(name, {})[version] = entry
            print(f"{name}, Harbor {version}: {json.dumps(entry)}", flush=True)
        lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(entries.items())]
        expected.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return sorted(unanswered)


def read_entries(expected: Path) -> dict[str, dict]:
    if not expected.exists():
        return {}
    return json.loads(expected.read_text())
