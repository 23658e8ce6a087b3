"""Every kind of feature, in the order in which a task's scripts run them."""

from benchmarks.parity.features import artifacts, background, entrypoints, images, steps, system, users, workdirs

KINDS = [
    *steps.KINDS,
    *artifacts.KINDS,
    *users.KINDS,
    *workdirs.KINDS,
    *images.KINDS,
    *system.KINDS,
    *entrypoints.KINDS,
    *background.KINDS,  # Last, so that it has only the runner's own delay in which to get ready.
]
