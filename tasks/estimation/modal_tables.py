"""spectra.parquet and modes.parquet: the calibrated model as a dynamicist looks at it."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from polyrate.estimators.calibration.calibrate import Calibration
from polyrate.estimators.diagnostics.modes import ModalResults
from polyrate.estimators.diagnostics.peaks import spectra
from polyrate.schemas import results
from polyrate.structures.structure import Structure
from polyrate.tasks.estimation.tables import ParquetStream

MOST_MODES = 12


def write_spectra(calibration: Calibration, out: Path) -> None:
    part, corrections = calibration.fit.main, calibration.channels.corrections
    with ParquetStream(out / "spectra.parquet", results.SPECTRA) as table:
        for i in np.flatnonzero(part.segment.present.any(axis=0)).tolist():
            (hertz, measured, modelled), square = spectra(part, i), corrections[i].gain ** 2
            names = pa.repeat(part.setup.model.sensors[i], len(hertz))
            densities = {"measured": square * measured, "modelled": square * modelled}
            table.add({"sensor": names, "frequency": hertz} | densities)


def write_modes(structure: Structure, modes: ModalResults, out: Path) -> None:
    shapes = structure.rows(structure.dofs) @ modes.shapes[:, :MOST_MODES]
    count = shapes.shape[1]
    shapes = shapes * np.sign(shapes[np.abs(shapes).argmax(axis=0), np.arange(count)])
    columns = {f"mode_{number}": shape for number, shape in enumerate(shapes.T, 1)}
    with ParquetStream(out / "modes.parquet", results.MODES) as table:
        table.add({"dof": pa.array(structure.dofs)} | columns)
