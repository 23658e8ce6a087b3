"""What a layout decides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from harbor_env.gateway import Json
from harbor_env.jobs.config import JobConfig
from harbor_env.jobs.plan import PlannedTrial
from harbor_env.jobs.records import Record
from harbor_env.trial.output.logs import LogPlaces
from harbor_env.trial.result import TrialResult


class Progress(NamedTuple):
    id: str
    started_at: datetime
    finished_at: datetime | None
    planned: Sequence[PlannedTrial]
    records: Sequence[Record]
    stats: Json
    cancelled: bool


class Layout(ABC):
    log_places: LogPlaces

    def __init__(self, config: JobConfig) -> None:
        self.config = config

    @abstractmethod
    def trial_name(self, planned: PlannedTrial) -> str:
        """The trial's folder, below the job's. It is the same each time, which is how a job resumes."""

    @abstractmethod
    def config_document(self, job_file: Json | None) -> Json: ...

    @abstractmethod
    def trial_document(self, planned: PlannedTrial, result: TrialResult, ours: Json) -> Json: ...

    @abstractmethod
    def write_beside_result(self, folder: Path, document: Json) -> None: ...

    @abstractmethod
    def job_document(self, progress: Progress) -> Json: ...
