"""A run's Parquet tables, each validated and written a row group at a time."""

from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pandera.pandas import DataFrameSchema

from polyrate.analysis.estimation.readings import SensorEstimates
from polyrate.estimators.diagnostics.peaks import spectra
from polyrate.estimators.inference.linear.search import LinearFit
from polyrate.estimators.motion.columns import Columns
from polyrate.estimators.motion.modes import ModalResults
from polyrate.estimators.track import Track
from polyrate.schemas import results
from polyrate.schemas.record import Use
from polyrate.structures.structure import Structure

METADATA = {"polyrate.format": "1"}
SAMPLES_PER_GROUP = 2**17
GROUP_BYTES = 2**22  # smaller tables wait for more, since each validation takes its time
MOST_MODES = 12


class ParquetStream:
    """The file <name>.parquet in a folder. With no folder, it takes the rows and keeps none."""

    def __init__(self, folder: Path | None, name: str, schema: DataFrameSchema) -> None:
        self.path, self.schema = folder and folder / f"{name}.parquet", schema
        self.writer: pq.ParquetWriter | None = None
        self.waiting: list[pa.Table] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if self.waiting and not failure:
                self._write()
        finally:
            if self.writer is not None:
                self.writer.close()

    def add(self, columns: Columns) -> None:
        if self.path is not None:
            self.waiting.append(pa.table(columns, metadata=METADATA))
            if sum(table.nbytes for table in self.waiting) > GROUP_BYTES:
                self._write()

    def _write(self) -> None:
        table, self.waiting = pa.concat_tables(self.waiting), []
        self.schema.validate(table.to_pandas(strings_to_categorical=True), inplace=True)
        if self.writer is None:
            words = [field.name for field in table.schema if field.type == pa.string()]
            self.writer = pq.ParquetWriter(self.path, table.schema, use_dictionary=words)
        if len(table):
            self.writer.write_table(table)


def parameters(folder: Path | None, names: list[str]) -> ParquetStream:
    return ParquetStream(folder, "parameters", results.banded(names))


def parameter_columns(names: list[str], track: Track, rows: "np.ndarray | slice") -> Columns:
    columns, sd = {"time": track.time[rows]}, np.sqrt(track.variances[rows, : len(names)].clip(0))
    for i, name in enumerate(names):
        columns |= {name: track.means[rows, i], f"{name}_sd": sd[:, i]}
    return columns


def write_sensors(folder: Path, sensors: dict[str, SensorEstimates]) -> None:
    labels = pa.array([min(use, Use.left_out).name for use in Use])
    with ParquetStream(folder, "sensors", results.SENSORS) as table:
        for name, sensor in sensors.items():
            for first in range(0, len(sensor.use), SAMPLES_PER_GROUP):
                part = slice(first, first + SAMPLES_PER_GROUP)
                table.add(
                    {
                        "sensor": pa.repeat(name, len(sensor.use[part])),
                        "time": sensor.channel.time[part],
                        "measured": sensor.channel.values[part],
                        "estimated": sensor.estimated[part],
                        "estimated_sd": sensor.sd[part].astype(float),
                        "innovation": sensor.innovations[part].astype(float),
                        "use": labels.take(sensor.use[part]),
                    }
                )


def write_spectra(folder: Path, fit: LinearFit) -> None:
    part = fit.likelihood.longest
    with ParquetStream(folder, "spectra", results.SPECTRA) as table:
        for i in np.flatnonzero(part.segment.present.any(axis=0)).tolist():
            (hertz, measured, modelled), square = (
                spectra(part, i),
                fit.corrections.each[i].gain ** 2,
            )
            names = pa.repeat(part.setup.model.sensors[i], len(hertz))
            densities = {"measured": square * measured, "modelled": square * modelled}
            table.add({"sensor": names, "frequency": hertz} | densities)


def write_modes(folder: Path, structure: Structure, modes: ModalResults) -> None:
    shapes = structure.rows(structure.dofs) @ modes.shapes[:, :MOST_MODES]
    count = shapes.shape[1]
    shapes = shapes * np.sign(shapes[np.abs(shapes).argmax(axis=0), np.arange(count)])
    columns = {f"mode_{number}": shape for number, shape in enumerate(shapes.T, 1)}
    with ParquetStream(folder, "modes", results.MODES) as table:
        table.add({"dof": pa.array(structure.dofs)} | columns)
