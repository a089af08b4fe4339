"""An archive beside its results: what is done, and what is to do.

The results are the record of progress. Each carries the fingerprint of what it was made from,
and appears whole or not at all, so a killed command leaves nothing to repair.
"""

import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study
from polyrate.tasks.archive import survey
from polyrate.tasks.archive.index import Index, Result, read_result
from polyrate.tasks.archive.listing import Signature, listing_marks
from polyrate.tasks.archive.notes import Notes
from polyrate.tasks.archive.survey import digest
from polyrate.tasks.job import Job, Outcome, Portable
from polyrate.tasks.output.track import track, track_results
from polyrate.tracking.folders import OutputError, file_digest, folder_names, is_no_room, publish

SETTLE_SECONDS = 2.0
WARM_FROM = 20  # records. With fewer, each is searched as `polyrate run` would, to the last digit


@dataclass
class Ledger:
    """Where each record stands in this command."""

    notes: Notes
    index: dict[str, Result] = field(default_factory=dict)  # as the last command left it
    jobs: dict[str, Job] = field(default_factory=dict)  # the records to process
    signatures: dict[str, Signature] = field(default_factory=dict)  # theirs, at the first look
    looked: float = 0.0  # when that ended
    results: dict[str, Result] = field(default_factory=dict)  # those that are up to date
    waiting: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Archive(Portable):
    study_path: Path
    folder: Path
    out: Path
    summary_only: bool = False
    calibration_path: Path | None = None  # of one to apply to every record

    @cached_property
    def study(self) -> Study:
        return load_study(self.study_path)

    @cached_property
    def records(self) -> dict[str, Path]:
        return survey.list_records(self.study, self.folder, self.out)

    @cached_property
    def folders(self) -> dict[str, Path]:
        root = self.out / "records"
        return {name: root / folder for name, folder in folder_names(self.records).items()}

    def start_listing(self) -> Future[list[str]]:
        """The ledger needs each record's mark. The caller may do other work until it is read."""
        return self._listed

    @cached_property
    def _listed(self) -> Future[list[str]]:
        pool = ThreadPoolExecutor(1)
        marks = pool.submit(listing_marks, self.records.values())
        pool.shutdown(wait=False)
        return marks

    @cached_property
    def ledger(self) -> Ledger:
        """Sorts the records. To be read only while the output folder is claimed."""
        listed = self.start_listing()
        notes, method = Notes.read(self.out), survey.study_digest(self.study)
        if self.calibration_path:
            method = digest(method, file_digest(self.calibration_path))
        ledger = Ledger(notes, Index.read(self.out).results)
        known = notes.known_fingerprints() if notes.method == method else {}
        if notes.method != method:
            notes.method, notes.start = method, None
        seen = {}
        for (name, path), mark in zip(self.records.items(), listed.result(), strict=True):
            signature, done = None, read_result(self.folders[name], ledger.index.get(name))
            earlier, fingerprint = known.get(name, ("", ""))
            if earlier != mark:
                signature = survey.signature(self.study, path)
                fingerprint = digest(method, survey.content_digest(self.study, path))
            seen[name] = mark, fingerprint
            if done and done.fingerprint == fingerprint and (self.summary_only or done.has_report):
                ledger.results[name] = done
            else:
                job = Job(
                    self.study_path,
                    path,
                    fingerprint=fingerprint,
                    calibration_path=self.calibration_path,
                )
                ledger.jobs[name] = replace(job, summary_only=self.summary_only)
                ledger.signatures[name] = signature or survey.signature(self.study, path)
        ledger.looked = time.monotonic()
        notes.digests, notes.fingerprints = {}, seen
        if seen != known:
            notes.write(self.out)
        return ledger

    @property
    def starts_warm(self) -> bool:
        """Whether one record's calibration is to be the start of the others'."""
        searched = self.study.structure.type != "python" and not self.calibration_path
        return searched and len(self.records) >= WARM_FROM

    def hold_back_unfinished(self) -> None:
        """Age cannot tell a file that is growing from one just copied. A second look can."""
        ledger = self.ledger
        if not ledger.jobs:
            return
        time.sleep(max(ledger.looked + SETTLE_SECONDS - time.monotonic(), 0))
        busy = survey.open_for_writing()
        for name in list(ledger.jobs):
            path = self.records[name]
            if (
                self._has_changed(name)
                or busy.intersection(file.resolve() for file in survey.data_files(self.study, path))
                or _is_empty_folder(path)
            ):
                del ledger.jobs[name]
                ledger.waiting.add(name)

    def _has_changed(self, name: str) -> bool:
        return survey.signature(self.study, self.records[name]) != self.ledger.signatures[name]

    def log_unlogged(self) -> None:
        """Results that a killed command published, but did not get to log."""
        for name, result in self.ledger.results.items():
            if not result.logged:
                track_results(self.folders[name])

    def batches(self) -> Iterator[dict[str, Job]]:
        """The jobs. Each batch is to be accepted before the next is taken.

        A few go alone, until one gives the others their warm start. So no result depends on which
        worker was the quicker.
        """
        jobs, notes, warm = dict(self.ledger.jobs), self.ledger.notes, self.starts_warm
        for name in list(jobs)[:3] if warm else ():
            if notes.start is None:
                yield {name: jobs.pop(name)}
        yield {name: replace(j, start=notes.start if warm else None) for name, j in jobs.items()}

    def accept(self, name: str, outcome: Outcome) -> None:
        """Publishes and logs what became of a record."""
        notes = self.ledger.notes
        if self._has_changed(name):
            self.ledger.waiting.add(name)
            return
        if outcome.start and notes.start is None and self.starts_warm:
            notes.start = outcome.start
            notes.write(self.out)
        if outcome.stage:
            try:
                publish(outcome.stage, self.folders[name])
                track_results(self.folders[name])
            except (InputError, OutputError) as error:
                if is_no_room(error.__cause__):
                    raise  # the others would fare no better
                outcome = Outcome.of_error(outcome.run, error)
        if not outcome.stage:  # the same fault in the same files is one MLflow run, however often
            fault = digest(self.out, name, outcome.run.fingerprint, outcome.summary.warnings)
            outcome.run.key = fault[:32]
            track(outcome.run)
        result = self.ledger.results[name] = Result.of(outcome.run, outcome.summary)
        result.has_report = bool(outcome.stage) and not self.summary_only

    def write_index(self) -> None:
        """Best done after the uploads, which give the new results their runs' ids."""
        results = {
            name: result if result.logged else read_result(self.folders[name])
            for name, result in self.ledger.results.items()
        }
        found = {name: result for name, result in results.items() if result}
        if found != self.ledger.index:
            Index(results=found).write(self.out)


def _is_empty_folder(path: Path) -> bool:
    try:
        return not any(path.iterdir())
    except OSError:
        return False
