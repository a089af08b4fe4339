"""Real strong-motion records, against the peaks and values that their own text states."""

import numpy as np
import pytest
from one_storey import study_in

from polyrate.readers.study import load_study
from polyrate.tasks.ingest import ingest

GAL = 0.01
# the channel's keys; its samples, rate, first value and peak
READINGS = {
    "nc73666231_ce89324p.zip": ('column = "ch7"', 6561, 100, -0.00001, 25.811),
    "petrolia_25apr1992_ce89324p.zip": ('column = "ch7"', 3000, 50, 8.75, 844.438),
    "chan001.v2": ('column = "ch1"', 13000, 200, -0.000102, 17.433),
    "AOM0011801241951.EW": ('file = "*.EW"', 10200, 100, -12085 * 3920 / 6182761, 4.078),
    "HL.DLFA..HNE.D.20190728.160908.C.ACC.ASC": ('file = "*.ASC"', 13876, 200, 0, 0.227973),
}


@pytest.mark.parametrize("name", READINGS)
def test_read_as_downloaded(shared, tmp_path, name):
    keys, samples, rate, first, peak = READINGS[name]
    record = ingest(study_in(tmp_path, acc=keys), shared / "records/formats" / name)
    time, values = record.channels["acc"].time, record.channels["acc"].values / GAL
    np.testing.assert_allclose(time, np.arange(samples) / rate, atol=1e-9)
    assert values[0] == pytest.approx(first)
    offset = values.mean() if name.endswith(".EW") else 0  # K-NET states its peak without it
    assert np.abs(values - offset).max() == pytest.approx(peak, rel=2e-4)
    assert record.warnings == []


@pytest.mark.parametrize(
    ("name", "unit"),
    [("esm-ascii", GAL), ("esm-ascii-with-rate", GAL), ("gzip-csv", 1), ("zip-of-csv", 1)],
)
def test_small_inputs(shared, name, unit):
    folder = shared / "inputs" / name
    channel = ingest(load_study(folder / "study.toml"), folder).channels["s"]
    np.testing.assert_allclose(channel.time, np.arange(120) / 100, atol=1e-9)
    np.testing.assert_allclose(channel.values[:3] / unit, [0, 0.3716, 0.6943])
