"""What `polyrate check` says of a study that is valid, but perhaps not what was meant."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from small_frame import write_record, write_study

from polyrate.cli.main import app
from polyrate.estimators.signals.resonances import resonances
from polyrate.flows.run import job_for
from polyrate.schemas.errors import InputError


@pytest.fixture
def check(tmp_path, capsys):
    """Of a frame whose modes are at 3.11 and 8.14 Hz, with some text of its study replaced."""
    write_record(tmp_path / "data.parquet", seconds=20)

    def printed(old="", new="", encoding="utf-8"):
        study = write_study(tmp_path, "frame")
        study.write_bytes(study.read_text().replace(old, new).encode(encoding))
        app(["check", str(study)], standalone_mode=False)
        return " ".join(capsys.readouterr().out.split())

    return printed


def test_the_peaks_stand_beside_the_starting_frequencies(check):
    text = check()
    peaks = re.search(r"Spectral peaks: (.*) Hz, in the response over ground$", text)[1]
    assert [float(at) for at in peaks.split(",")] == pytest.approx([3.11, 8.14], rel=0.03)


@pytest.mark.parametrize("factor", [1e-3, 30])
def test_a_start_that_is_far_off_is_named_with_its_factor(check, factor):
    text = check("9000.0, 11000.0", f"{1e4 / factor}, {1e4 / factor}")
    found = re.search(r"far apart.*multiply the stiffness by about (\S+),", text)
    assert float(found[1]) == pytest.approx(factor, rel=0.1)


def test_the_inputs_own_peaks_and_noise_are_no_resonances():
    rng, time = np.random.default_rng(0), np.arange(20_000) / 100

    def ringing(hertz, values):
        pole = np.exp(2 * np.pi * hertz * (-0.02 + 1j) / 100)
        return signal.lfilter([1], np.poly([pole, pole.conjugate()]).real, values)

    force = ringing(2.0, rng.normal(size=len(time)))
    response = [(time, ringing(7.0, force) + rng.normal(size=len(time)))]
    assert resonances(response, []) == pytest.approx([2.0, 7.0], rel=0.02)
    assert resonances(response, [(time, force)]) == pytest.approx([7.0], rel=0.02)
    assert resonances([(time, rng.normal(size=len(time)))], [(time, force)]) == []


def test_a_peak_says_where_si_was_only_assumed(check, tmp_path):
    text = check("at = 1,", 'at = 1, unit = "cm/s^2",')
    peak = pd.read_parquet(tmp_path / "data.parquet").abs().max()
    assert f"acc_1 {peak.acc_1 / 100:.3g} m/s^2 acc_2 {peak.acc_2:.3g} m/s^2 SI assumed" in text
    assert f"camera {peak.camera:.3g} m SI assumed: if it is not, set `unit`" in text


def test_another_code_page_is_warned_of(check, tmp_path):
    assert "UTF-8" not in check('frame"\n\n', 'Мост"\n\n')
    assert "line 1: this is not UTF-8" in check('"frame"', '"Мост"', "cp1251")
    (stored,) = job_for(tmp_path / "study.toml", None).record.warnings
    assert stored.endswith("Save the study as UTF-8.")
    with pytest.raises(InputError, match=r"no column(?s:.*)line 16: this is not UTF-8"):
        check("acc_1 =", '"Мост" =', "cp1251")
