"""The agent of the gateway's benchmark. It runs in the sandbox, and prints its figures."""

import http.client
import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from urllib.parse import urlsplit

GATEWAY, MODEL = (urlsplit(url).netloc for url in (os.environ["OPENAI_BASE_URL"], sys.argv[1]))
HEADERS = {"Authorization": f"Bearer {os.environ['OPENAI_API_KEY']}"}
FOR_THE_MODEL = {"logprobs": True, "return_token_ids": True} if sys.argv[2] == "True" else {}
CHAT = "chat/completions"


def milliseconds(connection, path, messages, more=None):
    body = json.dumps(
        {"model": "m", "max_tokens": 9, "input" if path == "responses" else "messages": messages} | (more or {})
    )
    started = time.perf_counter()
    connection.request("POST", f"/v1/{path}", body.encode(), HEADERS)
    content = (response := connection.getresponse()).read()
    assert response.status == 200, content
    return (time.perf_counter() - started) * 1000


def history(turns):
    """A kilobyte a turn."""
    return [{"role": ["user", "assistant"][n % 2], "content": f"{n:04} " * 100} for n in range(2 * turns - 1)]


def added(path, histories):
    through, direct = http.client.HTTPConnection(GATEWAY), http.client.HTTPConnection(MODEL)
    return [milliseconds(through, path, each) - milliseconds(direct, CHAT, each, FOR_THE_MODEL) for each in histories]


def slow_calls(count):
    started, slow = time.perf_counter(), [{"role": "user", "content": "slow"}]
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(lambda _: milliseconds(http.client.HTTPConnection(GATEWAY), CHAT, slow), range(count)))
    return round(time.perf_counter() - started, 2)


growing = added(CHAT, map(history, range(1, 211)))
figures = {
    "added_ms_by_turn": {turn: round(median(growing[turn - 10 : turn + 10]), 1) for turn in (25, 50, 100, 200)},
    "added_ms": {path: round(median(added(path, [history(25)] * 100)), 1) for path in (CHAT, "responses", "messages")},
    "seconds_in_parallel": {count: slow_calls(count) for count in (1, 8)},
}
print(json.dumps(figures))
