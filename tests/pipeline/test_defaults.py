"""What the defaults must cope with, on a frame simulated independently of the product."""

import numpy as np
import pytest
from rig import MASS, STIFFNESS, TIME, band_noise, respond, rig, stiffness_error, worst_z

from polyrate.estimators.compiled.engine import Engine

STILL = np.zeros((len(TIME), 3))


def unknown(r, name="push"):
    r.study["inputs"][name]["measured"] = False
    del r.channels[name]
    return r


def test_noise_levels_come_from_the_data(tmp_path):
    r = rig(1)
    summary = r.run(tmp_path)
    assert (summary.verdict, summary.warnings) == ("good", [])
    assert summary.passes < 10
    assert summary.sensors["acc_3"].noise == pytest.approx(0.05 * r.truth[2][:, 2].std(), rel=0.1)
    assert summary.sensors["camera"].noise == pytest.approx(0.05 * r.truth[0][:, 1].std(), rel=0.15)
    assert stiffness_error(summary) < 0.3
    assert max(r.error(f"{kind}_{floor}") for kind in "uva" for floor in "123") < 0.7


def test_data_without_noise_gives_the_exact_answer(tmp_path):
    summary = rig(noise=0).run(tmp_path)
    assert summary.verdict == "good" and stiffness_error(summary) < 1e-4


def test_given_levels_are_used_as_they_are(tmp_path):
    r = rig()
    r.study["sensors"]["acc_1"]["noise"] = 0.2
    r.study["inputs"]["ground"]["noise"] = 0.01
    r.study["estimation"]["process_noise"] = 0.003
    r.change("acc_3", quiet_noise=0.3)
    summary = r.run(tmp_path)
    levels = [(s.noise, s.noise_source) for s in summary.sensors.values()]
    assert levels[:2] == [(pytest.approx(0.2), "study"), (pytest.approx(0.3), "quiet")]
    assert summary.inputs["ground"].noise == pytest.approx(0.01)
    assert summary.process_noise == pytest.approx(0.003)


def test_noise_on_a_measured_force_is_found(tmp_path):
    rng = np.random.default_rng(3)
    force = 20 * band_noise(rng)
    r = rig(force=force, noise=0.02)
    r.change("push", values=force + 2 * rng.standard_normal(len(TIME)))
    summary = r.run(tmp_path)
    assert summary.verdict == "good"
    assert summary.inputs["push"].noise == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("factors", [(2, 2, 2), (0.5, 0.5, 0.5), (2, 0.5, 2), (0.5, 2, 0.5)])
def test_poor_starts_converge_without_narrowing_the_spread(tmp_path, factors):
    near, far = rig(2), rig(2)
    near.study["structure"]["stiffness"] = STIFFNESS.tolist()
    far.study["structure"]["stiffness"] = (STIFFNESS * factors).tolist()
    first, second = (r.run(tmp_path).parameters["k_2"] for r in (near, far))
    assert abs(second.value - first.value) < first.sd
    assert 0.75 < second.sd / first.sd < 1.35


def test_a_record_may_begin_in_mid_motion(tmp_path):
    r = rig()
    for name, channel in list(r.channels.items()):
        r.keep(name, channel.time >= 11)
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and stiffness_error(summary) < 0.4
    assert r.error("u_3") < 2


def test_free_decay_needs_no_input(tmp_path):
    r = rig(truth=respond(0 * TIME, STILL, start=[0.01, -0.004, 0.012, 0, 0, 0]))
    r.study["inputs"] = {}
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and stiffness_error(summary) < 0.5


def test_units_of_length_do_not_matter(tmp_path):
    metres, other = rig(), rig()
    for name, channel in list(other.channels.items()):
        other.change(name, values=1e-6 * channel.values)
    first, second = metres.run(tmp_path), other.run(tmp_path)
    assert second.parameters["k_1"].value == pytest.approx(first.parameters["k_1"].value, rel=1e-7)
    np.testing.assert_allclose(1e6 * other.states.u_2, metres.states.u_2, atol=1e-7)


def test_blows_are_found_all_over_the_record_and_kept(tmp_path):
    force = sum(peak * np.exp(-(((TIME - t) / 0.012) ** 2)) for t, peak in ((2, 300), (23, -150)))
    r = unknown(rig(force=force))
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and stiffness_error(summary) < 0.5
    assert r.error("f_push", force) < 10
    assert r.states.f_push.min() == pytest.approx(-150, rel=0.1)
    assert not any(sensor.rejected for sensor in summary.sensors.values())


LASTING = {
    "white": lambda rng: 20 * rng.standard_normal(len(TIME)),
    "band": lambda rng: 20 * band_noise(rng),
    "harmonics": lambda rng: 20 * np.sin(9 * TIME) + 10 * np.sin(41 * TIME) + 5 * np.sin(70 * TIME),
    "step": lambda rng: 50.0 * (TIME > 5) - 30.0 * (TIME > 20),
}


@pytest.mark.parametrize("kind", LASTING)
def test_a_lasting_load_is_followed(tmp_path, kind):
    force = LASTING[kind](np.random.default_rng(4))
    r = unknown(rig(force=force, noise=0.02))
    summary = r.run(tmp_path)
    assert stiffness_error(summary) < 2
    assert r.error("f_push", force) < 15 and r.error("u_3") < 5


def test_an_unmeasured_ground_motion_is_a_load_too(tmp_path):
    r = unknown(rig(noise=0.02), "ground")
    summary = r.run(tmp_path)
    assert stiffness_error(summary) < 2 and r.error("u_3") < 5


def in_wind(make):
    rng = np.random.default_rng(6)
    r = rig(truth=respond(0 * TIME, 10 * np.transpose([make(rng) for _ in MASS])))
    r.study["inputs"] = {"wind": {"type": "force", "at": [1, 2, 3], "measured": False}}
    return r


def test_accelerometers_alone_in_white_wind(tmp_path):
    r = in_wind(lambda rng: rng.standard_normal(len(TIME)))
    del r.study["sensors"]["camera"]
    summary = r.run(tmp_path)
    assert {"f_wind_1", "f_wind_3"} <= set(r.states)
    assert summary.verdict == "good" and stiffness_error(summary) < 3 and r.error("v_3") < 10


def test_wind_of_an_unknown_spectrum_gets_intervals_that_hold(tmp_path):
    r = in_wind(lambda rng: band_noise(rng, 3.0))
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and stiffness_error(summary) < 5
    assert worst_z(summary) < 3


def test_smoothing_lowers_the_error_whatever_the_block_size(tmp_path, monkeypatch):
    r = unknown(rig(force=20 * np.random.default_rng(7).standard_normal(len(TIME))))
    r.run(tmp_path)
    filtered, spread = r.error("v_2"), r.states.v_2_sd
    r.study["estimation"]["smooth"] = True
    r.run(tmp_path)
    assert r.error("v_2") < 0.9 * filtered and (r.states.v_2_sd <= spread * (1 + 1e-6)).all()
    whole = r.states
    blocks = Engine.blocks
    monkeypatch.setattr(
        Engine, "blocks", lambda e, *a: setattr(e, "longest_block", 700) or blocks(e, *a)
    )
    r.run(tmp_path)
    np.testing.assert_allclose(r.states.v_2, whole.v_2, atol=1e-6 * whole.v_2.std())
    assert sorted(p.name for p in tmp_path.iterdir()) == [
        "modes.parquet",
        "parameters.parquet",
        "sensors.parquet",
        "spectra.parquet",
        "states.parquet",
    ]


def weakened(at=15.0):
    ground, k = band_noise(np.random.default_rng(8)), int(at * 200)
    first = respond(ground[: k + 1], STILL[: k + 1], time=TIME[: k + 1])
    start = np.r_[first[0][-1], first[1][-1]]
    second = respond(ground[k:], STILL[k:], STIFFNESS * [1, 0.8, 1], start, TIME[k:])
    return rig(
        ground=ground,
        truth=tuple(np.vstack([a[:-1], b]) for a, b in zip(first, second, strict=True)),
    )


@pytest.mark.parametrize("smooth", [False, True])
def test_drift_follows_a_sudden_loss(tmp_path, smooth):
    r = weakened()
    r.study["estimation"] |= {"drift": {"k_*": 0.02}, "smooth": smooth}
    summary = r.run(tmp_path)
    history = r.parameters.set_index("time")
    assert history.k_2.loc[5:14].mean() == pytest.approx(17e3, rel=0.01)
    assert history.k_2.loc[17:].mean() == pytest.approx(0.8 * 17e3, rel=0.01)
    assert history.k_1.loc[17:].mean() == pytest.approx(21e3, rel=0.01)
    assert summary.verdict == "good" and r.error("u_3") < 5


@pytest.mark.parametrize(("at", "smooth"), [(15.0, False), (26.0, True)])
def test_a_sudden_loss_is_an_event(tmp_path, at, smooth):
    r = weakened(at)
    r.study["estimation"]["smooth"] = smooth
    summary = r.run(tmp_path)
    (event,) = summary.events
    assert (event.kind, event.parameter) == ("stiffness_change", "k_2")
    assert (event.time, event.percent) == pytest.approx((at, -20), abs=0.3)
    assert summary.verdict == "good" and worst_z(summary, STIFFNESS * [1, 0.8, 1]) < 3.5
    history = r.parameters.set_index("time").k_2
    assert (history.loc[5 : at - 1].mean(), history.iloc[-1]) == pytest.approx(
        (17e3, 13.6e3), rel=0.01
    )
    assert r.error("u_3") < 2


@pytest.mark.parametrize(
    ("name", "offset"),
    [
        ("camera", "estimate"),
        ("acc_1", "estimate"),
        ("acc_1", None),
        ("ground", "estimate"),
        ("ground", None),
    ],
)
def test_a_drifting_bias_is_followed(tmp_path, name, offset):
    r = rig()
    values = r.channels[name].values
    bias = values.std() * (1 + 0.5 * np.sin(TIME / 5))
    r.change(name, values=values + np.interp(r.channels[name].time, TIME, bias))
    {**r.study["sensors"], **r.study["inputs"]}[name]["offset"] = offset
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and stiffness_error(summary) < 0.5
    assert r.error(f"bias_{name}", bias) < 10 and r.error("u_2") < 2
    assert any(f"{name} drifts" in warning for warning in summary.warnings) == (offset is None)


def test_output_rate_thins_only_the_files(tmp_path):
    r = rig()
    r.study["estimation"]["output_rate"] = 8.0
    summary = r.run(tmp_path)
    assert summary.steps == len(TIME)
    np.testing.assert_allclose(r.states.time, np.arange(241) / 8)
    k = summary.parameters["k_1"]
    assert r.parameters.k_1.iloc[-1] == pytest.approx(k.value, abs=k.sd)
