"""Jobs from Python. docs/jobs.md describes the arguments."""

from pathlib import Path
from typing import Any

from harbor_env.jobs.job import Job
from harbor_env.jobs.options import config_from_options
from harbor_env.sandboxes.lifetime import run_blocking

# What may differ from a job file or a stored job, since it changes no result.
_WHERE_AND_HOW_FAST = {"n_concurrent", "ray_address"}


def run_job(path: str | Path | None = None, **options: Any) -> Path:
    """Run a job file, or the tasks at `path`, and return the job's folder."""
    run_blocking((job := make_job(path, **options)).run())
    return job.config.directory


def resume_job(folder: str | Path, *, n_concurrent: int | None = None, ray_address: str | None = None) -> Path:
    """Run the trials that are missing or failed through the infrastructure, and return the job's folder."""
    run_blocking((job := reopen_job(folder, n_concurrent=n_concurrent, ray_address=ray_address)).run())
    return job.config.directory


def reopen_job(folder: str | Path, **options: Any) -> Job:
    return Job.resume(Path(folder), **{key: value for key, value in options.items() if value is not None})


def make_job(path: str | Path | None, **options: Any) -> Job:
    file = Path(path).expanduser() if path else None
    if not (file and file.suffix.lower() in (".yaml", ".yml", ".json") and not file.is_dir()):
        return Job.create(config_from_options(path, **options))
    if refused := sorted(options.keys() - {"job_name", "jobs_dir", *_WHERE_AND_HOW_FAST}):
        raise ValueError(f"With a job file, set {', '.join(refused)} in the file.")
    return Job.from_file(file, **{"name" if key == "job_name" else key: value for key, value in options.items()})
