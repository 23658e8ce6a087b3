"""Tasks: one typed model, and the readers that fill it."""

from harbor_env.tasks.folder import load_task, load_tasks
from harbor_env.tasks.task import Step, Task

__all__ = ["Step", "Task", "load_task", "load_tasks"]
