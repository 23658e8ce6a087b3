from harbor_env import Agent


class OneShot(Agent):
    """Asks the model once, and runs its answer as a command."""

    name = "one-shot"
    calls_from_sandbox = False

    async def run(self, workspace):
        completion = await workspace.complete({"messages": [{"role": "user", "content": workspace.instruction}]})
        await workspace.run(completion["choices"][0]["message"]["content"])
