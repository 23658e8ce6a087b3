"""A dataset row's prompt as the instruction that an agent reads."""

import verifiers as vf

from harbor_env.errors import TaskError


def instruction_of(prompt: vf.Messages) -> str:
    texts = []
    for message in prompt:
        if isinstance(message.content, str):
            texts.append(message.content)
            continue
        for part in message.content or ():
            if isinstance(part, str):
                texts.append(part)
            elif part.get("type") == "text":
                texts.append(part["text"])
            else:
                raise TaskError(f"The prompt holds a part of type {part.get('type')!r}. An instruction is text alone.")
    return "\n\n".join(texts)
