"""The Runner, which every entrance makes its trials with."""

from harbor_env.rollout.runner import Runner

__all__ = ["Runner"]
