"""The model of a task, whatever format it was read from."""

from harbor_env.tasks.task import Step, Task

__all__ = ["Step", "Task"]
