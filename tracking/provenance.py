"""A run's provenance from its start to its end."""

import hashlib
import platform
import time
from functools import cache
from importlib.metadata import version
from pathlib import Path

from polyrate import estimators
from polyrate.schemas.structure import PythonModel
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary
from polyrate.tracking.folders import file_digest
from polyrate.tracking.outbox import PROVENANCE, Provenance
from polyrate.tracking.text import as_list

LIBRARIES = ("polyrate", "numpy", "scipy", "numba", "filterpy", "prefect", "mlflow")


@cache
def _versions() -> dict[str, str]:
    found = {name: version(name) for name in LIBRARIES}
    found |= {"python": platform.python_version(), "estimator": estimators.VERSION}
    return {f"version.{name}": number for name, number in found.items()}


def begin(kind: str, experiment: str, name: str, study: Study | None = None) -> Provenance:
    """The provenance of a run that starts now."""
    run = Provenance(experiment=experiment, name=name, tags={"kind": kind, **_versions()})
    if study:
        run.study = study.model_dump(exclude_none=True)
        run.tags["study"] = str(study.path)
        if isinstance(study.structure, PythonModel):
            run.tags["model_sha256"] = file_digest(study.path.parent / study.structure.file)
    return run


def end(run: Provenance, folder: Path | None, failed: bool = False) -> None:
    """Closes the provenance, and writes it beside the results."""
    run.ended, run.status = time.time(), "FAILED" if failed else "FINISHED"
    if folder:
        (folder / PROVENANCE).write_text(run.model_dump_json(indent=2), encoding="utf-8")


def note_data(run: Provenance, digests: list[str]) -> None:
    """From the SHA-256 of each record that the run read."""
    together = hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()
    run.data = run.tags["data_sha256"] = digests[0] if len(digests) == 1 else together


def note_verdict(run: Provenance, summary: Summary) -> None:
    if summary.calibration:
        run.tags["calibration_sha256"] = summary.calibration
    run.tags["verdict"] = summary.verdict
    if summary.warnings:  # MLflow shows this tag as the run's description
        run.tags["mlflow.note.content"] = as_list(summary.warnings)
