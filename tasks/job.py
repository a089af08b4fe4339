"""One study on one record: the unit that flows run, and what comes of it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from polyrate.analysis.model.build import check_study
from polyrate.analysis.saved import Saved
from polyrate.readers.ingest import ingest, read_record
from polyrate.readers.study import encoding_warnings, load_study, warning_of_encoding
from polyrate.schemas.errors import InputError, PolyrateError
from polyrate.schemas.findings import finding
from polyrate.schemas.record import Record
from polyrate.schemas.study import Reference, Study
from polyrate.schemas.summary import Summary
from polyrate.schemas.warm_start import WarmStart
from polyrate.tracking.outbox import Provenance
from polyrate.tracking.provenance import begin, end, note_verdict
from polyrate.tracking.text import redact

if TYPE_CHECKING:
    from polyrate.analysis.alignment import Aligned


@dataclass(frozen=True)
class Portable:
    """A flow's argument. Its fields are paths and names, and only they go to Prefect and Dask.

    What it reads, it reads at first use and keeps: a command can refuse bad input before it
    starts a server, and the flow's tasks need not read it again.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True)
class Job(Portable):
    """A study, or one configuration of it, on a record."""

    study_path: Path
    record_path: Path
    configuration: str | None = None
    without: str | None = None  # a sensor to leave out
    ingested: Path | None = None  # the record in Parquet form, where several jobs share it
    fingerprint: str = ""  # set for the records of an archive
    summary_only: bool = False  # whether it keeps nothing else but its provenance
    start: WarmStart | None = None
    calibration_path: Path | None = None  # of one to apply

    def with_study(self, study: Study) -> Self:
        """With a study that is not read from `study_path`. Such a job cannot leave this process."""
        vars(self)["_whole_study"] = study
        return self

    @cached_property
    def _whole_study(self) -> Study:
        return load_study(self.study_path)

    @cached_property
    def calibration(self) -> Saved | None:
        if self.calibration_path is None:
            return None
        saved = Saved.read(self.calibration_path)
        saved.check_is_of(self.study)
        return saved

    @cached_property
    def study(self) -> Study:
        study = self._whole_study
        with warning_of_encoding(self.study_path):
            study = study.configured(self.configuration)
        if self.without:
            sensors = {name: s for name, s in study.sensors.items() if name != self.without}
            study = study.model_copy(update={"sensors": sensors, "configurations": {}})
        if self.fingerprint:  # a reference describes one record, not each of an archive
            study = study.model_copy(update={"reference": Reference()})
        return study

    @cached_property
    def record(self) -> Record:
        study = self.study
        with warning_of_encoding(self.study_path):
            check_study(study)
            record = self._read()
        warnings = [*encoding_warnings(self.study_path), *record.warnings]
        return replace(record, warnings=list(dict.fromkeys(warnings)))

    @cached_property
    def aligned(self) -> "Aligned":
        from polyrate.analysis.alignment import align  # not every command that has jobs runs them

        return align(self.study, self.record)

    def _read(self) -> Record:
        if self.ingested:
            return read_record(self.ingested)
        if self.configuration:
            # Time counts from the first sample of any channel, whichever are used. But a
            # configuration also serves to do without a sensor whose file is missing or broken.
            with suppress(InputError):
                return ingest(self._whole_study, self.record_path)
        return ingest(self.study, self.record_path)

    def begin(self, name: str) -> Provenance:
        """The provenance of this job's run, which starts now."""
        run = begin("run", self.study.name, name, self.study)
        run.fingerprint, run.tags["record"] = self.fingerprint, str(self.record_path)
        if self.configuration:
            run.tags["configuration"] = self.configuration
        if self.calibration_path:
            run.tags["calibration"] = str(self.calibration_path)
        if self.without:
            run.tags["without"] = self.without
        return run


@dataclass(frozen=True)
class PoolJob(Portable):
    """A study on several records, which give one calibration."""

    study_path: Path
    record_paths: tuple[Path, ...]
    out: Path  # the calibration's file

    @cached_property
    def study(self) -> Study:
        return load_study(self.study_path)

    @cached_property
    def records(self) -> dict[str, Callable[[], "Aligned"]]:
        from polyrate.analysis.arguments import as_records

        check_study(self.study)
        return as_records(self.study, self.record_paths)

    def begin(self) -> Provenance:
        run = begin("calibration", self.study.name, self.out.name, self.study)
        run.tags["records"] = ", ".join(self.records)[:4000]
        return run


@dataclass(frozen=True)
class Outcome:
    """What became of a job."""

    run: Provenance
    summary: Summary
    stage: Path | None  # its files, not yet published; None if it left none
    start: WarmStart | None = None  # for other records

    @classmethod
    def of_error(cls, run: Provenance, error: BaseException) -> "Outcome":
        reason = str(error) if isinstance(error, PolyrateError) else repr(error)
        cause = finding("error", "failed", redact(reason))
        summary = Summary(verdict="failed", warnings=[cause.text], findings=[cause])
        note_verdict(run, summary)
        end(run, None, failed=True)
        if not isinstance(error, Exception):  # Ctrl-C
            run.status = "KILLED"
        return cls(run, summary, None)
