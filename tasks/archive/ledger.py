"""An archive beside its results: what is done, and what is to do.

The results are the record of progress. Each carries the fingerprint of what it was made from,
and appears whole or not at all, so a killed command leaves nothing to repair.
"""

import math
import time
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel

from polyrate.readers.study import load_study
from polyrate.schemas.archive import LASTING, Change
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary
from polyrate.tasks.archive import survey
from polyrate.tasks.archive.survey import Signature, digest
from polyrate.tasks.job import Job, Outcome, Portable
from polyrate.tasks.output.folders import SUMMARY, folder_names, is_whole, publish
from polyrate.tasks.output.track import track, track_results
from polyrate.tracking.home import replace_text
from polyrate.tracking.outbox import PROVENANCE, Provenance

SETTLE_SECONDS = 2.0
NOTES = ".polyrate-archive.json"


class Notes(BaseModel):
    """What the results do not tell. Without it, files are hashed and events sent once more."""

    format: Literal[1] = 1
    digests: dict[str, tuple[Signature, str]] = {}
    announced: list[Change] = []

    @classmethod
    def read(cls, out: Path) -> Self:
        try:
            return cls.model_validate_json((out / NOTES).read_bytes())
        except (OSError, ValueError):
            return cls()

    def write(self, out: Path) -> None:
        replace_text(out / NOTES, self.model_dump_json())


@dataclass
class Ledger:
    """Where each record stands in this command."""

    notes: Notes
    jobs: dict[str, Job] = field(default_factory=dict)  # the records to process
    results: dict[str, Summary] = field(default_factory=dict)  # those that are up to date
    keys: dict[str, str] = field(default_factory=dict)  # of their MLflow runs
    reasons: dict[str, str] = field(default_factory=dict)  # why the failed ones failed
    waiting: set[str] = field(default_factory=set)

    def enter(self, name: str, run: Provenance, summary: Summary) -> None:
        self.keys[name] = run.key
        if summary.steps:
            self.results[name] = summary
        else:
            self.reasons[name] = " ".join(summary.warnings)


@dataclass(frozen=True)
class Archive(Portable):
    study_path: Path
    folder: Path
    out: Path

    @cached_property
    def study(self) -> Study:
        return load_study(self.study_path)

    @cached_property
    def records(self) -> dict[str, Path]:
        return survey.list_records(self.study, self.folder, self.out)

    @cached_property
    def folders(self) -> dict[str, Path]:
        names = folder_names(self.records)
        return {name: self.out / "records" / folder for name, folder in names.items()}

    @cached_property
    def ledger(self) -> Ledger:
        """Sorts the records. To be read only while the output folder is claimed."""
        ledger, method = Ledger(Notes.read(self.out)), survey.study_digest(self.study)
        known, ledger.notes.digests = ledger.notes.digests, {}
        for name, path in self.records.items():
            signature = survey.signature(self.study, path)
            seen, content = known.get(name, (None, ""))
            if seen != signature:
                content = survey.content_digest(self.study, path)
            ledger.notes.digests[name] = signature, content
            fingerprint = digest(method, content)
            if (done := _read_result(self.folders[name])) and done[0].fingerprint == fingerprint:
                ledger.enter(name, *done)
            else:
                ledger.jobs[name] = Job(self.study_path, path, fingerprint=fingerprint)
        if ledger.jobs:
            self._hold_back_unfinished(ledger)
        ledger.notes.write(self.out)
        return ledger

    def _hold_back_unfinished(self, ledger: Ledger) -> None:
        """Age cannot tell a file that is growing from one just copied. A second look can."""
        time.sleep(SETTLE_SECONDS)
        busy = survey.open_for_writing()
        for name, path in self.records.items():
            if name in ledger.jobs and (
                self._has_changed(name, ledger)
                or busy.intersection(file.resolve() for file in survey.data_files(self.study, path))
                or _is_empty_folder(path)
            ):
                del ledger.jobs[name]
                ledger.waiting.add(name)

    def _has_changed(self, name: str, ledger: Ledger) -> bool:
        return survey.signature(self.study, self.records[name]) != ledger.notes.digests[name][0]

    def log_unlogged(self) -> None:
        """Results that a killed command published, but did not get to log."""
        for name in self.ledger.keys:
            summary = self.ledger.results.get(name) or _read_summary(self.folders[name])
            if summary.run_id is None:
                track_results(self.folders[name])

    def accept(self, name: str, outcome: Outcome) -> None:
        """Publishes and logs what became of a record."""
        if self._has_changed(name, self.ledger):
            self.ledger.waiting.add(name)
            return
        if outcome.stage:
            try:
                publish(outcome.stage, self.folders[name])
                track_results(self.folders[name])
            except InputError as error:
                outcome = Outcome.of_error(outcome.run, error)
        if not outcome.stage:  # the same fault in the same files is one MLflow run, however often
            fault = digest(self.out, name, outcome.run.fingerprint, outcome.summary.warnings)
            outcome.run.key = fault[:32]
            track(outcome.run)
        self.ledger.enter(name, outcome.run, outcome.summary)

    def unannounced(self, changes: list[Change]) -> list[Change]:
        """Later records may move a change's first record a little. It is still the same change."""
        place = {name: number for number, name in enumerate(self.records)}
        return [
            new
            for new in changes
            if not any(
                (old.parameter, old.percent > 0) == (new.parameter, new.percent > 0)
                and abs(place.get(old.record, math.inf) - place[new.record]) < LASTING
                for old in self.ledger.notes.announced
            )
        ]


def _read_summary(folder: Path) -> Summary:
    return Summary.model_validate_json((folder / SUMMARY).read_bytes())


def _read_result(folder: Path) -> tuple[Provenance, Summary] | None:
    try:
        run = Provenance.model_validate_json((folder / PROVENANCE).read_bytes())
        return (run, _read_summary(folder)) if is_whole(folder) else None
    except (OSError, ValueError):
        return None


def _is_empty_folder(path: Path) -> bool:
    try:
        return not any(path.iterdir())
    except OSError:
        return False
