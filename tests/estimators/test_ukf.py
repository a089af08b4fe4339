"""MultiRateUKF on Python models, against stock filterpy and a textbook Kalman filter."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Saver
from filterpy.kalman import (
    JulierSigmaPoints,
    MerweScaledSigmaPoints,
    SimplexSigmaPoints,
    UnscentedKalmanFilter,
)
from kalman import kalman, linear_filter, ragged, structure_filter
from numpy.testing import assert_allclose, assert_array_equal

from polyrate.estimators import ConstrainedGainUKF, MultiRateUKF
from polyrate.schemas.errors import EstimationError

POINTS = {
    "merwe": lambda **options: MerweScaledSigmaPoints(3, 0.3, 2.0, 0.0, **options),
    "tight": lambda **options: MerweScaledSigmaPoints(3, 1e-3, 2.0, 0.0, **options),
    "julier": lambda **options: JulierSigmaPoints(3, 1.0, **options),
    "simplex": lambda **options: SimplexSigmaPoints(3, **options),
}
H = np.array([[1.0, 0.0], [0.0, 1.0], [0.5, -2.0]])
R = np.array([[0.5, 0.1, 0.2], [0.1, 2.0, -0.3], [0.2, -0.3, 1.0]])


def swing(x, dt):
    """A pendulum's angle, its rate, and g over its length."""
    rate = x[1] - dt * x[2] * np.sin(x[0])
    return np.array([x[0] + dt * rate, rate, x[2]])


def bob(x):
    return np.array([np.sin(x[0]), x[2] * np.cos(x[0]) + x[1] ** 2])


def pendulum(kind=MultiRateUKF, points="merwe", unit=1.0):
    """With g over length, and the second sensor, in another unit."""
    states, sensors = np.array([1, 1, unit]), np.array([1, unit])
    functions = (lambda x: bob(x / states) * sensors, lambda x, dt: swing(x / states, dt) * states)
    ukf = kind(3, 2, 0.02, *((bob, swing) if unit == 1 else functions), POINTS[points]())
    ukf.x, ukf.P = np.array([0.8, 0.0, 7.0]) * states, np.diag([0.1, 0.1, 4.0] * states**2)
    ukf.Q, ukf.R = np.diag([1e-6, 1e-4, 1e-5] * states**2), np.diag([1e-3, 1e-2] * sensors**2)
    return ukf


def swings(steps=60):
    rng, x, z = np.random.default_rng(0), np.array([1.0, 0.0, 9.0]), []
    for _ in range(steps):
        x = swing(x, 0.02)
        z.append(bob(x) + rng.normal(0, [0.03, 0.1]))
    return np.array(z)


def cart(dt):
    """The exact step of a mass under a known force and a white one."""
    noise = 50 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return np.array([[1, dt], [0, 1]]), np.array([dt**2 / 2, dt]), noise


def cart_filter(kind=MultiRateUKF):
    ukf = linear_filter(H, [1.0, -1.0], [[2.0, 0.3], [0.3, 1.0]], R.copy(), kind)
    ukf.fx = lambda x, dt, u=0.0: cart(dt)[0] @ x + cart(dt)[1] * u
    ukf.Q = lambda x, dt, u=0.0: cart(dt)[2]
    return ukf


def assert_same(ukf, other, tolerance=1e-10):
    assert_allclose(ukf.x, other.x, rtol=tolerance, atol=tolerance / 100)
    assert_allclose(ukf.P, other.P, rtol=tolerance, atol=tolerance / 100)


@pytest.mark.parametrize("kind", [MultiRateUKF, ConstrainedGainUKF])
@pytest.mark.parametrize("points", POINTS)
def test_at_a_single_rate_it_is_stock_filterpy(kind, points):
    ours, stock = pendulum(kind, points), pendulum(UnscentedKalmanFilter, points)
    tolerance = 1e-6 if points == "tight" else 1e-10
    for z in swings():
        for ukf in (ours, stock):
            ukf.predict()
            ukf.update(z)
    names = "x P x_prior P_prior x_post P_post K y z S SI log_likelihood likelihood mahalanobis"
    for name in names.split():
        assert_allclose(getattr(ours, name), getattr(stock, name), tolerance, tolerance / 10, name)
    assert abs(ours.x[2] - 9) < 0.2
    assert "log-likelihood" in repr(ours)


def test_batch_filter_its_saver_and_the_smoother_are_stock_filterpys():
    runs = []
    for ukf in (pendulum(), pendulum(UnscentedKalmanFilter)):
        z, saver = list(swings(30)), Saver(ukf)
        z[7] = None
        filtered = ukf.batch_filter(z, Rs=[0.01, np.diag([0.02, 0.03])] * 15, saver=saver)
        runs.append([*filtered, *ukf.rts_smoother(*filtered), saver.x_prior])
    for ours, stock in zip(*runs, strict=True):
        assert_allclose(ours, stock, rtol=1e-8, atol=1e-11)


def wrapped(a, b=0.0):
    """The difference of two vectors that begin with an angle."""
    difference = np.subtract(a, b)
    difference[0] = (difference[0] + np.pi) % (2 * np.pi) - np.pi
    return difference


def circular_mean(points, weights):
    return np.r_[np.angle(weights @ np.exp(1j * points[:, 0])), weights @ points[:, 1:]]


def compass(kind, points="julier"):
    ukf = kind(
        3,
        2,
        0.1,
        lambda x: wrapped([x[0] + x[2], x[1]]),
        lambda x, dt: wrapped(x + dt * np.array([x[1], 0, 0])),
        POINTS[points](subtract=wrapped),
        x_mean_fn=circular_mean,
        z_mean_fn=circular_mean,
        residual_x=wrapped,
        residual_z=wrapped,
        state_add=lambda x, change: wrapped(x + change),
    )
    ukf.x, ukf.P = np.array([2.9, 0.5, 0.0]), np.diag([0.2, 1.0, 1e-4])
    ukf.Q, ukf.R = 1e-5 * np.eye(3), 0.01 * np.eye(2)
    time = np.arange(40) / 10
    return ukf, time, np.array([wrapped([3.0 + 2 * t, 2.0]) for t in time])


@pytest.mark.parametrize("points", ["julier", "merwe"])
def test_angles_are_handled_as_in_stock_filterpy(points):
    (ours, _, z), (stock, _, _) = (
        compass(k, points) for k in (MultiRateUKF, UnscentedKalmanFilter)
    )
    for a, b in zip(ours.batch_filter(z), stock.batch_filter(z), strict=True):
        assert_allclose(a, b, atol=1e-10)


@pytest.mark.parametrize("offset", [1e-4, 0.0], ids=["regular", "singular"])
def test_an_angle_keeps_its_place_when_other_sensors_are_absent(offset):
    ukf, time, z = compass(MultiRateUKF)
    ukf.P[2, 2], ukf.Q[2, 2], truth = offset, 0.0, z[:, 0].copy()
    z[::2, 0], z[1::2, 1] = np.nan, np.nan
    track = ukf.filter_record(time, z, smooth=True)
    assert np.abs(np.angle(np.exp(1j * (track.means[:, 0] - truth)))).max() < 0.01
    assert np.abs(track.means[:, 0]).max() <= np.pi


@pytest.mark.parametrize("smooth", [False, True])
def test_a_ragged_record_with_inputs_and_large_noise_gives_the_kalman_filter(smooth):
    rng, ukf = np.random.default_rng(1), cart_filter()
    time, z = ragged(rng, 80, 3, interval=0.5)
    time[21], force = time[20], 10 * rng.standard_normal(80)
    steps = [cart(dt) for dt in np.diff(time, prepend=time[0])]
    steps = [(F, b * u, Q) for (F, b, Q), u in zip(steps, force, strict=True)]
    *runs, likelihood = kalman(ukf.x, ukf.P, steps, H, R, z)
    labelled = pd.Series(force, index=np.arange(80)[::-1])
    track = ukf.filter_record(time, z, labelled, smooth=smooth, covariances=True)
    assert_allclose(track.means, runs[smooth][0], atol=1e-10)
    assert_allclose(track.covariances, runs[smooth][1], atol=1e-10)
    assert_allclose(track.sd**2, np.einsum("kii->ki", runs[smooth][1]), atol=1e-10)
    assert track.log_likelihoods.sum() == pytest.approx(likelihood, rel=1e-12)
    assert_array_equal(np.isnan(track.innovations), np.isnan(z))
    assert_allclose(ukf.x, runs[0][0][-1], atol=1e-10)


def test_the_smoother_takes_each_steps_own_noise():
    rng, ukf = np.random.default_rng(2), linear_filter(H, [0.0, 0.0], np.eye(2), R)
    noises = [np.diag(rng.uniform(0.1, 5, 2)) for _ in range(12)]
    steps = [(np.eye(2), 0.0, Q) for Q in noises]
    filtered, smoothed, _ = kalman(ukf.x, ukf.P, steps, H, R, rng.standard_normal((12, 3)))
    for ours, expected in zip(ukf.rts_smoother(*filtered, Qs=noises), smoothed, strict=False):
        assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("z", "options"),
    [
        ([3.0, np.nan, -1.0], {}),
        ([3, None, -1], {}),
        (np.ma.array([3, 0, -1], mask=[0, 1, 0]), {}),
        ([[3.0], [np.nan], [-1.0]], {"R": R}),
        ([3, -1], {"sensors": [0, 2]}),
        ([-1, 3], {"sensors": (2, 0)}),
        ([-1, 3], {"sensors": [2, 0], "R": [[1.0, 0.2], [0.2, 0.5]]}),
        ([-1, 3, np.nan], {"sensors": [2, 0, 1]}),
        ([-1, 3, np.nan], {"sensors": [2, 0, 1], "R": R[np.ix_([2, 0, 1], [2, 0, 1])]}),
        ([3, -1], {"hx": lambda x, rows: H[rows] @ x, "rows": [0, 2], "R": R[::2, ::2]}),
    ],
)
def test_every_way_to_say_that_a_sensor_is_absent(z, options):
    ukf = cart_filter()
    step, sample = (np.eye(2), 0.0, 0.0), np.array([[3.0, np.nan, -1.0]])
    (means, covariances), _, likelihood = kalman(ukf.x, ukf.P, [step], H, R, sample)
    ukf.update(z, **options)
    assert_allclose(ukf.x, means[0])
    assert_allclose(ukf.P, covariances[0])
    assert ukf.log_likelihood == pytest.approx(likelihood)


@pytest.mark.parametrize(("short", "full"), [(2, 2 * np.eye(3)), ([1, 2, 3], np.diag([1.0, 2, 3]))])
def test_a_variance_or_a_diagonal_stands_for_its_matrix(short, full):
    matrix, attribute, argument = cart_filter(), cart_filter(), cart_filter()
    matrix.R, attribute.R = full, short
    for ukf, given in ((matrix, None), (attribute, None), (argument, short)):
        ukf.update([1.0, 2.0, 3.0], given)
    assert_same(attribute, matrix)
    assert_same(argument, matrix)


def test_a_zero_is_a_measurement_and_nothing_is_not():
    ukf = cart_filter()
    ukf.update([0.0, np.nan, np.nan])
    assert ukf.x[0] == pytest.approx(1 - 2 / 2.5)
    assert ukf.innovations[0] == pytest.approx(-1 / np.sqrt(2.5))
    for nothing, sensors in ((None, None), ([np.nan] * 3, None), ([], [])):
        after = copy.deepcopy(ukf)
        after.update(nothing, sensors=sensors)
        assert_same(after, ukf, 0)
        assert (after.log_likelihood, after.y.size) == (0, 0)
        assert np.isnan(after.innovations).all()


def test_two_updates_at_one_instant_equal_one_with_both_sensors():
    apart, together = cart_filter(), cart_filter()
    for ukf in (apart, together):
        ukf.R = [0.01, 0.02, 0.03]
        ukf.predict(0.3)
    apart.update(2.0, sensors=[0])
    apart.update(-1.0, sensors=[2])
    together.update([2.0, np.nan, -1.0])
    assert_same(apart, together)


@pytest.mark.parametrize(
    "make",
    [cart_filter, lambda: linear_filter(H, [1, 2], 1.0, R, Q=[0.3, 4.0])],
    ids=["cart", "walk"],
)
def test_an_extra_step_changes_nothing(make):
    direct, broken = make(), make()
    direct.predict(0.7)
    for dt in (0.1, 0.0, 0.6):
        broken.predict(dt)
        broken.update(None)
    assert_same(broken, direct)


def test_no_time_passes_between_two_rows_at_one_time_even_if_fx_ignores_dt():
    tracks = []
    for time, z in (([0, 1, 1, 2], [1, 2, np.nan, 3]), ([0, 1, 2], [1, 2, 3])):
        ukf = linear_filter([[1.0]], [0.0], 1.0, 1.0, Q=lambda x, dt: 1.0)
        ukf.fx = lambda x, dt: x / 2
        tracks.append(ukf.filter_record(time, z, smooth=True))
    assert_allclose(tracks[0].means, tracks[1].means[[0, 1, 1, 2]])


def test_a_record_carries_on_from_the_last_step_however_it_was_taken():
    whole, pieces, z = pendulum(), pendulum(), swings(20)
    whole.filter_record(np.arange(20) / 64, z)
    pieces.filter_record(np.arange(9) / 64, z[:9])
    pieces.predict(1 / 64)
    pieces.update(z[9])
    pieces.filter_record(np.arange(10, 20) / 64, z[10:])
    assert_same(pieces, whole)


@pytest.mark.parametrize("unit", [1e-9, 1e3, 1e12])
def test_units_do_not_matter(unit):
    time, z = np.arange(60) * 0.02, swings()
    z[np.arange(60) % 3 > 0, 0] = np.nan
    plain = pendulum().filter_record(time, z, smooth=True)
    other = pendulum(unit=unit).filter_record(time, z * [1, unit], smooth=True)
    assert_allclose(other.means / [1, 1, unit], plain.means, atol=1e-9)
    assert_allclose(other.sd / [1, 1, unit], plain.sd, rtol=1e-9)
    assert_allclose(other.log_likelihoods + np.log(unit), plain.log_likelihoods, atol=1e-8)


def test_integers_are_not_truncated():
    whole = linear_filter(
        H, np.array([1, 2]), np.diag([3, 1]), np.diag([1, 2, 1]), Q=np.diag([1, 1])
    )
    floats = linear_filter(H, [1.0, 2.0], [3.0, 1.0], [1.0, 2.0, 1.0], Q=1.0)
    z = np.arange(12).reshape(4, 3)
    expected = floats.filter_record([0.0, 1.0, 3.0, 4.0], z.astype(float), smooth=True)
    assert_allclose(whole.filter_record([0, 1, 3, 4], z, smooth=True).means, expected.means)


@pytest.mark.parametrize("prior", [1e8, 1e14, 1e18])
def test_after_a_wide_prior_the_variance_is_the_sensors(prior):
    ukf, z = linear_filter([[1.0, 0.0]], [0.0, 0.0], prior, 1e-6), [0.501, 0.499, 0.503, 0.497]
    track = ukf.filter_record(range(4), z)
    assert_allclose(track.variances[:, 0], 1e-6 / np.arange(1, 5), rtol=1e-6)
    assert_allclose(track.means[:, 0], np.cumsum(z) / np.arange(1, 5), atol=1e-6)


@pytest.mark.parametrize("points", POINTS)
def test_a_state_that_is_known_exactly_stays_so(points):
    ukf = pendulum(points=points)
    ukf.x[2], ukf.P[2, 2], ukf.Q[2, 2] = 9.0, 0.0, 0.0
    track = ukf.filter_record(np.arange(60) * 0.02, swings(), smooth=True)
    assert_allclose(track.means[:, 2], 9.0, rtol=1e-7)
    assert np.sqrt(np.mean(track.innovations[5:] ** 2)) == pytest.approx(1, abs=0.2)


def test_sensors_and_a_model_without_any_noise_give_the_truth():
    ukf, time = cart_filter(), np.arange(30) / 4
    ukf.R, ukf.Q, truth = 0.0, 0.0, np.c_[2 + 3 * time, np.full(30, 3.0)]
    track = ukf.filter_record(time, truth @ H.T, smooth=True)
    assert_allclose(track.means, truth, atol=1e-9)
    assert track.sd.max() < 1e-9
    assert np.isfinite(track.log_likelihoods).all()


def test_a_long_run_without_process_noise_ends_at_the_least_squares_line():
    ukf, time = cart_filter(), np.arange(2000.0)
    ukf.Q, ukf.P, ukf.R = 0.0, 1e10, 1e-6
    z = np.full((2000, 3), np.nan)
    z[:, 0] = 0.2 * time + np.random.default_rng(3).normal(0, 1e-3, 2000)
    ukf.filter_record(time, z)
    design = np.c_[np.ones(2000), time - time[-1]]
    assert_allclose(ukf.P, 1e-6 * np.linalg.inv(design.T @ design), rtol=0.01)
    error = ukf.x - np.linalg.lstsq(design, z[:, 0])[0]
    assert np.all(np.abs(error) < 0.3 * np.sqrt(np.diag(ukf.P)))


def test_the_gate_drops_a_spike_and_keeps_the_rest_of_its_row():
    time, spiked, missing = np.arange(60) * 0.02, swings(), swings()
    spiked[30, 1], missing[30, 1] = 500.0, np.nan
    ukf = pendulum()
    ukf.gate = 5.0
    track = ukf.filter_record(time, spiked)
    assert np.argwhere(track.rejected).tolist() == [[30, 1]]
    assert_allclose(track.means, pendulum().filter_record(time, missing).means)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda ukf: pickle.loads(pickle.dumps(ukf))])
@pytest.mark.parametrize("built_in", [False, True])
def test_a_copy_carries_on_alike_and_alone(clone, built_in):
    if built_in:
        ukf, _ = structure_filter(parameters=["k_*"], kind=ConstrainedGainUKF)
        record = *ragged(np.random.default_rng(4), 40, 3), np.ones((40, 2))
    else:
        ukf, record = pendulum(ConstrainedGainUKF), (np.arange(40) * 0.02, swings(40))
    ukf.constrain(A=np.eye(len(ukf.x))[:1], b=ukf.x[:1])
    ukf.filter_record(*(part[:20] for part in record))
    tracks = [f.filter_record(*(part[20:] for part in record)) for f in (clone(ukf), ukf)]
    for ours, theirs in zip(*tracks, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.update([1.0, 2.0]), "z has 2 values for 3 sensors"),
        (lambda f: f.update([1.0, np.inf, 2.0]), "infinity"),
        (lambda f: f.update([1.0, 2.0], sensors=[1, 1]), "different indices from 0 to 2"),
        (lambda f: f.update([1.0, 2.0], sensors=[2, -1]), "different indices"),
        (lambda f: f.update([1.0], sensors=[3]), "different indices"),
        (lambda f: f.update([1.0, 2.0], sensors=[True, False]), "different indices"),
        (lambda f: f.update([1.0, 2.0], R, sensors=[0, 1]), "R, which goes with z, has shape"),
        (lambda f: f.update([1.0, np.nan, 2.0], [1.0, 1.0]), "R, which goes with z, has shape"),
        (lambda f: f.update(1.0, hx=lambda x: x[0]), "The filter's R has shape"),
        (lambda f: f.update([1.0, 2.0, 3.0], -1.0), "negative variance"),
        (lambda f: f.predict(-0.1), "not negative"),
        (lambda f: f.predict(np.nan), "must be finite"),
        (lambda f: f.filter_record([0, 1], np.ones((3, 2))), "a row per time"),
        (lambda f: f.filter_record([0, 2, 1], np.ones((3, 3))), "backwards at 1 s"),
        (lambda f: f.filter_record([], np.ones((0, 3))), "not an empty one"),
        (lambda f: f.filter_record([0, 1], np.ones((2, 3)), [1.0]), "1 rows for 2 times"),
        (lambda f: f.rts_smoother(np.ones((2, 2)), [np.eye(2)]), "need a row for all 2"),
    ],
)
def test_a_bad_call_is_refused_and_changes_no_estimate(call, message):
    ukf = cart_filter()
    with pytest.raises(ValueError, match=message):
        call(ukf)
    assert_same(ukf, cart_filter(), 0)


def shaken_frame(metre=1.0, wide=1.0, noise=1.0, compiled=True):
    """A built-in frame's states from its own simulated response, in any unit of length."""
    time = np.arange(100) / 100
    loads = metre * np.c_[np.sin(9 * time), np.cos(20 * time)]
    truth, model = structure_filter()
    states = truth.filter_record(time, np.full((100, 3), np.nan), loads).means
    ukf, _ = structure_filter()
    ukf.x[model.u] = 1e-3 * metre
    ukf.P, ukf.R = ukf.P * wide * metre**2, noise * (metre * np.array([0.1, 1e-4, 1e-3])) ** 2
    z = model.measure(states)
    z[np.arange(100) % 5 > 0, 1] = np.nan
    track = ukf.filter_record(time, z, loads, compiled=compiled)
    return (track.means - states)[:, :4] / metre, track.sd[:, :4] / metre


@pytest.mark.parametrize("compiled", [True, False])
def test_a_structure_in_millimetres_is_the_same(compiled):
    assert_allclose(shaken_frame(1e3, compiled=compiled), shaken_frame(), rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("options", [{"wide": 1e12}, {"noise": 1e-12}], ids=["wide", "exact"])
def test_a_structure_survives_a_wide_prior_and_almost_exact_sensors(options, compiled):
    error, sd = shaken_frame(**options, compiled=compiled)
    assert np.all(np.abs(error[-1]) < 3 * sd[-1])
    assert sd[-1].max() < 1e-3


@pytest.mark.parametrize("loads", [None, np.ones((2, 5)), np.full((5, 2), np.nan)])
def test_a_structures_loads_need_a_row_per_time(loads):
    with pytest.raises(ValueError, match="inputs needs 5 finite rows, for the loads"):
        structure_filter()[0].filter_record(range(5), np.ones((5, 3)), loads)


@pytest.mark.parametrize("name", ["x", "P", "R", "Q.density", "Q.random_walk"])
def test_an_array_of_the_wrong_size_never_reaches_the_compiled_loop(name):
    ukf, _ = structure_filter()
    setattr(ukf.Q if name.startswith("Q") else ukf, name.removeprefix("Q."), np.ones(5))
    with pytest.raises(ValueError, match=f"{name} has shape"):
        ukf.filter_record(range(5), np.ones((5, 3)), np.ones((5, 2)))


def test_a_model_that_returns_nan_stops_with_the_time_unless_that_sensor_is_absent():
    ukf = cart_filter()
    ukf.hx = lambda x: [x[0], np.nan, x[1]]
    with pytest.raises(EstimationError, match=r"At 2\.5 s: hx returned NaN"):
        ukf.filter_record([1.0, 2.5], [[1.0, np.nan, 1.0], [1.0, 1.0, 1.0]])
    assert np.isfinite(ukf.x).all()
    ukf.fx = lambda x, dt: x * np.nan
    with pytest.raises(EstimationError, match="fx returned NaN"):
        ukf.predict()
