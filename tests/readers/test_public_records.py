"""Real strong-motion records, against the peaks and values that their own text states."""

import numpy as np
import pytest
from one_storey import study_in
from rig import run_study

from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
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


G = 9.80665
# the rate, and the factor on the usual numbers
INPUTS = {
    "esm-ascii": (100, GAL),
    "esm-ascii-with-rate": (100, GAL),
    "gzip-csv": (100, 1),
    "influx-one-field": (100, 1),
    "mat-datenum": (100, 1),
    "rigol-4ch": (100, 10),
    "rtklib-gpst-beside-utc": (2, 1),
    "rtklib-week-seconds": (10, 1),
    "tektronix-side-header": (100, 10),
    "unit-in-note": (100, G),
    "wrapped-five-a-line": (100, G),
    "zip-of-csv": (100, 1),
}


def first_channel(shared, name):
    folder = shared / "inputs" / name
    return next(iter(ingest(load_study(folder / "study.toml"), folder).channels.values()))


@pytest.mark.parametrize("name", INPUTS)
def test_small_inputs(shared, name):
    channel, (rate, factor) = first_channel(shared, name), INPUTS[name]
    samples = 60 if name.startswith("influx") else 120
    np.testing.assert_allclose(channel.time, np.arange(samples) / rate, atol=1e-9)
    np.testing.assert_allclose(channel.values[:3] / factor, [0, 0.3716, 0.6943])


@pytest.mark.parametrize("name", ["gcdc-headers-prefix", "gcdc-headers-prefix-rate"])
def test_names_after_a_word_that_introduces_them(shared, name):
    assert first_channel(shared, name).values[:3] == pytest.approx([0, 1.7765, 3.32315], abs=1e-5)


def test_a_long_table_is_not_one_channel(shared):
    with pytest.raises(InputError, match="'acc_1' or 'acc_2'"):
        first_channel(shared, "long-format-same-times")


@pytest.mark.parametrize(
    ("name", "peak"), [("nc73666231_ce89324p.zip", 4.26), ("petrolia_25apr1992_ce89324p.zip", 2.2)]
)
def test_one_storey_straight_from_the_zip(shared, tmp_path, name, peak):
    """`peak` is that of the deck's spectrum over the pier's."""
    (tmp_path / "study.toml").write_text(
        '[structure]\ntype = "shear_frame"\nmass = [1e6]\nstiffness = [7e8]\nmodal_damping = 0.05\n'
        '[inputs]\nch3 = { type = "ground_acceleration" }\n'
        '[sensors]\nch7 = { type = "acceleration", at = 1 }'
    )
    study = load_study(tmp_path / "study.toml")
    summary = run_study(study, tmp_path, shared / "records/formats" / name)
    assert summary.verdict == "doubtful"
    assert abs(summary.frequencies_hz[0] - peak) < 1.96 * summary.frequencies_sd_hz[0] < peak / 3
