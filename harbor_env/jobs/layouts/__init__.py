"""The two shapes of a job's folder. In both, what we add goes under `harbor_env`."""

from harbor_env.jobs.layouts.harbor import HarborLayout
from harbor_env.jobs.layouts.layout import Layout, Progress
from harbor_env.jobs.layouts.rollout import RolloutLayout

__all__ = ["LAYOUTS", "Layout", "Progress"]

LAYOUTS: dict[str, type[Layout]] = {"harbor": HarborLayout, "rollout": RolloutLayout}
