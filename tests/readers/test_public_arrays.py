"""Small files made after public reports, and real ones, against the results listed with them."""

import numpy as np
import pytest
from scipy import linalg

from polyrate.readers.discovery.survey import survey
from polyrate.readers.matrices import read_matrix
from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
from polyrate.tasks.ingest import ingest

G = 9.80665
USUAL = np.array([0, 0.3716, 0.6943])
STEADY = np.arange(120) / 100
# a channel, its times and its first values
RESULTS = {
    "lvm-two-rates-one-x": ("q", np.arange(12) / 10, np.array([2, 1.9561, 1.8262]) * G),
    "mat-simulink-struct": ("s", STEADY, USUAL),
    "mat-vectors-beside-datetime": ("acc", STEADY, USUAL),
    "tdms-increment-changes": ("p", np.r_[STEADY[:60], 0.6 + np.arange(60) / 10], USUAL),
    "tdms-ms-axis": ("p", STEADY, USUAL),
    "tdms-segments-contiguous": ("p", STEADY, USUAL),
    "tdms-unit-key-case": ("p", STEADY, USUAL * G),
    "uff-ufb": ("p", STEADY, USUAL),
    "uff-zero-padded": ("p", STEADY[:118], USUAL),
}


def listed(path):
    return {c.column: (c.samples, c.rate, c.unit) for c in survey(path).channels}


@pytest.mark.parametrize("name", RESULTS)
def test_the_right_result(shared, name):
    folder, (key, times, values) = shared / "inputs" / name, RESULTS[name]
    channel = ingest(load_study(folder / "study.toml"), folder).channels[key]
    np.testing.assert_allclose(channel.time, times, rtol=0, atol=1e-9)
    np.testing.assert_allclose(channel.values[:3], values, rtol=1e-6)


def test_a_struct_array(shared):
    folder = shared / "inputs/mat-struct-array"
    assert list(listed(folder / "a.mat").values()) == [(120, 100, None)] * 2
    with pytest.raises(InputError, match="struct array"):
        ingest(load_study(folder / "study.toml"), folder)


@pytest.mark.parametrize("name", ["abaqus-5col", "mm-symmetric-both-triangles"])
def test_matrices(shared, name):
    stiffness, mass = (read_matrix(shared / "inputs" / name / f) for f in ("K.mtx", "M.npy"))
    squares = linalg.eigvalsh(stiffness.matrix.toarray(), mass.matrix.toarray())
    np.testing.assert_allclose(np.sqrt(squares) / 2 / np.pi, [2.0689, 5.8598, 9.5167], atol=1e-4)


def test_tdms_with_units_in_another_spelling(shared):
    found = listed(shared / "records/formats/Raw000.tdms")
    assert found["Speed"] == (20, pytest.approx(7.76, abs=0.01), "RPM")


def test_matlab_tables(shared):
    found = listed(shared / "records/formats/test_tables_v7.mat")
    assert found["timetable_from_sample_rate/data1"] == (3, 10_000, None)
    assert found["timetable_with_attrs/data1"] == (3, pytest.approx(1 / 86_400), "m/s")
