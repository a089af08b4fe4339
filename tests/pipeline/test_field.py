"""Errors of the study, ambiguous answers and real loggers, on a frame simulated with SciPy."""

import numpy as np
import pytest
from rig import (
    ALPHA,
    BETA,
    MASS,
    STIFFNESS,
    TIME,
    band_noise,
    respond,
    rig,
    stiffness_error,
    worst_z,
)
from scipy import linalg, signal
from scipy.interpolate import CubicSpline

from polyrate.schemas.record import Channel

STILL = np.zeros((len(TIME), 3))


def frequencies(stiffness):
    drift = np.eye(3) - np.eye(3, k=-1)
    return np.sqrt(linalg.eigvalsh(drift.T @ np.diag(stiffness) @ drift, np.diag(MASS))) / 2 / np.pi


def said(summary, words):
    return any(words in warning for warning in summary.warnings)


@pytest.mark.parametrize("stated", [None, 0.03])
def test_errors_of_mass_and_gain_are_found_and_allowed_for(tmp_path, stated):
    r, wrong = rig(3), np.array([1.04, 0.97, 1.02])
    r.study["structure"] |= {"mass": (MASS * wrong).tolist(), "mass_uncertainty": stated}
    r.change("acc_3", values=1.02 * r.channels["acc_3"].values)
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and worst_z(summary) < 2.5
    assert said(summary, "errors in the gains") and said(summary, "masses") == (not stated)
    found = wrong * list(summary.mass_factors.values())
    assert found / found[0] == pytest.approx([1, 1, 1], abs=0.005)
    gains = summary.sensors["acc_3"].gain / summary.sensors["acc_1"].gain
    assert gains == pytest.approx(1.02, abs=0.005)


def test_a_slightly_different_mass_gives_a_slightly_different_answer(tmp_path):
    """Through the range in which the error begins to show, and far beyond."""
    found = []
    for factor in [*np.linspace(1, 1.008, 9), 1.0502, 1.0504]:
        r = rig()
        r.study["structure"]["mass"][0] *= factor
        summary = r.run(tmp_path)
        assert summary.verdict == "good"
        found.append((summary.parameters["k_1"].value, summary.parameters["k_1"].sd))
    values, sds = np.transpose(found)
    jumps = np.abs(np.diff(values)) / sds[1:]
    assert jumps[:8].max() < 1 and jumps[-1] < 0.1
    assert np.all(np.diff(sds[:-1]) > -0.1 * sds[1:-1]) and sds[-1] == pytest.approx(
        sds[-2], rel=0.02
    )


def test_ground_and_roof_alone_give_alternatives_and_a_sensor_that_settles_them(tmp_path):
    r = rig(5)
    others = r.study["sensors"]
    r.study["sensors"] = {"acc_3": others["acc_3"]}
    summary = r.run(tmp_path)
    sets = [{n: p.value for n, p in summary.parameters.items()}, *summary.alternatives]
    sets = np.array([[one[f"k_{i}"] for i in (1, 2, 3)] for one in sets])
    assert summary.verdict == "doubtful" and len(sets) > 1 and worst_z(summary) < 2.5
    assert np.abs(sets / STIFFNESS - 1).max(axis=1).min() < 0.03
    np.testing.assert_allclose(
        [frequencies(k) / frequencies(STIFFNESS) for k in sets], 1, atol=0.005
    )
    assert not summary.parameters["k_1"].identified

    floor = int(summary.suggested_sensor)
    r.study["sensors"]["new"] = {"type": "acceleration", "at": floor}
    noise = 0.1 * np.random.default_rng(0).standard_normal(len(TIME))
    r.channels["new"] = Channel(TIME, r.truth[2][:, floor - 1] + noise)
    settled = r.run(tmp_path)
    assert (settled.verdict, settled.alternatives, settled.suggested_sensor) == ("good", [], None)


def in_wind(seed):
    rng = np.random.default_rng(seed)
    r = rig(seed, truth=respond(0 * TIME, 10 * np.transpose([band_noise(rng) for _ in MASS])))
    r.study["inputs"] = {"wind": {"type": "force", "at": [1, 2, 3], "measured": False}}
    return r


@pytest.mark.parametrize("make", [rig, in_wind])
def test_a_camera_of_unknown_clock_and_gain(tmp_path, make):
    r, frames = make(2), np.arange(1, 29, 1 / 24)
    seen = CubicSpline(TIME, r.truth[0][:, 1])(frames)
    seen += 0.03 * seen.std() * np.random.default_rng(1).standard_normal(len(seen))
    r.channels["camera"] = Channel(frames + 2.3 + 4e-4 * (frames - 15), -40 * seen)
    r.study["sensors"]["camera"] |= {"delay": "estimate", "gain": "estimate"}
    summary = r.run(tmp_path)
    camera = summary.sensors["camera"]
    assert summary.verdict == "good" and worst_z(summary) < 3.5
    assert camera.gain == pytest.approx(-40, rel=0.03) and camera.rms_percent < 8
    assert (camera.delay, camera.slip) == pytest.approx((2.3, 4e-4), abs=1e-3)
    assert camera.slip == pytest.approx(4e-4, abs=1.5e-4)


def test_an_input_of_unknown_clock_and_gain(tmp_path):
    r = rig(4)
    r.change("ground", time=TIME + 0.4, values=-0.1 * r.channels["ground"].values)
    r.study["inputs"]["ground"] |= {"delay": "estimate", "gain": "estimate"}
    summary = r.run(tmp_path)
    ground = summary.inputs["ground"]
    assert (ground.gain, ground.delay) == pytest.approx((-0.1, 0.4), rel=0.01)
    assert summary.verdict == "good" and stiffness_error(summary) < 0.3 and r.error("u_3") < 2


def test_a_small_delay_is_allowed_for_unasked(tmp_path):
    r = rig()
    r.change("acc_3", time=TIME + 0.002)
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and said(summary, "errors in the clocks: acc_3")
    assert summary.sensors["acc_3"].delay == pytest.approx(0.002, abs=2e-4)
    assert worst_z(summary) < 3 and r.error("u_3") < 1


def test_a_loggers_filters_are_undone(tmp_path):
    r, fine = rig(noise=0.01), np.arange(30001) / 1000
    for name, column, kind, order, hertz in [
        ("acc_1", 0, "low", 3, 12.0),
        ("acc_3", 2, "high", 1, 1.0),
    ]:
        design = signal.butter(order, 2 * np.pi * hertz, kind, analog=True)
        noise = r.channels[name].values - r.truth[2][:, column]
        logged = signal.lsim(design, CubicSpline(TIME, r.truth[2][:, column])(fine), fine)[1]
        r.change(name, values=logged[::5] + noise)
    r.study["sensors"]["acc_1"]["lowpass"] = {"hz": 12.0, "order": 3}
    r.study["sensors"]["acc_3"]["highpass"] = 1.0
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and stiffness_error(summary) < 0.2 and r.error("u_1") < 1
    assert max(sensor.output_error_percent for sensor in summary.sensors.values()) < 2


def test_modal_damping_gives_each_modes_ratio(tmp_path):
    r, omega = rig(), 2 * np.pi * frequencies(STIFFNESS)
    r.study["structure"] |= {"rayleigh": None, "modal_damping": 0.04}
    summary = r.run(tmp_path)
    ratios = [summary.parameters[f"zeta_{mode}"].value for mode in (1, 2, 3)]
    assert ratios == pytest.approx(ALPHA / 2 / omega + BETA * omega / 2, rel=0.02)
    assert summary.damping_ratios == pytest.approx(ratios, rel=0.01)
    assert summary.verdict == "good" and r.error("u_3") < 0.7


def test_a_tie_lets_the_roof_alone_identify_a_common_factor(tmp_path):
    r = rig()
    r.study["structure"]["stiffness"] = (STIFFNESS / 1.3).tolist()
    r.study["sensors"] = {"acc_3": r.study["sensors"]["acc_3"]}
    r.study["estimation"] = {"tie": {"storeys": "k_*"}, "parameters": ["k_*", "alpha", "beta"]}
    summary = r.run(tmp_path)
    assert list(summary.parameters) == ["storeys", "alpha", "beta"] and summary.verdict == "good"
    assert summary.parameters["storeys"].value == pytest.approx(1.3, rel=0.001)


def test_a_camera_slower_than_the_first_mode_is_no_noise(tmp_path):
    r = rig(ground=np.random.default_rng(9).standard_normal(len(TIME)))
    r.study["sensors"]["camera"]["rate"] = 2.0
    summary = r.run(tmp_path)
    assert (summary.verdict, summary.warnings) == ("good", [])


def test_a_flipped_sensor_is_named_in_free_decay(tmp_path):
    r = rig(truth=respond(0 * TIME, STILL, start=[0.01, -0.004, 0.012, 0, 0, 0]))
    r.study["inputs"] = {}
    r.change("acc_3", values=-r.channels["acc_3"].values)
    summary = r.run(tmp_path)
    assert summary.verdict == "failed" and "acc_3 has its sign flipped" in summary.warnings[0]


def test_two_faulty_sensors_are_both_named_and_the_sound_input_is_not(tmp_path):
    r = rig()
    r.change("acc_1", values=-r.channels["acc_1"].values)
    r.change("camera", time=r.channels["camera"].time + 0.7, values=r.channels["camera"].values / 5)
    first, second, *rest = r.run(tmp_path).warnings
    assert "acc_1 has its sign flipped" in first
    assert "camera reads 5" in second and "(add 0.7 to its `delay`)" in second
    assert not any("ground" in warning for warning in rest if "missing" not in warning)


@pytest.mark.parametrize(("factor", "verdict"), [(1.0, "good"), (0.8, "failed")])
def test_with_nothing_estimated_the_model_must_still_meet_the_peaks(tmp_path, factor, verdict):
    r = rig()
    r.study["structure"]["stiffness"] = (factor * STIFFNESS).tolist()
    r.study["estimation"]["parameters"] = []
    assert r.run(tmp_path).verdict == verdict


def test_motion_that_no_structure_has_fails(tmp_path):
    r = rig()
    for name, channel in list(r.channels.items()):
        r.change(name, values=1e6 * channel.values)
    summary = r.run(tmp_path)
    assert summary.verdict == "failed" and "no standing structure" in summary.warnings[0]


def test_a_lesser_peak_with_no_mode_is_named_and_does_no_harm(tmp_path):
    r, omega = rig(), 2 * np.pi * 5.2
    torsion = signal.lsim(([1.0], [1, 0.02 * omega, omega**2]), r.channels["ground"].values, TIME)[
        1
    ]
    values = r.channels["acc_3"].values
    r.change("acc_3", values=values + 0.2 * values.std() * torsion / torsion.std())
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and worst_z(summary) < 3.5
    assert any("no mode at a lesser peak, 5.2" in w or "peak, 5.1" in w for w in summary.warnings)


def test_the_band_of_a_held_out_sensor_allows_for_a_model_of_the_wrong_form(tmp_path):
    r = rig(
        truth=respond(g := band_noise(np.random.default_rng(1)), STILL, [12e3, 30e3, 20e3]),
        ground=g,
    )
    r.study["sensors"]["acc_1"]["holdout"] = True
    del r.study["sensors"]["camera"]
    summary = r.run(tmp_path)
    held = summary.sensors["acc_1"]
    band = 100 * np.linalg.norm(r.states.u_1_sd) / np.linalg.norm(r.truth[0][:, 0])
    assert held.rms_percent < 2.5 * held.band_percent and r.error("u_1") < 2.5 * band
    assert r.states.u_3_sd.mean() < r.states.u_1_sd.mean() / 3


def test_a_free_decay_is_found_wherever_in_the_record_its_impact_falls(tmp_path):

    r = rig(force=400.0 * np.exp(-(((TIME - 9) / 0.01) ** 2)))
    r.study["inputs"]["push"]["measured"] = False
    del r.channels["push"]
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and worst_z(summary) < 3.5
    assert summary.frequencies_sd_hz[0] < 1e-4 * summary.frequencies_hz[0]
    assert r.error("u_3") < 1.5


def test_the_errors_of_the_gains_average_zero(tmp_path):
    r = rig(5)
    r.change("acc_1", values=1.04 * r.channels["acc_1"].values)
    summary = r.run(tmp_path)
    gains = [channel.gain for channel in (summary.sensors | summary.inputs).values()]
    assert np.prod(gains) == pytest.approx(1, abs=1e-12)
    assert gains[0] / gains[-1] == pytest.approx(1.04, abs=0.01)


def test_a_joint_filter_that_strays_does_not_cost_the_calibration(tmp_path, monkeypatch):
    r = rig()
    r.study["estimation"]["parameters"] = ["k_*"]
    r.study["structure"]["rayleigh"] = {"alpha": ALPHA, "beta": BETA}
    wild = np.diag((1e24 * STIFFNESS) ** 2)
    monkeypatch.setattr("polyrate.estimators.motion.base.joint_start", lambda _: wild)
    summary = r.run(tmp_path)
    assert summary.verdict == "doubtful" and said(summary, "lost the parameters")
    assert stiffness_error(summary) < 0.5 and r.error("u_3") < 1
    assert r.parameters.k_1.to_numpy() == pytest.approx(STIFFNESS[0], rel=0.01)
