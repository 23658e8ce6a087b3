"""A dataset row's prompt as the instruction that an agent reads."""

import verifiers as vf

from harbor_env.errors import TaskError


def instruction_of(prompt: vf.Messages) -> str:
    texts = []
    for message in prompt:
        for part in [message.content] if isinstance(message.content, str) else message.content or ():
            if not isinstance(part, str) and part.get("type") != "text":
                raise TaskError(f"The prompt holds a part of type {part.get('type')!r}. An instruction is text alone.")
            texts.append(part if isinstance(part, str) else part["text"])
    return "\n\n".join(texts)
