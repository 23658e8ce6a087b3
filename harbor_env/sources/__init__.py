"""Where tasks come from: a folder, a registry, or a source that a plug-in adds."""

from harbor_env.sources.folder import load_task, load_tasks

__all__ = ["load_task", "load_tasks"]
