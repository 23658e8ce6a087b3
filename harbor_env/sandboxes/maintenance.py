"""Asking every backend, plug-ins included, how it fares and to clear up. One that fails does not stop the rest."""

from typing import NamedTuple

from harbor_env import plugins
from harbor_env.sandboxes.backend import Finding
from harbor_env.sandboxes.registry import AUTO_CHOICES, backend_class


class Diagnosis(NamedTuple):
    """What `harbor-env doctor` reports."""

    findings: list[Finding]
    working: list[str]  # the names of the backends that work

    @property
    def auto(self) -> str | None:
        return next((name for name in AUTO_CHOICES if name in self.working), None)


class Cleaning(NamedTuple):
    """What one backend removed, or why it could not."""

    backend: str
    removed: list[str]
    failure: str | None = None


async def diagnose_all() -> Diagnosis:
    diagnosis = Diagnosis([], [])
    for name in plugins.names("backends"):
        try:
            findings = await backend_class(name).diagnose()
        except Exception as error:  # Another package's code may raise anything.
            findings = [Finding(name, False, str(error) or repr(error))]
        diagnosis.findings.extend(findings)
        if findings and findings[0].works:
            diagnosis.working.append(name)
    return diagnosis


async def clean_all(*, images: bool) -> list[Cleaning]:
    outcomes = []
    for name in plugins.names("backends"):
        try:
            outcomes.append(Cleaning(name, await backend_class(name).clean(images=images)))
        except Exception as error:
            outcomes.append(Cleaning(name, [], str(error) or repr(error)))
    return outcomes
