import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rig import TIME, rig, stiffness_error
from scipy.interpolate import CubicSpline

from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Channel


def on_clock(r, name, time):
    """The true signal at other times, with a little noise."""
    kind, floor = {"acc_1": (2, 0), "acc_3": (2, 2), "camera": (0, 1)}[name]
    values = CubicSpline(TIME, r.truth[kind][:, floor])(time)
    noise = 0.05 * values.std() * np.random.default_rng(len(time)).standard_normal(len(time))
    r.channels[name] = Channel(time, values + noise)


def test_rates_that_are_no_multiples_share_only_the_common_instants():
    r = rig()
    on_clock(r, "camera", np.arange(901) / 30)
    timeline = r.timeline()
    assert len(timeline.time) == 6001 + 600
    assert timeline.rates["camera"] == pytest.approx(30)
    camera = timeline.placed(timeline.sensors()[2])
    steps, values = camera.steps, camera.values
    np.testing.assert_allclose(timeline.time[steps], r.channels["camera"].time, atol=1e-12)
    np.testing.assert_array_equal(values, r.channels["camera"].values)


def test_times_that_differ_by_rounding_are_one_step():
    r = rig()
    r.change("acc_3", time=TIME.astype(np.float32).astype(float).round(6))
    assert len(r.timeline().time) == len(TIME)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(3, 400), st.floats(0, 0.3), st.floats(0, 10))
def test_every_sample_gets_a_step_of_its_own_time(rate, jitter, start):
    r = rig()
    count = int(15 * rate)
    shifts = jitter * np.random.default_rng(count).uniform(-1, 1, count)
    time = start + (1 + np.arange(count) + shifts) / rate
    on_clock(r, "camera", time)
    timeline = r.timeline()
    steps = timeline.placed(timeline.sensors()[2]).steps
    assert np.all(np.diff(timeline.time) > 0) and np.all(np.diff(steps) > 0)
    np.testing.assert_allclose(timeline.time[steps], time, atol=1e-5)


def test_jitter_gaps_and_late_starts_leave_the_answer_right(tmp_path):
    r, rng = rig(), np.random.default_rng(5)
    on_clock(r, "acc_3", 3 + (np.arange(3500) + rng.uniform(-0.3, 0.3, 3500)) / 137)
    on_clock(r, "camera", 0.013 + np.arange(870) / 29.97)
    r.keep("acc_1", (TIME < 10) | (TIME > 14))
    summary = r.run(tmp_path)
    assert summary.verdict == "good"
    assert stiffness_error(summary) < 0.5 and r.error("u_3") < 1


def test_a_sensor_that_misses_the_strong_motion_still_gets_its_noise(tmp_path):
    r = rig(ground=np.random.default_rng(3).standard_normal(len(TIME)) * np.exp(-TIME / 10))
    r.keep("acc_3", TIME > 20)
    noise = r.run(tmp_path).sensors["acc_3"].noise
    assert noise == pytest.approx(0.05 * r.truth[2][:, 2].std(), rel=0.5)


def test_a_sensor_that_adds_only_steps_changes_nothing(tmp_path):
    plain, more = rig(), rig()
    more.study["sensors"]["extra"] = {"type": "velocity", "at": 1, "holdout": True}
    times = TIME[:-1:3] + 0.0017
    more.channels["extra"] = Channel(times, np.interp(times, TIME, more.truth[1][:, 0]))
    first, second = plain.run(tmp_path / "a"), more.run(tmp_path / "b")
    assert second.steps == first.steps + len(times)
    assert second.sensors["extra"].rms_percent < 1 and second.sensors["extra"].nis is None
    for name, parameter in first.parameters.items():
        assert abs(second.parameters[name].value - parameter.value) < 0.1 * parameter.sd


def test_rate_keeps_samples_and_scores_the_others(tmp_path):
    r = rig()
    r.study["sensors"]["acc_3"]["rate"] = 20.0
    summary = r.run(tmp_path)
    used = r.sensors.query("sensor == 'acc_3' and use == 'used'")
    np.testing.assert_array_equal(used.time, TIME[::10])
    assert summary.sensors["acc_3"].samples == 601
    assert summary.sensors["acc_3"].left_out_percent == pytest.approx(5, rel=0.1)


def test_a_gap_in_the_input_is_uncertainty(tmp_path):
    r = rig()
    r.keep("ground", (TIME < 12) | (TIME > 13.5))
    summary = r.run(tmp_path)
    assert any("ground is missing" in w and "12 s" in w for w in summary.warnings)
    inside, before = (r.states.u_3_sd[r.states.time.between(t, t + 0.5)].mean() for t in (12.7, 11))
    assert inside > 5 * before
    assert stiffness_error(summary) < 0.5 and r.error("u_3") < 2


def test_an_input_that_is_mostly_missing_is_refused():
    r = rig()
    r.keep("ground", TIME < 10)
    with pytest.raises(InputError, match=r"ground is missing for 66.*record\.window"):
        r.timeline()


def test_a_study_with_nothing_to_filter_on_is_refused():
    r = rig()
    r.study["sensors"] = {"acc_1": r.study["sensors"]["acc_1"]}
    r.change("acc_1", values=0 * TIME)
    with pytest.raises(InputError, match="acc_1 are all held out or dead"):
        r.timeline()


def test_clocks_far_apart_are_refused_before_memory_is_taken():
    r = rig()
    r.change("camera", time=r.channels["camera"].time + 1e9)
    with pytest.raises(InputError, match="beyond the limits"):
        r.timeline()
