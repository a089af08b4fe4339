import tracemalloc

import numpy as np
import pandas as pd
import pytest
from made_up import frame_study, write_results

from polyrate.analysis.model.build import study_structure
from polyrate.reports.results import read_results
from polyrate.reports.series import BINS, Envelope


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_each_bins_extremes_however_the_rows_arrive(seed):
    rng = np.random.default_rng(seed)
    time, values = np.sort(rng.uniform(0, 50, 20_000)), rng.standard_cauchy(20_000)
    envelope = Envelope((0, 50), ["x"])
    for rows in np.split(np.arange(20_000), np.sort(rng.integers(0, 20_000, 30))):
        envelope.add(time[rows], values[None, rows])
    expected = pd.Series(values).groupby(time // (50 / BINS)).agg(["min", "max"])
    np.testing.assert_array_equal(np.sort(envelope.line("x")[1].reshape(-1, 2)), expected)
    assert envelope.peak("x") == abs(values).max()
    assert envelope.peak_time("x") == pytest.approx(time[abs(values).argmax()], abs=50 / BINS)


def test_a_short_series_is_drawn_as_it_is_and_breaks_at_a_gap():
    envelope = Envelope((0, 10), ["x"])
    envelope.add(np.array([0.0, 1, 2, 9, 10]), np.array([[5.0, -1, 3, 4, 2]]))
    time, values = envelope.line("x", gap=2.5)
    np.testing.assert_array_equal(time, [0, 0, 1, 1, 2, 2, np.nan, 9, 9, 10, 10])
    np.testing.assert_array_equal(values, [5, 5, -1, -1, 3, 3, np.nan, 4, 4, 2, 2])


def test_results_give_each_sensors_rate_outliers_and_a_close_up_of_the_peak(tmp_path):
    sensors = {"acc": {"type": "acceleration", "at": 1}, "cam": {"type": "displacement", "at": 2}}
    study = frame_study(sensors=sensors)
    summary = write_results(study, tmp_path, steps=5000)
    rows = pd.read_parquet(tmp_path / "sensors.parquet")
    acc = rows["sensor"] == "acc"
    rows.loc[acc & (rows["time"] == 12.0), ["measured", "use"]] = 7.0, "rejected"
    rows.loc[~acc & ((100 * rows["time"]).round() % 10 == 5), "use"] = "left_out"
    rows.to_parquet(tmp_path / "sensors.parquet", row_group_size=333)
    states = pd.read_parquet(tmp_path / "states.parquet")
    states.loc[states["time"] == 31.0, "v_1"] = -1.0
    states.to_parquet(tmp_path / "states.parquet")

    results = read_results(study_structure(study).drifts, summary, tmp_path)
    assert [results.sensors[name].rate for name in sensors] == pytest.approx([100, 10])
    np.testing.assert_array_equal(
        results.sensors["acc"].rejected.line("measured"), [[12, 12], [7, 7]]
    )
    assert results.close[0] < 31 < results.close[1] < 35
    assert len(results.close_sensors) == rows["time"].between(*results.close).sum()
    assert results.states.peak("drift_2") == pytest.approx(1e-3, rel=1e-4)


def test_memory_does_not_grow_with_the_record(tmp_path):
    def peak(steps):
        summary = write_results(frame_study(), tmp_path, steps, row_group=20_000)
        tracemalloc.start()
        read_results(study_structure(frame_study()).drifts, summary, tmp_path)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(400_000) < 1.5 * peak(40_000)
