"""A model server that solves the trivial task in a given number of turns, and returns token ids as vLLM does."""

import contextlib
import functools
import json
import multiprocessing
import socket
import zlib

from aiohttp import web

from harbor_env import Endpoint

TURNS = 20
VOCABULARY = 150_000
BYTES_A_TOKEN = 4
SOURCE = "/usr/lib/python3*/argparse.py"  # Each turn reads the next lines of it.


@functools.lru_cache(maxsize=10_000)
def tokenize(text):
    """Return the ids of a text, and their JSON without the brackets."""
    pieces = [text[at : at + BYTES_A_TOKEN] for at in range(0, len(text), BYTES_A_TOKEN)]
    ids = [zlib.crc32(piece.encode()) % VOCABULARY for piece in pieces]
    return ids, json.dumps(ids, separators=(",", ":"))[1:-1]


@functools.cache
def answer_for(turn, turns, thought_bytes):
    if turn == turns - 1:
        return "Done."
    command = f"cat {SOURCE} {SOURCE} {SOURCE} | tail -c +{turn * 1000 + 1} | head -c 1000"
    if turn == turns - 2:
        command = "echo 1 > /tmp/answer"
    thought = " ".join(f"{zlib.crc32(f'{turn} {word}'.encode()):09}"[:9] for word in range(thought_bytes // 10))
    return f"{thought}\n```bash\n{command}\n```"


def choice_json(text, ids, logprobs):
    entries = [
        {"token": f"{id:04x}", "logprob": logprob, "bytes": list(f"{id:04x}".encode()), "top_logprobs": []}
        for id, logprob in zip(ids, logprobs, strict=True)
    ]
    message = {"role": "assistant", "content": text}
    choice = {"index": 0, "message": message, "finish_reason": "stop", "token_ids": ids}
    return json.dumps(choice | {"logprobs": {"content": entries}})


@functools.cache
def choice_with_made_up_logprobs(text):
    ids, _ = tokenize(f"{text}<end>")
    return choice_json(text, ids, [-id / VOCABULARY for id in ids])


def serve(listener, turns, thought_bytes, make_policy, ready):
    policy = make_policy() if make_policy else None

    async def complete(request):
        messages = (await request.json())["messages"]
        texts = [text for each in messages for text in (f"<{each['role']}>", f"{each['content']}<end>")]
        parts = [*map(tokenize, texts), tokenize("<assistant>")]
        answer = answer_for(sum(each["role"] == "assistant" for each in messages), turns, thought_bytes)
        answer_ids, _ = tokenize(f"{answer}<end>")
        if policy:
            prompt_ids = [id for ids, _ in parts[-4:] for id in ids]  # The policy's window is shorter than these.
            choice = choice_json(answer, answer_ids, await policy.logprobs(prompt_ids, answer_ids))
        else:
            choice = choice_with_made_up_logprobs(answer)
        usage = json.dumps({"prompt_tokens": sum(len(ids) for ids, _ in parts), "completion_tokens": len(answer_ids)})
        prompt = ",".join(text for _, text in parts)
        fields = f'"id":"chatcmpl-1","choices":[{choice}],"usage":{usage},"prompt_token_ids":[{prompt}]'
        return web.json_response(text=f"{{{fields}}}")

    application = web.Application(client_max_size=1 << 28)
    application.router.add_post("/v1/chat/completions", complete)
    ready.wait()
    web.run_app(application, sock=listener, backlog=4096, access_log=None, print=None)


@contextlib.contextmanager
def scripted_model(turns=TURNS, thought_bytes=200, make_policy=None, processes=1):
    """Yield the server's endpoint. It runs in processes of its own, so that its CPU time is not the runner's.

    Args:
        turns: How many answers a rollout gets.
        thought_bytes: The length of an answer, without its command.
        make_policy: Makes an object whose async `logprobs(prompt_ids, answer_ids)` scores each answer.
        processes: How many share the port.
    """
    context = multiprocessing.get_context("spawn")
    ready = context.Barrier(processes + 1)
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener, contextlib.ExitStack() as running:
        for _ in range(processes):
            process = context.Process(target=serve, args=(listener, turns, thought_bytes, make_policy, ready))
            process.start()
            running.callback(process.join)
            running.callback(process.kill)
        ready.wait(timeout=180)
        yield Endpoint("policy", f"http://127.0.0.1:{listener.getsockname()[1]}/v1")
