"""Writing the filter's tracks to Parquet as they come, so that no history piles up in memory."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pandera.pandas import DataFrameSchema

from polyrate.estimators.diagnostics.bands import Bands, ShapeErrors
from polyrate.estimators.passes.problem import Problem
from polyrate.estimators.track import Track
from polyrate.schemas import results
from polyrate.schemas.study import Study
from polyrate.structures.model import StructureModel
from polyrate.structures.structure import Probe, Structure
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.estimation.corrections import CorrectedRecord
from polyrate.tasks.estimation.elements import ElasticElements
from polyrate.tasks.estimation.outputs import Outputs
from polyrate.tasks.model import load_inputs, probes

METADATA = {"polyrate.format": "1"}
SAMPLES_PER_GROUP = 2**17


class ParquetStream:
    """A Parquet file that grows by a row group at a time, each one validated.

    With no path, it takes the rows and keeps none.
    """

    def __init__(self, path: Path | None, schema: DataFrameSchema) -> None:
        self.path, self.schema = path, schema
        self.writer: pq.ParquetWriter | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self.writer is not None:
            self.writer.close()

    def add(self, columns: dict[str, np.ndarray]) -> None:
        if self.path is None:
            return
        table = pa.table(columns, metadata=METADATA)
        self.schema.validate(table.to_pandas(strings_to_categorical=True), inplace=True)
        if self.writer is None:
            words = [field.name for field in table.schema if field.type == pa.string()]
            self.writer = pq.ParquetWriter(self.path, table.schema, use_dictionary=words)
        if len(table):
            self.writer.write_table(table)


class Writer:
    """A run's Parquet files. Tracks must come in order of time, and cover the whole timeline."""

    def __init__(
        self,
        study: Study,
        record: CorrectedRecord,
        problem: Problem,
        errors: ShapeErrors,
        out: Path | None,
    ) -> None:
        model = self.model = problem.model
        self.study, self.time, self.out = study, record.timeline.time, out
        self.bands = Bands(problem, errors)
        self.outputs = Outputs(study, self.time)
        self.elements = ElasticElements(self.bands)
        self.readings = {name: Readings(record, name, i) for i, name in enumerate(model.sensors)}
        self.peaks = np.zeros(len(model.dofs))  # of the displacements

    def parameters(self, tracks: Iterable[Track]) -> Iterator[Track]:
        if self.out is None:
            return iter(tracks)
        return write_parameters(self.study, self.time, self.model.parameters, tracks, self.out)

    def states(self, tracks: Iterable[Track]) -> None:
        study, model = self.study, self.model
        readout = model.readout_for(probes(study, model.structure, "outputs"))
        strains, unknown = strain_probes(study, model.structure), unknown_loads(study)
        file = self.out / "states.parquet" if self.out else None
        with ParquetStream(file, results.states(model.dofs)) as table:
            for track in tracks:
                fitted, sd = model.measure(track.means), self.bands.of_sensors(track)
                add_readings(self.readings, self.time, track, fitted, sd)
                rows = _rows(track, kept := at_output_rate(study, self.time, track))
                columns = {"time": rows.time} | state_columns(model, rows.means, strains, unknown)
                columns |= self.bands.of_dofs(rows)
                more = self.elements.add(track)
                if study.outputs:
                    values = model.measure(track.means, readout)
                    more |= self.outputs.add(values, self.bands.of_readout(track, readout))
                columns |= {name: x[kept] for name, x in more.items()}
                peaks = [abs(columns[f"u_{dof}"]).max(initial=0) for dof in model.dofs]
                self.peaks[:] = np.maximum(self.peaks, peaks)
                table.add(columns)
        if self.out:
            write_readings(self.readings, self.out / "sensors.parquet")


def write_parameters(
    study: Study, time: np.ndarray, names: list[str], tracks: Iterable[Track], out: Path
) -> Iterator[Track]:
    """Writes as the tracks pass through."""
    with ParquetStream(out / "parameters.parquet", results.banded(names)) as table:
        for track in tracks:
            rows = _rows(track, at_output_rate(study, time, track))
            columns, sd = {"time": rows.time}, rows.sd
            for i, name in enumerate(names):
                columns |= {name: rows.means[:, i], f"{name}_sd": sd[:, i]}
            table.add(columns)
            yield track


def at_output_rate(study: Study, time: np.ndarray, track: Track) -> "np.ndarray | slice":
    """The track's first step at or after each tick, and the record's last."""
    if (rate := study.estimation.output_rate) is None:
        return slice(None)
    first = np.searchsorted(time, track.time[0])
    before = time[first - 1] if first else -np.inf
    ticks = np.floor(np.append(before, track.time) * rate + 1e-6)
    return (np.diff(ticks) > 0) | (track.time == time[-1])


def in_reverse(blocks: Iterable[Iterable[np.ndarray]], out: Path) -> Iterator[list[np.ndarray]]:
    """A backward pass gives the last block first, so the blocks wait on disk."""
    files: list[Path] = []
    with tempfile.TemporaryDirectory(prefix=".smoothing-", dir=out) as folder:
        for block in blocks:
            files.append(Path(folder, f"{len(files)}.npz"))
            np.savez(files[-1], *block)
        for file in reversed(files):
            with np.load(file) as stored:
                arrays = list(stored.values())
            yield arrays


def unknown_loads(study: Study) -> list[str]:
    return [name for name, owner in load_inputs(study).items() if not study.inputs[owner].measured]


def strain_probes(study: Study, structure: Structure) -> dict[str, Probe]:
    fibres = (sensor.fibre for sensor in study.sensors.values())
    return structure.strain_columns(next((x for x in fibres if isinstance(x, float) and x), None))


def _rows(track: Track, kept: "np.ndarray | slice") -> Track:
    return Track(*(part[kept] for part in track))


def state_columns(
    model: StructureModel, means: np.ndarray, strains: dict[str, Probe], unknown: list[str]
) -> dict[str, np.ndarray]:
    basis = model.basis
    loads = model.applied @ means.T
    u, v, a = (
        basis @ x.T if model.reduced else x.T
        for x in (means[:, model.u], means[:, model.v], model.accelerations(means))
    )

    def by_dof(pattern: str, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {pattern.format(d): row for d, row in zip(model.dofs, rows, strict=True)}

    biases = zip(model.drifting, means[:, model.bias].T, strict=True)
    return {
        **by_dof("u_{}", u),
        **by_dof("v_{}", v),
        **by_dof("a_{}", a + model.base @ loads),
        **dict(zip(strains, model.measure(means, model.readout_for(strains)).T, strict=True)),
        **{f"f_{name}": loads[model.loads.index(name)] for name in unknown},
        **{f"bias_{name}": bias for name, bias in biases if name not in unknown},
    }


class Readings:
    """For every sample of one sensor: what the estimate says it read, and how it was used."""

    def __init__(self, record: CorrectedRecord, name: str, index: int) -> None:
        screened, self.gain = record.timeline.channels[name], record.gains[index]
        self.time, self.measured = screened.channel.time, screened.channel.values
        self.use = screened.use.copy()
        # The estimate is in the channel's own terms, so it starts from what correcting took out.
        self.estimated = np.where(self.use == Use.outside, np.nan, 0.0)
        kept = (self.use == Use.used) | (self.use == Use.held_out)
        self.estimated[kept] = self.measured[kept] - self.gain * record.values[index]
        self.innovations, self.sd = np.full((2, len(self.time)), np.nan, np.float32)
        self.estimated[self.time < record.timeline.time[0]] = np.nan

    def add(
        self, track: Track, readings: np.ndarray, sd: np.ndarray, column: int, until: float
    ) -> None:
        """Take the track's part. `until` is the time of the step after its last."""
        time = track.time
        part = slice(*np.searchsorted(self.time, [time[0], until]))
        rows, use = np.searchsorted(time, self.time[part], side="right") - 1, self.use[part]
        # Samples that `rate` left out are not steps, so theirs is read between the steps.
        between = np.interp(self.time[part], time, readings)
        self.estimated[part] += self.gain * np.where(use == Use.left_out, between, readings[rows])
        self.sd[part] = np.where(use < Use.left_out, abs(self.gain) * sd[rows], np.nan)
        used = use == Use.used
        self.innovations[part][used] = track.innovations[rows[used], column]
        use[used & track.rejected[rows, column]] = Use.rejected


def add_readings(
    readings: dict[str, Readings],
    time: np.ndarray,
    track: Track,
    fitted: np.ndarray,
    sd: np.ndarray,
) -> None:
    """`time` is the whole timeline's. The last two have a column per sensor."""
    done = np.searchsorted(time, track.time[-1]) + 1
    until = time[done] if done < len(time) else np.inf
    for column, sensor in enumerate(readings.values()):
        sensor.add(track, fitted[:, column], sd[:, column], column, until)


def write_readings(readings: dict[str, Readings], path: Path) -> None:
    labels = pa.array([min(use, Use.left_out).name for use in Use])
    with ParquetStream(path, results.SENSORS) as table:
        for name, r in readings.items():
            for first in range(0, len(r.time), SAMPLES_PER_GROUP):
                part = slice(first, first + SAMPLES_PER_GROUP)
                table.add(
                    {
                        "sensor": pa.repeat(name, len(r.time[part])),
                        "time": r.time[part],
                        "measured": r.measured[part],
                        "estimated": r.estimated[part],
                        "estimated_sd": r.sd[part].astype(float),
                        "innovation": r.innovations[part].astype(float),
                        "use": labels.take(r.use[part]),
                    }
                )
