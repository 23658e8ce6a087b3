"""Runs under verifiers 0.4.0: the trivial trial's steps on its Docker runtime alone. Prints the seconds."""

import asyncio
import json
import sys
import time

from verifiers.v1.runtimes import DockerConfig, provision_runtime


async def main(image, solve, test, count, at_once):
    slots = asyncio.Semaphore(at_once)

    async def trial():
        async with slots, provision_runtime(DockerConfig(image=image, cpu=1, memory=0.5)) as runtime:
            for script in (solve, test):
                await runtime.write("/script.sh", script.encode())
                await runtime.run(["bash", "/script.sh"], {})
            assert await runtime.read("/logs/verifier/reward.txt") == b"1\n"

    started = time.perf_counter()
    await asyncio.gather(*(trial() for _ in range(count)))
    print(time.perf_counter() - started)


asyncio.run(main(*json.loads(sys.argv[1])))
