import subprocess
import sys

from support.needs import ROOT


def test_the_policy_learns(local, tmp_path):
    output = subprocess.check_output([sys.executable, ROOT / "examples/grpo.py", "--out", tmp_path], text=True)
    rewards = [float(line.split()[-1]) for line in output.splitlines()]
    assert rewards[0] < 0.4  # Chance is 1 in 8.
    assert sum(rewards[-2:]) / 2 > 0.85
    assert len(list(tmp_path.glob("step-*.npy"))) == len(rewards)
