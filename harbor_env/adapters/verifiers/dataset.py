"""Tasks as a Hugging Face dataset."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

from harbor_env.tasks.task import Task

if TYPE_CHECKING:
    from datasets import Dataset


def to_dataset(tasks: Sequence[Task]) -> "Dataset":
    from datasets import Dataset, Features, Value

    text = Value("string")
    features = Features(
        example_id=Value("int64"),
        task_name=text,
        prompt=[{"role": text, "content": text}],
        info={"task_dir": text, "docker_image": text, "config": text},
    )
    columns = {
        "example_id": list(range(len(tasks))),
        "task_name": [task.name for task in tasks],
        "prompt": [[{"role": "user", "content": task.instruction}] for task in tasks],
        "info": [_info(task) for task in tasks],
    }
    return Dataset.from_dict(columns, features=features)


def _info(task: Task) -> dict[str, str | None]:
    return {
        "task_dir": str(task.directory),
        "docker_image": task.config.environment.docker_image,
        # Text, because Arrow forces one shape on every row and the Json feature rounds floats.
        "config": json.dumps(task.raw_config, default=lambda moment: moment.isoformat()),
    }
