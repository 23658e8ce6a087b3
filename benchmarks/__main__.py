"""Measures the named sections, or all, and rewrites the figures in docs/. Run it with scripts/benchmark."""

import json
import os
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks import results
from benchmarks.workload import load_image

SECTIONS = [
    "installs", "each_task", "cache_size", "throughput", "latency", "realistic", "waiting", "endurance", "faults",
    "loading", "gateway", "learning", "jobs", "turns", "workers", "long_rollout", "cluster", "images", "snapshots",
    "forks", "grading", "gpu_node",
]  # fmt: skip


def measure(section):
    with tempfile.TemporaryDirectory() as directory:
        figures = import_module(f"benchmarks.{section}").measure(Path(directory))
    print(section, json.dumps(figures, indent=1), flush=True)
    results.save(section, figures)


def main(sections):
    if unknown := set(sections) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()!r}. Choose from: {', '.join(SECTIONS)}.")
    if os.environ.get("IN_SECTION"):
        return measure(sections[0])
    load_image()
    for section in sections:  # each in a new process, so that none inherits another's memory
        subprocess.run([sys.executable, "-m", "benchmarks", section], env=os.environ | {"IN_SECTION": "1"}, check=True)
    if results.load().keys() >= set(SECTIONS):
        import_module("benchmarks.publish").publish(results.load())


main(sys.argv[1:] or SECTIONS)
