"""The public names of the library: `fit`, its `Result`, and the `Calibration` that it leaves."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
from threadpoolctl import threadpool_limits

from polyrate.analysis import arguments, report
from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.estimation.histories import follow_record, stretches
from polyrate.analysis.online import OnlineFilter
from polyrate.analysis.pipeline import Analysed, analyse, analyse_pooled
from polyrate.analysis.saved import Saved, write_sealed
from polyrate.readers.store import write_record
from polyrate.schemas.errors import EstimationError, InputError
from polyrate.schemas.findings import Verdict
from polyrate.schemas.manifest import INGESTED, RESULTS
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary
from polyrate.tracking import folders, provenance

if TYPE_CHECKING:
    from polyrate.reports.figures import Figure
    from polyrate.reports.results import Results

__all__ = ["Calibration", "OnlineFilter", "Result", "fit", "load_calibration"]

AnyPath: TypeAlias = str | PathLike[str]
AnyRecord: TypeAlias = AnyPath | pd.DataFrame | Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame]


def fit(
    study: AnyPath | Mapping[str, Any] | Study,
    record: AnyRecord | None = None,
    records: Sequence[AnyRecord] | Mapping[str, AnyRecord] | None = None,
) -> "Result":
    """Estimates a structure's motion and parameters, as `polyrate run` does.

    Args:
        study: A study file, a dict like its TOML, or what `load_study` gives.
        record: A folder or a file; a DataFrame; a list with a DataFrame for each logger; or a dict
            of them by file name. Each has a time column or index, in seconds or as dates. Other
            columns are in SI, unless their names or the study give a unit. By default the record
            is the study's folder.
        records: In place of `record`, several records that are pooled into one posterior.

    Raises:
        InputError: For a wrong argument, study or record. A filter that diverges raises nothing,
            and gives the verdict "failed".
    """
    checked = arguments.as_study(study)
    if records is not None:
        if record is not None:
            raise InputError("record, records: give one record or several to pool, but not both.")
        return Result(analyse_pooled(arguments.as_records(checked, records)))
    record = arguments.own_folder(checked) if record is None else record
    aligned = arguments.read_aligned(checked, record)
    return Result(analyse(arguments.record_name(record, "record"), aligned))


def load_calibration(path: AnyPath) -> "Calibration":
    """Reads what `Calibration.save` or `polyrate calibrate` wrote. It runs no code.

    Raises InputError if the file is damaged, or is no calibration.
    """
    return Calibration(Saved.read(arguments.as_path(path, "path")))


class Result:
    """What `fit` or `Calibration.apply` found. All values are in SI.

    Where records were pooled, the parameters and modes are of them all. The motion, the sensors and
    the outputs are of the one that `summary.motion_of` names.
    """

    def __init__(self, analysed: Analysed) -> None:
        self._analysed, self._study = analysed, analysed.aligned.study

    @property
    def summary(self) -> Summary:
        """The fields of summary.json, as attributes."""
        return self._analysed.summary

    @property
    def verdict(self) -> Verdict:
        """Whether the intervals can be trusted. `summary.warnings` says why not."""
        return self.summary.verdict

    @property
    def parameters(self) -> pd.DataFrame:
        """By name: `value`, `sd`, `unit`, `identified`, `start`; if pooled, `scatter`."""
        columns = ["value", "sd", *["scatter"] * bool(self.summary.records), "identified", "start"]
        table = _table(self.summary.parameters, "parameter", columns)
        table.insert(2, "unit", [report.units(self._study).get(name, "") for name in table.index])
        return table

    @property
    def modes(self) -> pd.DataFrame:
        """By number: `frequency` and its `sd` in Hz, and `damping` as a share of critical."""
        summary = self.summary
        rows = zip(
            summary.frequencies_hz, summary.frequencies_sd_hz, summary.damping_ratios, strict=True
        )
        index = pd.RangeIndex(1, len(summary.frequencies_hz) + 1, name="mode")
        return pd.DataFrame(rows, index, ["frequency", "sd", "damping"])

    @property
    def outputs(self) -> pd.DataFrame:
        """By name, the `peak`, `peak_sd`, `peak_time` and `rms` of each of the study's outputs."""
        return _table(self.summary.outputs, "output", ["peak", "peak_sd", "peak_time", "rms"])

    def states(self) -> pd.DataFrame:
        """The table of states.parquet: `time` in seconds, and the motion with its bands.

        The filter runs again at each call, so that a result holds no history.
        """
        return pd.concat(self.state_blocks(), ignore_index=True)

    def state_blocks(self) -> Iterator[pd.DataFrame]:
        """The same a block of rows at a time, for a record whose table would not fit in memory."""
        blocks = stretches(self._study, self._estimate.motion)
        while True:
            with threadpool_limits(1, "blas"):
                stretch = next(blocks, None)
            if stretch is None:
                return
            yield pd.DataFrame(stretch.columns)

    def plot(self, name: str = "motion") -> "Figure":
        """One of the report's figures, such as "motion", "parameters", "sensors" or "spectra"."""
        return report.figure(self._study, self.summary, self._plotted, name)

    def write(self, folder: AnyPath) -> None:
        """Writes the files that `polyrate run` does. Only earlier results are ever replaced."""
        out, analysed = arguments.as_path(folder, "folder").resolve(), self._analysed
        folders.check_out(out, RESULTS)
        with folders.claim(out) as stage:
            run = provenance.begin(
                "run", self._study.name, ", ".join(analysed.records), self._study
            )
            write_record(analysed.aligned.record, stage / INGESTED)
            write_results(analysed, stage)
            provenance.note_data(run, list(analysed.records.values()))
            provenance.note_verdict(run, self.summary)
            provenance.end(run, stage, failed=self.verdict == "failed")
            folders.publish(stage, out)

    @cached_property
    def calibration(self) -> "Calibration":
        """All that was learnt of the installation. A `failed` result has none."""
        if self._analysed.calibration is None:
            raise EstimationError(f"A failed result has no calibration. {self.summary.warnings[0]}")
        return Calibration(self._analysed.calibration())

    @property
    def _estimate(self) -> Estimate:
        if self._analysed.estimate is None:
            raise EstimationError(f"There is no estimate. {self.summary.warnings[0]}")
        return self._analysed.estimate

    @cached_property
    def _plotted(self) -> "Results":
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1, "blas"):
            follow_record(self._analysed.aligned, self._estimate.motion, Path(folder))
            results = report.read(self._study, self.summary, Path(folder))
        assert results
        return results

    def __repr__(self) -> str:
        lines = [f"Result of {self._study.name}: {self.verdict}"]
        lines += [f"- {warning}" for warning in self.summary.warnings]
        return "\n".join(lines + [self.parameters.to_string()] * bool(self.summary.parameters))

    def _repr_html_(self) -> str:
        return report.card(self._study, self.summary)


class Calibration:
    """An installation's masses, stiffness, damping, gains, clocks and noise, and how well known."""

    def __init__(self, saved: Saved) -> None:
        self._saved = saved

    @property
    def study(self) -> Study:
        """The one that was calibrated, without its `[reference]`."""
        return self._saved.study

    @property
    def sha256(self) -> str:
        """Of its file. The provenance of each result that it is applied to has this too."""
        return self._saved.digest

    def save(self, path: AnyPath) -> None:
        """Writes it as JSON. A file that is there is replaced only if it is a calibration."""
        write_sealed(arguments.as_path(path, "path"), self._saved.content)

    def apply(self, record: AnyRecord) -> Result:
        """The result of a later record, with no search. `record` is as for `fit`.

        The masses, gains and clocks are kept. Each stiffness is estimated from the record and
        tested against the calibration: one that has changed is named in the warnings and `events`.
        """
        aligned = arguments.read_aligned(self.study, record)
        return Result(analyse(arguments.record_name(record, "record"), aligned, self._saved))

    def filter(self, resume: AnyPath | None = None, patience: float = 2.0) -> OnlineFilter:
        """A filter for rows that are still arriving.

        Args:
            resume: A file that `OnlineFilter.save` wrote, to carry on from.
            patience: The seconds of other loggers' data for which a silent logger is waited for.
        """
        path = None if resume is None else arguments.as_path(resume, "resume")
        return OnlineFilter(self._saved, path, patience)

    def __repr__(self) -> str:
        content = self._saved.content
        count, doubtful = len(content.records), ", doubtful" * bool(content.doubts)
        return f"Calibration from {count} record{'s' * (count > 1)}{doubtful}, {self.sha256[:12]}"


def write_results(analysed: Analysed, folder: Path) -> None:
    """The tables, the report and the summary."""
    if analysed.estimate:
        with threadpool_limits(1, "blas"):
            follow_record(analysed.aligned, analysed.estimate.motion, folder)
    report.write_report(analysed.aligned.study, analysed.summary, folder)
    report.write_summary(analysed.summary, folder)


def _table(rows: Mapping[str, Any], index: str, columns: list[str]) -> pd.DataFrame:
    values = {key: [getattr(row, key) for row in rows.values()] for key in columns}
    return pd.DataFrame(values, pd.Index(list(rows), name=index))
