"""What programs hand to the filters beside plain arrays, and what stock filterpy's tools need."""

import datetime

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Saver
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from kalman import structure_filter
from numpy.testing import assert_allclose

from polyrate.estimators import ConstrainedGainUKF, MultiRateUKF
from polyrate.estimators.baselines import df1
from polyrate.schemas.errors import InputError

TIME = np.arange(20) / 10
Z = np.c_[np.sin(TIME), np.cos(TIME)] + np.random.default_rng(0).normal(0, 0.1, (20, 2))
DATES = pd.date_range("2024-03-31 00:59:59", periods=20, freq="100ms")
FUNCTIONS = {
    "fx": lambda x, dt: np.array([x[0] + dt * x[1], x[1] - dt * np.sin(x[0])]),
    "hx": lambda x: np.array([np.sin(x[0]), x[1]]),
    "x_mean_fn": lambda points, weights: weights @ points,
    "z_mean_fn": lambda points, weights: weights @ points,
    "residual_x": lambda a, b: a - b,
    "residual_z": lambda a, b: a - b,
    "state_add": lambda a, b: a + b,
}


def swing(kind=MultiRateUKF, dt=0.1, **functions):
    points = MerweScaledSigmaPoints(2, 0.5, 2.0, 0.0)
    ukf = kind(2, 2, dt, points=points, **FUNCTIONS | functions)
    ukf.x, ukf.P, ukf.Q, ukf.R = np.array([0.0, 1.0]), np.eye(2), 0.01 * np.eye(2), 0.1 * np.eye(2)
    return ukf


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("start", ["regular", "singular", "bounded"])
def test_a_function_may_fill_the_same_array_again_and_again(name, start):
    out = np.zeros(2)

    def filling(*args):
        out[:] = FUNCTIONS[name](*args)
        return out

    tracks = []
    for ukf in (swing(ConstrainedGainUKF, **{name: filling}), swing(ConstrainedGainUKF)):
        ukf.P[1, 1] = start != "singular"
        if start == "bounded":
            ukf.constrain(upper=[0.8, np.inf])
        tracks.append(ukf.filter_record(TIME, Z, smooth=True))
    assert_allclose(tracks[0].means, tracks[1].means)
    assert_allclose(tracks[0].sd, tracks[1].sd)


@pytest.mark.parametrize("name", ["fx", "hx"])
def test_a_function_may_overwrite_its_argument(name):
    def in_place(x, *args):
        x[:] = FUNCTIONS[name](x, *args)
        return x

    ours, plain = (
        f.filter_record(TIME, Z, smooth=True) for f in (swing(**{name: in_place}), swing())
    )
    assert_allclose(ours.means, plain.means)


@pytest.mark.parametrize(
    "time",
    [
        DATES,
        DATES.as_unit("ms").to_numpy(),
        pd.Series(DATES.tz_localize("UTC").tz_convert("Europe/Rome")),  # across the clocks' change
        list(DATES.to_pydatetime()),
        DATES - DATES[0],
        list((DATES - DATES[0]).to_pytimedelta()),
    ],
    ids=["index", "numpy", "zoned", "datetimes", "durations", "timedeltas"],
)
def test_dates_and_durations_become_seconds_and_a_later_call_carries_on(time):
    ukf, plain = swing(), swing().filter_record(TIME, Z)
    parts = [ukf.filter_record(time[rows], Z[rows]) for rows in (slice(8), slice(8, None))]
    assert_allclose(np.concatenate([part.time for part in parts]), TIME, atol=1e-12)
    assert_allclose(np.concatenate([part.means for part in parts]), plain.means)


def test_a_step_may_be_a_duration_wherever_one_is_given():
    ours, plain = swing(dt=datetime.timedelta(milliseconds=100)), swing()
    for ukf, dt in ((ours, np.timedelta64(250, "ms")), (plain, 0.25)):
        ukf.predict(dt)
        ukf.result = ukf.rts_smoother(*ukf.batch_filter(Z, dts=[dt] * 20), dts=[dt] * 20)[0]
    assert_allclose(ours.result, plain.result)


def test_times_that_could_mean_anything_are_refused():
    ukf = swing()
    ukf.filter_record(TIME, Z)
    for call, message in [
        (lambda: ukf.filter_record(DATES, Z), "the last call had seconds"),
        (lambda: swing().filter_record(DATES.insert(3, pd.NaT)[:20], Z), "finite times"),
        (lambda: swing().filter_record([DATES[0], DATES[1].tz_localize("UTC")], Z[:2]), "zone"),
        (lambda: swing().filter_record(TIME, np.c_[DATES, DATES]), "holds dates"),
        (lambda: swing().predict(DATES[0]), "dt is a date"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_baselines_take_dates_too():
    time, dates = np.arange(400) / 100, pd.date_range("2024-01-01", periods=400, freq="10ms")
    a, u = -np.sin(time), np.sin(time[5::10])
    dated = df1(dates, a, dates[5::10], u)
    assert_allclose(dated.displacement, df1(time, a, time[5::10], u).displacement)
    with pytest.raises(InputError, match="both in seconds"):
        df1(dates, a, time[5::10], u)


@pytest.mark.parametrize("name", "PQR")
@pytest.mark.parametrize(
    ("value", "message"), [([-1, 1], "negative variance"), ([[1e-8, 3], [3, 1e8]], "semi-definite")]
)
def test_what_is_no_covariance_is_refused(name, value, message):
    ukf = swing()
    ukf.batch_filter(Z)
    setattr(ukf, name, value)
    with pytest.raises(ValueError, match=f"{name}.* {message}"):
        ukf.batch_filter(Z)


def test_a_variance_made_negative_in_place_is_refused_on_the_compiled_path_too():
    ukf, _ = structure_filter()
    ukf.P[0, 0] = -1.0
    with pytest.raises(ValueError, match="P holds a negative variance"):
        ukf.filter_record(range(5), np.ones((5, 3)), np.ones((5, 2)))


def test_a_singular_noise_that_was_rounded_is_accepted():
    ours, stock = swing(), swing(UnscentedKalmanFilter)
    ours.Q = stock.Q = np.array([[0.00202, 0.0135], [0.0135, 0.09]])
    assert_allclose(ours.batch_filter(Z)[0], stock.batch_filter(Z)[0])


def test_batch_filter_takes_lists_and_a_first_row_that_is_absent():
    ours, stock = swing(), swing(UnscentedKalmanFilter)
    ours.x = [0, 1]
    stock.predict()
    assert_allclose(ours.batch_filter([None, *Z.tolist()])[0][1:], stock.batch_filter(Z)[0])


def test_a_saver_holds_what_stock_filterpys_does():
    savers = []
    for ukf in (swing(), swing(UnscentedKalmanFilter)):
        savers.append(Saver(ukf))
        ukf.batch_filter(Z, saver=savers[-1])
        savers[-1].to_array()
    ours, stock = savers
    numbers = [key for key in stock.keys if key[0] != "_" and getattr(stock, key).dtype == float]
    assert {"x", "K", "y", "sigmas_f", "likelihood"} < set(numbers)
    for key in numbers:
        assert_allclose(getattr(ours, key), getattr(stock, key), atol=1e-12, err_msg=key)


@pytest.mark.parametrize("kind", [MultiRateUKF, ConstrainedGainUKF])
def test_a_saver_has_nan_for_absent_sensors(kind):
    ukf, z = swing(kind), Z.copy()
    z[::3, 0], z[::2, 1] = np.nan, np.nan
    saver = Saver(ukf)
    ukf.batch_filter(z[:-1], saver=saver)
    saver.to_array()
    assert_allclose(saver.z, z[:-1])
    assert (saver.x.shape, saver.K.shape) == ((19, 2), (19, 2, 2))
    assert_allclose(saver.x - saver.x_prior, np.nansum(saver.K * saver.y[:, None], axis=2))
    assert ukf.y.shape == (0,)


def test_an_inverse_of_ones_own_is_used():
    ours, stock = swing(), swing(UnscentedKalmanFilter)
    for ukf in (ours, stock):
        ukf.inv = lambda matrix: np.linalg.inv(matrix) / 2
        ukf.predict()
        ukf.update(Z[0])
    assert_allclose(ours.x, stock.x)
