"""Hysteretic structures and users' models: compiled against Python, and against closed forms."""

import numpy as np
import pytest
from kalman import FRAME, kalman, ragged, structure_filter
from numpy.testing import assert_allclose
from own_models import study_with

from polyrate.analysis.model.build import build_model
from polyrate.estimators import ConstrainedGainUKF, MultiRateUKF
from polyrate.structures.bouc_wen import plastic_flow

LAW = {"hysteresis": {"k_*": {"yield_deformation": 0.01, "hardening": 0.1}}}
YIELDING = FRAME | {"structure": FRAME["structure"] | LAW}
BIASED = {"gauge": {"type": "displacement", "at": 2, "offset": "estimate"}}


def assert_same_tracks(make, record, smooth):
    fast, slow = (
        make().filter_record(*record, smooth=smooth, covariances=True, compiled=compiled)
        for compiled in (True, False)
    )
    sd = slow.sd.max(axis=0) + 1e-300
    assert np.abs((fast.means - slow.means) / sd).max() < 1e-7
    assert np.abs((fast.covariances - slow.covariances) / sd / sd[:, None]).max() < 1e-7
    assert_allclose(fast.log_likelihoods, slow.log_likelihoods, rtol=1e-7, atol=1e-7)
    assert (fast.active == slow.active).all() and (fast.rejected == slow.rejected).all()
    return fast


@pytest.mark.parametrize(("smooth", "exponents"), [(False, [1.0, 7.0]), (True, [1.5, 2.0])])
def test_a_yielding_frame_is_the_same_compiled_and_in_python(smooth, exponents):
    def make():
        study = YIELDING | {"sensors": FRAME["sensors"] | BIASED}
        ukf, model = structure_filter(
            study, ["k_*", "yield_*", "hardening_k_1"], ConstrainedGainUKF
        )
        model.exponents, lower = np.array(exponents), np.full(model.size, -np.inf)
        lower[model.theta] = 0.95 * ukf.x[model.theta]
        ukf.constrain(-np.inf if smooth else lower)
        ukf.R, ukf.gate, ukf.Q.density = [1.0, 1e-3, 1e-2, 1e-3], 3.0, 1e-3 * np.eye(2)
        ukf.Q.travel[-2:], ukf.Q.random_walk[[0, -1]] = 1e-4, [10.0, 1e-5]
        ukf.Q.correlation[0, 1] = ukf.Q.correlation[1, 0] = 0.4
        return ukf

    (time, z), model = ragged(np.random.default_rng(0), 25, 4, scale=1e-2), make()._model
    forcing = model.forcing(30 * np.c_[np.sin(12 * time), np.cos(9 * time)], 25)
    record = time, z, forcing._replace(variance=forcing.variance + 0.1)
    track = assert_same_tracks(make, record, smooth)
    assert np.abs(track.means[:, model.plastic]).max() > 0.01
    assert smooth or track.active.any()


@pytest.mark.parametrize("source", ["compiled", "in Python"])
def test_a_users_model_is_the_same_through_the_kernels_and_the_classes(source, tmp_path):
    model = build_model(study_with(tmp_path, source), 0.05)

    def make():
        ukf = MultiRateUKF.for_structure(model)
        ukf.P[:4, :4], ukf.R, ukf.Q.density = (
            np.diag([0.1, 0.01, 0.01, 0.01]),
            0.01,
            1e-3 * np.eye(2),
        )
        return ukf

    time, z = ragged(np.random.default_rng(1), 20, 2, interval=0.05, scale=0.1)
    assert_same_tracks(make, (time, z, np.sin(time)), smooth=True)


def test_the_smoother_gives_the_same_over_several_blocks(monkeypatch):
    time, z = ragged(np.random.default_rng(2), 50, 3, scale=1e-2)
    tracks = []
    for most in (2**27, 1):
        monkeypatch.setattr("polyrate.estimators.compiled.nonlinear_engine.BLOCK_BYTES", most)
        ukf, _ = structure_filter(YIELDING, ["k_*"])
        ukf.R, ukf.Q.density = 1e-3, 1e-3 * np.eye(2)
        tracks.append(ukf.filter_record(time, z, 20 * np.ones((50, 2)), smooth=True))
    assert_allclose(tracks[0].means, tracks[1].means, rtol=1e-9, atol=1e-14)
    assert_allclose(tracks[0].sd, tracks[1].sd, rtol=1e-7, atol=1e-14)


def test_below_yield_it_is_the_kalman_filter_of_the_linear_frame():
    rng = np.random.default_rng(3)
    (time, z), loads = ragged(rng, 40, 3, 0.002, scale=1e-4), 0.01 * rng.standard_normal((40, 2))
    (ours, model), (plain, linear) = structure_filter(YIELDING), structure_filter()
    ours.R, steps = 1e-6, []
    for dt, u in zip(np.diff(time, prepend=time[0]), linear.step_inputs(loads, 40), strict=True):
        steps.append((linear.transition(plain.x, dt, u), linear.advance(0 * plain.x, dt, u), 0.0))
    H = linear.measure(np.eye(linear.size)).T
    _, (means, _), _ = kalman(
        plain.x,
        plain.P + 1e-30 * np.eye(8),
        [(F, b, 1e-30 * np.eye(8)) for F, b, _ in steps],
        H,
        1e-6 * np.eye(3),
        z,
    )
    track = ours.filter_record(time, z, loads, smooth=True)
    assert_allclose(track.means[:, :4], means[:, :4], atol=1e-4 * np.abs(means[:, :4]).max())
    assert not track.means[:, model.plastic].any()


@pytest.mark.parametrize(
    ("exponent", "closed_form"),
    [(1.0, lambda d: 1 - np.exp(-d)), (2.0, np.tanh), (1e6, lambda d: np.minimum(d, 1))],
)
def test_the_law_loads_as_its_closed_form_and_unloads_elastically(exponent, closed_form):
    limit, plastic, found = np.array([2.0]), 0.0, []
    for d in np.arange(300) / 50:
        plastic += plastic_flow(d - plastic, np.array([0.02]), limit, exponent)[0]
        found.append(d + 0.02 - plastic)
    assert_allclose(found, 2 * closed_form(np.arange(1, 301) / 100), atol=1e-4)
    assert plastic_flow(found[-1], np.array([-1.5]), limit, exponent) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("exponent", [1.0, 2.0, 16.0])
def test_a_friction_damper_slides_at_its_force_however_long_the_move(exponent):
    elastic, moves = np.array([-1e-4, 0.0, 1e-4]), np.full(3, 0.01)
    assert_allclose(elastic + moves - plastic_flow(elastic, moves, 1e-4, exponent), 1e-4)
