"""Bad channels and blind spots must be named."""

import re

import numpy as np
import pytest
from rig import ALPHA, BETA, STIFFNESS, TIME, Rig, respond, rig, stiffness_error
from scipy import signal

from polyrate.analysis.evaluation.record_checks import of_samples
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.record import Channel


def first_complaint(r, out):
    try:
        summary = r.run(out)
    except EstimationError as error:
        assert re.match(r"The filter diverged at [\d.]+ s", str(error))
        return str(error)
    assert summary.verdict != "good"
    return summary.warnings[0]


@pytest.mark.parametrize("name", ["acc_1", "camera", "ground"])
@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (-1, "has its sign flipped"),
        (1e3, "reads .* too large, as between mm"),
        (1 / 9.81, "reads .* too small, as between g"),
    ],
)
def test_a_wrong_scale_is_named(tmp_path, name, gain, words):
    r = rig()
    r.change(name, values=gain * r.channels[name].values)
    assert re.search(f"{name} {words}", first_complaint(r, tmp_path))


@pytest.mark.parametrize("name", ["acc_3", "camera", "ground"])
def test_a_late_clock_is_named_with_its_delay(tmp_path, name):
    r = rig()
    r.change(name, time=r.channels[name].time + 0.02)
    lag = re.search(rf"{name} lags by ([\d.]+) s", first_complaint(r, tmp_path))
    assert float(lag[1]) == pytest.approx(0.02, abs=0.003)


def test_swapped_channels_are_named(tmp_path):
    r = rig()
    r.channels["acc_1"], r.channels["acc_3"] = r.channels["acc_3"], r.channels["acc_1"]
    assert "acc_1 and acc_3 are swapped" in first_complaint(r, tmp_path)


def test_a_disconnected_sensor_is_named(tmp_path):
    r = rig()
    r.change("acc_3", values=0.1 * np.random.default_rng(0).standard_normal(len(TIME)))
    assert "acc_3 holds nothing but noise" in first_complaint(r, tmp_path)


def test_a_held_out_sensor_that_disagrees_is_named(tmp_path):
    r = rig()
    r.study["sensors"]["camera"]["holdout"] = True
    r.change("camera", values=-r.channels["camera"].values)
    assert re.search("held-out sensor camera .* sign flipped", first_complaint(r, tmp_path))


def test_a_noise_level_that_is_far_too_small_is_named(tmp_path):
    r = rig()
    for name, sensor in r.study["sensors"].items():
        sensor["noise"] = 0.005 * r.channels[name].values.std()
    found = re.match(r"acc_1 has a noise of ([\d.]+), not", first_complaint(r, tmp_path))
    assert float(found[1]) == pytest.approx(0.05 * r.truth[2][:, 0].std(), rel=0.1)


def test_a_forgotten_input_or_damping_is_named(tmp_path):
    undriven, undamped = rig(), rig()
    undriven.study["inputs"] = {}
    del undamped.study["structure"]["rayleigh"]
    assert "No input drives the model" in first_complaint(undriven, tmp_path)
    assert "The model has no damping" in first_complaint(undamped, tmp_path)


def test_a_quiet_stretch_that_holds_motion_is_named(tmp_path):
    r = rig()
    r.change("acc_1", quiet_noise=0.6 * r.channels["acc_1"].values.std())
    assert re.match("acc_1 has a noise .* record.quiet may hold", first_complaint(r, tmp_path))


def test_stiffness_in_the_wrong_unit_fails_and_blames_no_held_out_sensor(tmp_path):
    r = rig()
    r.study["structure"]["stiffness"] = [15.0] * 3
    r.study["estimation"]["filter"] = "cgukf"
    r.study["sensors"]["acc_3"]["holdout"] = True
    summary = r.run(tmp_path)
    assert summary.verdict == "failed" and "units of its stiffness" in " ".join(summary.warnings)
    assert "It seems that" not in " ".join(summary.warnings)


def test_a_wrong_model_cannot_hide_in_fitted_noise(tmp_path):
    r = rig()
    r.study["estimation"]["parameters"] = ["k_1", "alpha", "beta"]
    assert "Correct k_2, k_3, or estimate them" in first_complaint(r, tmp_path)


@pytest.mark.parametrize(
    ("fault", "spoil"),
    [
        ("dead", lambda x: 0 * x + 0.2),
        ("clipped", lambda x: x.clip(-1.5 * x.std(), 1.5 * x.std())),
        ("stuck", lambda x: np.where((TIME > 10) & (TIME < 16), x[2000], x)),
    ],
)
def test_dead_stuck_and_clipped_channels_are_named_and_do_no_harm(tmp_path, fault, spoil):
    r = rig()
    r.change("acc_1", values=spoil(r.channels["acc_1"].values))
    summary = r.run(tmp_path)
    assert summary.verdict == "doubtful" and f"acc_1 is {fault}" in summary.warnings[0]
    assert stiffness_error(summary) < 1 and r.error("u_1") < 1.5


def test_a_coarse_converter_is_neither_stuck_nor_clipped():
    r = rig(ground=np.sin(20 * TIME) * (TIME > 10), noise=0.001)
    values = r.channels["acc_1"].values
    r.change("acc_1", values=np.round(values / values.std() * 30))
    assert of_samples(r.aligned()) == []


@pytest.mark.parametrize("size", [0.7, 100.0])
def test_spikes_are_rejected_and_counted(tmp_path, size):
    r, places = rig(), np.arange(300, 6000, 400)
    values = r.channels["acc_1"].values.copy()
    values[places] += size * values.std() * (-1) ** np.arange(len(places))
    r.change("acc_1", values=values)
    summary = r.run(tmp_path)
    np.testing.assert_array_equal(r.sensors.query("use == 'rejected'").time, TIME[places])
    assert summary.sensors["acc_1"].rejected == len(places)
    assert summary.verdict == "good" and stiffness_error(summary) < 0.3


def test_a_short_burst_of_real_motion_holds_no_spike():
    rng = np.random.default_rng(0)
    r = rig(ground=rng.standard_normal(len(TIME)) * np.where(abs(TIME - 8) < 0.025, 1, 0.02))
    assert of_samples(r.aligned()) == []


def test_a_sudden_onset_is_kept(tmp_path):
    r = rig(ground=np.random.default_rng(1).standard_normal(len(TIME)) * (TIME > 8), noise=0.002)
    summary = r.run(tmp_path)
    assert (summary.verdict, summary.warnings) == ("good", [])


def test_parameters_that_only_trade_off_are_not_identified(tmp_path):
    r = rig()
    # With Rayleigh damping beside them, dashpots can stand in for beta.
    r.study["structure"]["dashpots"] = [3.0, 3.0, 3.0]
    summary = r.run(tmp_path)
    c = summary.parameters["c_2"]
    assert not c.identified and "beta" in c.trades_with + summary.parameters["c_1"].trades_with
    assert any("c_2 is not identified" in w and "trades off" in w for w in summary.warnings)
    assert all(summary.parameters[f"k_{i}"].identified for i in (1, 2, 3))


def test_one_frequency_cannot_tell_three_storeys_apart(tmp_path):
    r = rig(ground=np.sin(3 * TIME) * np.sin(np.pi * TIME / 30) ** 2)
    r.study["sensors"] = {"camera": r.study["sensors"]["camera"]}
    summary = r.run(tmp_path)
    assert summary.verdict == "doubtful"
    assert not any(summary.parameters[f"k_{i}"].identified for i in (2, 3))


def test_a_record_with_no_motion_identifies_nothing(tmp_path):
    r, rng = rig(), np.random.default_rng(2)
    for name, channel in list(r.channels.items()):
        r.change(name, values=1e-4 * rng.standard_normal(len(channel.time)) * (name != "ground"))
    summary = r.run(tmp_path)
    assert summary.verdict != "good"
    assert not any(summary.parameters[f"k_{i}"].identified for i in (1, 2, 3))


def test_an_estimate_that_ends_on_a_bound_is_reported(tmp_path):
    r = rig()
    r.study["estimation"] |= {"filter": "cgukf", "bounds": {"k_1": [1e4, 2e4]}}
    summary = r.run(tmp_path)
    assert r.parameters.k_1.max() <= 2e4
    assert summary.constrained_steps >= summary.parameters["k_1"].bound_steps > 0
    assert summary.parameters["k_3"].bound_steps == 0
    assert summary.verdict == "doubtful"
    assert any("k_1 ended on its bound of 2e+04" in w for w in summary.warnings)


def test_a_deck_that_is_shaken_at_a_second_support(tmp_path):
    time, omega = np.arange(3000) / 100, 2 * np.pi * 4
    bursts = np.random.default_rng(0).standard_normal((2, 3000)) * (time > 8)
    bursts *= np.exp(-(time - 8).clip(0) / 2)
    pier, own = signal.lfilter(*signal.butter(2, 8, fs=100), bursts)
    abutment = 0.7 * (np.roll(pier, -12) + own)  # the waves reach it first
    oscillator = [0.1 * omega, omega**2], [1, 0.1 * omega, omega**2]
    deck = signal.lsim(oscillator, (pier + abutment) / 2, time)[1]
    noise = np.random.default_rng(1).normal(0, 1e-4, (2, 3000))
    study = {
        "name": "deck",
        "structure": {
            "type": "shear_frame",
            "mass": [1],
            "stiffness": [700],
            "modal_damping": 0.02,
        },
        "inputs": {"ground": {"type": "ground_acceleration"}},
        "sensors": {"deck": {"type": "acceleration", "at": 1}},
    }
    channels = {"ground": Channel(time, pier + noise[0]), "deck": Channel(time, deck + noise[1])}
    summary = Rig(study, channels, ()).run(tmp_path)
    assert summary.verdict == "doubtful" and "inputs do not explain" in summary.warnings[0]
    assert abs(summary.frequencies_hz[0] - 4) < 1.96 * summary.frequencies_sd_hz[0]


def test_a_loss_is_not_good_when_every_stiffness_is_fixed(tmp_path):
    ground = rig().channels["ground"].values
    r = rig(ground=ground, truth=respond(ground, np.zeros((len(TIME), 3)), STIFFNESS * [1, 0.8, 1]))
    r.study["structure"] |= {
        "stiffness": STIFFNESS.tolist(),
        "rayleigh": {"alpha": ALPHA, "beta": BETA},
    }
    r.study["estimation"] = {"parameters": []}
    assert "does not fit the stiffnesses that are fixed" in first_complaint(r, tmp_path)
