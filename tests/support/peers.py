import pickle
import subprocess
from pathlib import Path

from support.needs import peer_program

HARBOR_OF_RULES = {"harbor-0.13": "0.13.1", "harbor-0.26": "0.26.0"}


def ask_harbor(rules, function, cases):
    """What the real package behind `rules` answers for each tuple of arguments. See harbor_peer.py."""
    command = [peer_program(f"harbor-{HARBOR_OF_RULES[rules]}"), "-P", Path(__file__).with_name("harbor_peer.py")]
    run = subprocess.run(command, input=pickle.dumps((function, cases)), stdout=subprocess.PIPE, check=True)
    return pickle.loads(run.stdout)
