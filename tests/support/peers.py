import functools
import pickle
import subprocess
from pathlib import Path

from support.needs import peer_program

HARBOR_OF_RULES = {"harbor-0.13": "0.13.1", "harbor-0.26": "0.26.0"}


@functools.cache
def _peer(rules):
    """Harbor takes seconds to import, so one process answers all questions. It ends when its input does."""
    command = [peer_program(f"harbor-{HARBOR_OF_RULES[rules]}"), "-P", Path(__file__).with_name("harbor_peer.py")]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def ask_harbor(rules, function, cases):
    """What the real package behind `rules` answers for each tuple of arguments. See harbor_peer.py."""
    pickle.dump((function, cases), (peer := _peer(rules)).stdin)
    peer.stdin.flush()
    return pickle.load(peer.stdout)
