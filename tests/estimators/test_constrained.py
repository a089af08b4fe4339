"""The constrained gain, against a numerical optimiser and the unconstrained filter."""

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints
from kalman import linear_filter, ragged, structure_filter
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from polyrate.estimators import ConstrainedGainUKF, MultiRateUKF
from polyrate.schemas.errors import EstimationError


def joseph(K, P, H, R):
    left = np.eye(len(P)) - K @ H
    return left @ P @ left.T + K @ R @ K.T


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("form", ["bounds", "inequalities", "both"])
def test_the_gain_is_the_optimisers(form, seed):
    rng = np.random.default_rng(seed)
    H, root, x = rng.standard_normal((3, 4)), rng.standard_normal((4, 4)), rng.standard_normal(4)
    P, R, r = 1e-2 * (root @ root.T + np.eye(4)), np.diag([1e-2, 2e-2, 3e-2]), rng.normal(0, 9, 3)
    width = np.inf if form == "inequalities" else 0.6  # clear of the sigma points
    A = rng.standard_normal((0 if form == "bounds" else 8, 4))
    ukf = linear_filter(H, x, P, R, ConstrainedGainUKF)
    ukf.constrain(x - width, x + width, A, A @ x + 0.5)
    ukf.update(H @ x + r)

    def slack(K):
        step = K.reshape(4, 3) @ r
        room = np.r_[width + step, width - step, 0.5 - A @ step]
        return room[np.isfinite(room)]

    best = optimize.minimize(
        lambda K: 100 * np.trace(joseph(K.reshape(4, 3), P, H, R)),
        np.zeros(12),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    K = best.x.reshape(4, 3)
    assert ukf.active.any()
    assert_array_equal(ukf.active, slack(K) < 1e-7)
    assert_allclose(ukf.K, K, atol=1e-5)
    assert_allclose(ukf.x, x + ukf.K @ r, atol=1e-12)
    assert_allclose(ukf.P, joseph(ukf.K, P, H, R), atol=1e-12)


def test_it_is_the_ukf_while_no_constraint_is_near():
    time, z = ragged(np.random.default_rng(0), 40, 2)
    tracks = []
    for kind in (MultiRateUKF, ConstrainedGainUKF):
        ukf = linear_filter(np.eye(2), [0.0, 1.0], 1.0, 0.5, kind, Q=2.0)
        ukf.fx = lambda x, dt: x + dt * np.sin(x[::-1])
        if kind is ConstrainedGainUKF:
            ukf.constrain(-10, [10, np.inf], [1, 1], 20)
        tracks.append(ukf.filter_record(time, z, smooth=True, covariances=True))
    assert tracks[1].active.shape == (40, 4)
    assert not tracks[1].active.any()
    assert_array_equal(tracks[0].means, tracks[1].means)
    assert_array_equal(tracks[0].covariances, tracks[1].covariances)


@pytest.mark.parametrize("innovation", [1e-3, 1e-9, 1e-15, 1e-150, 1e-200, 0.0])
@pytest.mark.parametrize("start", [[0.3, -0.1], [0.0, 0.0], [3.3, 0.9]])
def test_a_vanishing_innovation_at_a_constraint_leaves_the_covariance_within_the_priors(
    innovation, start
):
    ukf = linear_filter([[0.1, 0.3]], start, np.eye(2), 0.01, ConstrainedGainUKF)
    ukf.constrain(A=[0.1, 0.3], b=0.0)
    ukf.update(innovation)
    assert ukf.x @ [0.1, 0.3] == pytest.approx(0, abs=1e-12)
    assert np.isfinite(ukf.K).all()
    assert np.linalg.eigvalsh(ukf.P).min() > 0.09
    assert np.linalg.eigvalsh(ukf.P).max() < 1 + 1e-6
    if innovation >= 1e-9:  # pushed straight at the constraint, it learns nothing
        assert_allclose(ukf.P, np.eye(2), atol=1e-6)


def test_a_prediction_is_brought_back_even_where_no_sensor_speaks():
    ukf = linear_filter([[1.0]], [0.0], 0.01, 1.0, ConstrainedGainUKF)
    ukf.fx = lambda x, dt: x + dt
    ukf.constrain(upper=2.5)
    track = ukf.filter_record(range(5), np.full(5, np.nan))
    assert_allclose(track.means[:, 0], [0, 1, 2, 2.5, 2.5])
    assert track.active[:, 0].tolist() == [False, False, False, True, True]
    assert_allclose(track.variances, 0.01)


@pytest.mark.parametrize("scale", [1.0, 1e4, 1e7])
def test_a_corner_between_constraints_of_very_different_scales_is_found(scale):
    ukf = linear_filter(np.eye(2), [3.0 * scale, 0.5], 1.0, 1.0, ConstrainedGainUKF)
    ukf.constrain(lower=[-np.inf, 1.0], A=[1.0, scale], b=2 * scale)
    ukf.update(None)
    assert_allclose(ukf.x, [scale, 1.0], rtol=1e-8)
    assert ukf.active.all()


def test_a_small_state_is_constrained_beside_a_large_one():
    ukf = linear_filter(np.eye(3), [2e10, 3e-9, 1e-9], 1.0, 1.0, ConstrainedGainUKF)
    ukf.constrain(upper=[1e10, np.inf, np.inf], A=[0, 1, -1], b=0)
    ukf.update(None)
    assert_allclose(ukf.x, [1e10, 2e-9, 2e-9], rtol=1e-9)


def react(x, dt):
    """The partial pressures in a gas reaction 2A -> B."""
    left = x[0] / (1 + 2 * 0.16 * dt * x[0])
    return np.array([left, x[1] + (x[0] - left) / 2])


@pytest.mark.parametrize("alpha", [0.5, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_it_converges_where_the_unconstrained_filter_leaves_the_physical_range(seed, alpha):
    time = np.arange(150) / 10
    truth = np.array([react([3.0, 1.0], t) for t in time])
    total = truth.sum(axis=1) + np.random.default_rng(seed).normal(0, 0.1, 150)
    free, held = (
        kind(2, 1, 0.1, np.sum, react, MerweScaledSigmaPoints(2, alpha, 2.0, 0.0))
        for kind in (MultiRateUKF, ConstrainedGainUKF)
    )
    held.constrain(lower=0.0)
    for ukf in (free, held):
        ukf.x, ukf.P, ukf.Q, ukf.R = [0.1, 4.5], 36.0, 1e-6, 0.01
    lost, found = free.filter_record(time, total), held.filter_record(time, total)
    assert lost.means[:, 0].min() < -0.25
    assert abs(lost.means[-1, 0] - truth[-1, 0]) > 0.05
    assert found.means.min() >= 0
    assert_allclose(found.means[-1], truth[-1], atol=0.015)


@pytest.mark.parametrize("alpha", [1e-3, 1.0])
@pytest.mark.parametrize("upper", [np.inf, 1e-4])
def test_sigma_points_that_cross_a_bound_do_not_bias_a_linear_model(alpha, upper):
    runs = []
    for kind in (MultiRateUKF, ConstrainedGainUKF):
        points = MerweScaledSigmaPoints(2, alpha, 2.0, 0.0)
        ukf = kind(2, 1, 1.0, np.sum, lambda x, dt: [x[0] / 2, x[0] + x[1]], points)
        if kind is ConstrainedGainUKF:
            ukf.constrain([0, -np.inf], [upper, np.inf])
        ukf.predict()
        ukf.update(1e-4)
        runs.append(np.c_[ukf.x, ukf.P])
    assert_allclose(*runs, atol=1e-8)


def test_the_model_is_never_called_outside_the_bounds():
    seen = []
    ukf = linear_filter([[1.0]], [0.2], 25.0, 0.01, ConstrainedGainUKF, Q=0.01)
    ukf.hx = lambda x: seen.append(x[0]) or np.sqrt(x)
    ukf.fx = lambda x, dt: seen.append(x[0]) or x
    ukf.constrain(0.0, 2.0)
    track = ukf.filter_record(range(30), np.full(30, 1.2), smooth=True)
    assert (min(seen), max(seen)) == (0, 2)
    assert track.means[-1] == pytest.approx(1.44, abs=0.01)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_structures_every_estimate_keeps_an_inequality(compiled, smooth):
    ukf, model = structure_filter(parameters=["k_*"], kind=ConstrainedGainUKF)
    rng = np.random.default_rng(1)
    time, z = ragged(rng, 40, 3, scale=[1.0, 1e-2, 1e-1])
    A = np.zeros((2, model.size))
    A[0, model.theta], A[1, model.u] = [1, -1], [1, -1]
    ukf.R = [0.1, 1e-5, 1e-3]
    ukf.constrain(A=A, b=[201, 0])
    track = ukf.filter_record(time, z, rng.normal(size=(40, 2)), smooth=smooth, compiled=compiled)
    assert track.active.any(axis=0).all()
    assert np.all(track.means @ A.T <= [201 + 1e-8, 1e-13])


def corner(scale, compiled):
    ukf, model = structure_filter(parameters=["k_1", "c_1"], kind=ConstrainedGainUKF)
    lower, row = np.full(model.size, -np.inf), np.zeros(model.size)
    lower[1], row[:2] = 2.0, [1.0, scale]
    ukf.constrain(lower, A=row, b=800 + 2 * scale)
    return ukf.filter_record([0.0], [[np.nan] * 3], [[0, 0]], compiled=compiled).means[0, :2]


@pytest.mark.parametrize(("scale", "compiled"), [(10, True), (10, False), (1e4, False)])
def test_a_corner_between_a_structures_bound_and_an_inequality_is_found(scale, compiled):
    assert_allclose(corner(scale, compiled), [800, 2], rtol=1e-8)


def test_the_compiled_filter_says_when_a_corner_is_too_narrow_for_it():
    with pytest.raises(EstimationError, match="Pass compiled=False"):
        corner(1e4, compiled=True)


@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_tip_of_a_cone_is_reached_despite_rounding(size):
    rng = np.random.default_rng(size)
    for _ in range(100):
        A = rng.standard_normal((size, size))
        beyond = rng.uniform(0.1, 1, size) @ A
        ukf = linear_filter(np.eye(size), beyond, 1.0, 1.0, ConstrainedGainUKF)
        ukf.constrain(A=A, b=np.zeros(size))
        ukf.update(None)
        assert_allclose(ukf.x, 0, atol=1e-10)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"lower": 1, "upper": 0}, "No state satisfies"),
        ({"lower": 0, "A": [1, 1], "b": -1e-9}, "No state satisfies"),
        ({"A": [[1, 2], [-1, -2]], "b": [1, -2]}, "No state satisfies"),
        ({"lower": np.inf}, "no state can satisfy"),
        ({"upper": [1, np.nan]}, "NaN"),
        ({"lower": [0, 0, 0]}, "one number, or 2"),
        ({"A": [1, 1]}, "for each of b"),
        ({"A": [0, 0], "b": 1}, "not all zeros"),
    ],
)
def test_constraints_that_cannot_hold_are_refused(limits, message):
    with pytest.raises(ValueError, match=message):
        linear_filter(np.eye(2), [0, 0], 1.0, 1.0, ConstrainedGainUKF).constrain(**limits)
