import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import expm

from polyrate.estimators.baselines import Tuning, df1, df2
from polyrate.schemas.errors import InputError

OMEGA = 2 * np.pi * np.array([0.7, 1.9, 3.1])


def motion(time, derivative=0):
    phase = np.outer(time, OMEGA) + derivative * np.pi / 2 + [0.3, 1.0, 2.0]
    return 0.002 * np.sin(phase) @ OMEGA**derivative


def signals(seconds=30.0, slow=30.0, seed=0):
    rng = np.random.default_rng(seed)
    fast_time, slow_time = np.arange(0, seconds, 1 / 500), np.arange(0, seconds, 1 / slow)
    acceleration = motion(fast_time, 2) + 0.06 * rng.standard_normal(len(fast_time))
    displacement = motion(slow_time) + 2e-4 * rng.standard_normal(len(slow_time))
    return fast_time, acceleration, slow_time, displacement


def error(fusion):
    truth = motion(fusion.time)
    return 100 * np.linalg.norm(fusion.displacement - truth) / np.linalg.norm(truth)


def textbook(fast_time, acceleration, slow_time, displacement, tuning, follow_bias):
    """filterpy's linear filter and a plain RTS pass, on matrices from Van Loan's exponential."""
    time = np.unique(np.concatenate([fast_time, slow_time]).round(9))
    a = np.interp(time, fast_time, acceleration)
    seen = dict(zip(slow_time.round(9), displacement, strict=True))
    drift = np.zeros((5, 5))  # u, v, bias, acceleration, its slope
    drift[0, 1], drift[1, 2], drift[1, 3], drift[3, 4] = 1, -1, 1, 1
    noise = np.diag([0, tuning.acceleration_density, 0, 0, 0])
    kalman = KalmanFilter(3, 1, 2)
    kalman.x = np.array([displacement[0], 0, 0])
    kalman.P = np.diag(
        [displacement.var(), displacement.std() * a.std(), follow_bias * np.mean(a**2)]
    )
    kalman.H, kalman.R = np.eye(1, 3), np.array([[tuning.displacement_noise**2]])
    rows, updated = [], time[0]
    for k, now in enumerate(time):
        if k:
            h = now - time[k - 1]
            both = expm(np.block([[-drift, noise], [0 * drift, drift.T]]) * h)
            step = both[5:, 5:].T
            kalman.F, kalman.B, kalman.Q = step[:3, :3], step[:3, 3:], (step @ both[:5, 5:])[:3, :3]
            kalman.predict(u=np.array([a[k - 1], (a[k] - a[k - 1]) / h]))
        before = kalman.x.copy(), kalman.P.copy(), kalman.F
        if now in seen:
            kalman.P, updated = kalman.P * np.exp((now - updated) / tuning.memory), now
            kalman.update(seen[now])
        rows.append((kalman.x.copy(), kalman.P.copy(), *before))
    states = np.array([row[0] for row in rows])
    for k in [] if follow_bias else range(len(time) - 2, -1, -1):
        x, p, f = rows[k + 1][2:]
        states[k] += rows[k][1] @ f.T @ np.linalg.pinv(p) @ (states[k + 1] - x)
    return states[np.isin(time, fast_time.round(9))]


@pytest.mark.parametrize(
    ("method", "tuning"), [(df1, Tuning(1e-5, 2e-4)), (df2, Tuning(1e-5, 2e-4, memory=0.4))]
)
def test_equals_a_textbook_filter_on_rates_that_do_not_divide(method, tuning):
    data = signals(seconds=1.5)
    fusion = method(*data, tuning)
    expected = textbook(*data, tuning, follow_bias=method is df2)
    found = np.column_stack([fusion.displacement, fusion.velocity, fusion.bias])
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_tuning_finds_the_noise_that_was_added():
    tuning = df1(*signals(seconds=60)).tuning
    assert tuning.displacement_noise == pytest.approx(2e-4, rel=0.06)
    assert tuning.acceleration_density == pytest.approx(0.06**2 / 500, rel=0.3)


@pytest.mark.parametrize("method", [df1, df2])
def test_tuning_is_nearly_as_good_as_one_that_sees_the_truth(method):
    data = signals()
    memories = [np.inf] if method is df1 else [0.3, 3.0, np.inf]
    grid = [Tuning(q, 2e-4, m) for q in np.logspace(-8, -3, 11) for m in memories]
    assert error(method(*data)) < 1.05 * min(error(method(*data, tuning)) for tuning in grid)


def test_df2_follows_a_drifting_bias():
    fast_time, acceleration, *rest = signals(seconds=60)
    fusion = df2(fast_time, acceleration + 9.81 + 0.3 * np.sin(0.2 * fast_time), *rest)
    missed = fusion.bias - 9.81 - 0.3 * np.sin(0.2 * fusion.time)
    assert missed[fusion.time > 2].std() < 0.03
    assert error(fusion) < 8


@pytest.mark.parametrize("method", [df1, df2])
def test_millimetres_give_the_same_answer(method):
    fast_time, acceleration, slow_time, displacement = data = signals(seconds=10)
    scaled = method(fast_time, 1000 * acceleration, slow_time, 1000 * displacement)
    np.testing.assert_allclose(scaled.displacement / 1000, method(*data).displacement, atol=1e-8)


@pytest.mark.parametrize("method", [df1, df2])
def test_gaps_in_either_signal_spoil_nothing_beyond_them(method):
    fast_time, acceleration, slow_time, displacement = data = signals()
    clean = method(*data)
    acceleration[(fast_time > 10) & (fast_time < 12.3)] = np.nan
    displacement[(slow_time > 20) & (slow_time < 20.3)] = np.nan
    fusion = method(*data)
    assert not ((fusion.time > 10) & (fusion.time < 12.3)).any()
    assert error(fusion) < 1.2 * error(clean)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t, a, s, u: (t, a[1:], s, u), "one length"),
        (lambda t, a, s, u: (t[::-1], a, s, u), "increasing"),
        (lambda t, a, s, u: (t, a, s, 0 * u), "not all alike"),
        (lambda t, a, s, u: (t, a, s + 100, u), "overlap"),
        (lambda *data: (*data, Tuning(1.0, 1.0, memory=1.0)), "forgets nothing"),
    ],
)
def test_bad_signals_are_refused(spoil, words):
    with pytest.raises(InputError, match=words):
        df1(*spoil(*signals(seconds=2)))
