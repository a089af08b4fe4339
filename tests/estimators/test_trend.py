import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from polyrate.estimators.trend.changes import follow
from polyrate.estimators.trend.covariates import Covariate, Covariates
from polyrate.estimators.trend.regression import Data, Regression


def test_the_regression_equals_its_dense_form():
    rng, count = np.random.default_rng(0), 30
    time, scatter = np.cumsum(rng.uniform(0.2, 3, count)), np.full(count, 0.7)
    variances, columns = rng.uniform(0.3, 2, count), rng.standard_normal((count, 3))
    data = Data(time, rng.standard_normal(count), variances, scatter, columns, trust=0)
    own = Regression(data, (5.0, 0.4))

    process = 0.4 * 0.7**2 / (1 - np.exp(-2 / 5)) * np.exp(-abs(time[:, None] - time) / 5)
    covariance = np.diag(variances) + process + columns @ columns.T
    density = multivariate_normal(cov=covariance).logpdf(data.values)
    constant = np.log(2 * np.pi * variances).sum()
    assert -(own.squares + own.log_det + constant) / 2 == pytest.approx(density)
    precision = np.linalg.inv(covariance)
    np.testing.assert_allclose(own.mean, columns.T @ precision @ data.values)

    steps, mixes = np.tril(np.ones((count, count))), rng.standard_normal((4, count))
    for found, new in ((own.steps(), steps), (own.ramps(steps, mixes), steps @ mixes.T)):
        np.testing.assert_allclose(found[0], new.T @ precision @ data.values, atol=1e-9)
        np.testing.assert_allclose(found[1], np.diag(new.T @ precision @ new), atol=1e-9)

    more = rng.standard_normal((count, 2))
    wider = multivariate_normal(cov=covariance + more @ more.T).logpdf(data.values)
    assert own.deviance_with(more) == pytest.approx(2 * (density - wider))


def firsts(levels, seed=0, scatter=0.01, sd=0.01):
    values = np.log(levels) + np.random.default_rng(seed).normal(0, scatter, len(levels))
    trend = follow(values, np.full(len(levels), sd), Covariates(len(levels)), among=7)
    return [shift.first for shift in trend.shifts]


@pytest.mark.parametrize("seed", range(20))
def test_a_loss_is_dated_to_its_first_record(seed):
    assert firsts([1] * 8 + [0.9] * 4, seed) == [8]


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([1] * 12, []),
        ([1] * 8 + [0.5] + [1] * 3, []),
        ([1] * 8 + [0.9] * 2 + [1] * 4, []),
        ([1] * 8 + [0.9] * 2, []),
        ([1] * 8 + [0.9] * 3, [8]),
        ([1] * 3 + [0.5] + [1] * 4 + [0.9] * 4, [8]),
        ([1] * 8 + [0.9] * 8 + [0.8] * 8, [8, 16]),
        ([1] * 8 + [0.9] * 8 + [1] * 8, [8, 16]),
        ([1] * 700 + [0.95] * 300, [700]),
        ([1] * 500 + [0.99] * 500, []),
        ([1] * 3, []),
    ],
)
def test_only_lasting_changes_beyond_the_scatter_count(levels, expected):
    assert firsts(levels) == expected


def test_the_larger_of_the_scatter_and_the_records_own_sd_counts():
    levels = [1] * 8 + [0.98] * 4
    assert firsts(levels, scatter=0.001, sd=0.001) == [8]
    assert firsts(levels, scatter=0.001, sd=0.02) == []
    assert firsts(levels, scatter=0.02, sd=0.001) == []


def test_a_trifle_is_no_change_however_sure():
    assert firsts([1] * 40 + [1.0044] * 40, scatter=1e-4, sd=1e-4) == []
    assert firsts([1] * 40, scatter=0, sd=0) == []


def test_a_large_slow_decline_is_found_with_nothing_else_known():
    assert firsts(np.r_[np.ones(60), np.linspace(1, 0.8, 100)]) == [pytest.approx(60, abs=10)]


def test_false_alarms_are_rare():
    assert sum(bool(firsts([1] * 12, seed, sd=0.004)) for seed in range(200)) <= 1
    assert not any(firsts([1] * 1000, seed) for seed in range(5))


DAYS = 4.0 * np.arange(150)


def weather(seed):
    rng = np.random.default_rng([seed, 1])
    return 9 - 12 * np.cos(2 * np.pi * DAYS / 365) + rng.normal(0, 3, len(DAYS))


def trend_of(air, change=0.0, known=True, dated=True, seed=0, kind="temperature"):
    """Warmth softens by 0.2% a degree, and frost stiffens by 1.2% more."""
    rng, count = np.random.default_rng(seed), len(air)
    values = -0.002 * air + 0.012 * (-air).clip(0) + change + rng.normal(0, 0.002, count)
    conditions = (Covariate("air", kind, air + rng.normal(0, 0.3, count)),) * known
    covariates = Covariates(count, conditions, DAYS[:count] if dated else None)
    return follow(values, np.full(count, 0.002), covariates, among=3), covariates


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("known", "dated"), [(True, True), (False, True), (False, False)])
def test_the_seasons_are_no_change(seed, known, dated):
    assert trend_of(weather(seed), known=known, dated=dated, seed=seed)[0].shifts == []


def test_the_first_days_of_an_unmeasured_frost_are_no_step():
    air = np.r_[np.random.default_rng(0).normal(6, 2, 30), -4, -8, -5, -5.5]
    assert trend_of(air, known=False)[0].shifts == []


def test_the_dependence_on_temperature_is_learnt_with_its_frost():
    trend, covariates = trend_of(weather(0))
    columns = covariates.conditions[0].columns(np.array([-5.0, 0.0, 20.0]))
    effects = columns @ trend.slopes[: columns.shape[1]]
    assert np.diff(effects) == pytest.approx([-0.07, -0.04], abs=0.006)


@pytest.mark.parametrize("first", [20, 50, 92, 130], ids=["spring", "summer", "frost", "year two"])
def test_a_small_loss_is_not_learnt_away_as_weather(first):
    (shift,) = trend_of(weather(first), -0.02 * (np.arange(150) >= first))[0].shifts
    assert (shift.gradual, shift.confirmed) == (False, True)
    assert shift.first == pytest.approx(first, abs=3)
    assert shift.size == pytest.approx(-0.02, abs=3 * shift.sd)
    assert shift.sd < 0.002


@pytest.mark.parametrize("power", [1, 2], ids=["steady", "quickening"])
def test_slow_deterioration_is_one_gradual_change(power):
    (shift,) = trend_of(weather(1), -0.04 * np.linspace(0, 1, 150) ** power)[0].shifts
    assert (shift.gradual, shift.confirmed) == (True, True)
    assert shift.size == pytest.approx(-0.04, abs=0.006)


@pytest.mark.parametrize("new", [-8.0, 41.0], ids=["the first frost", "a heat wave"])
def test_conditions_not_seen_before_raise_no_alarm_until_known_ones_return(new):
    mild = np.random.default_rng(0).uniform(5, 20, 60)
    air = np.r_[mild[:40], new + np.linspace(-1, 1, 8), mild[40:]]
    loss = -0.1 * (np.arange(len(air)) >= 40)
    trend, covariates = trend_of(air[:48], loss[:48])
    assert not any(shift.confirmed for shift in trend.shifts)
    assert covariates.unseen[40, 0]
    (shift,) = trend_of(air, loss)[0].shifts
    assert shift.confirmed
    assert 40 <= shift.first <= 48


def test_a_condition_not_seen_before_widens_the_band():
    air = np.r_[np.random.default_rng(0).uniform(5, 20, 40), -6.0]
    trend, covariates = trend_of(air)
    columns = covariates.columns(covariates)
    sds = np.sqrt(np.sum(columns @ trend.covariance * columns, axis=1))
    assert sds[-1] > 10 * sds[:-1].max()


def test_a_structure_that_lags_its_thermometer_raises_no_alarm_in_frost():
    rng, hours = np.random.default_rng(0), np.arange(1500)
    spells = lfilter([0.5], [1, -0.986], rng.standard_normal(1500))
    air = 6 - hours / 200 + spells + 4 * np.sin(2 * np.pi * hours / 24)
    own = air[0] + lfilter([0.1], [1, -0.9], air - air[0])
    values = -0.002 * own + 0.012 * (-own).clip(0) + rng.normal(0, 0.002, 1500)
    covariates = Covariates(1500, (Covariate("air", "temperature", air),), hours / 24)
    trend = follow(values, np.full(1500, 0.002), covariates)
    assert (trend.lag, trend.shifts) == (10, [])
    (shift,) = follow(values - 0.02 * (hours >= 1200), np.full(1500, 0.002), covariates).shifts
    assert shift.first == 1200


def test_softening_in_a_spell_of_strong_motion_is_no_loss():
    rng = np.random.default_rng(0)
    size = rng.normal(0, 0.6, 60) + np.r_[np.zeros(52), np.full(8, 1.2)]
    values, sds = -0.03 * size.clip(0) + rng.normal(0, 0.001, 60), np.full(60, 0.001)
    covariates = Covariates(60, (Covariate("amplitude", "amplitude", size),))
    assert follow(values, sds, covariates).shifts == []
    (shift,) = follow(values - 0.03 * (np.arange(60) >= 30), sds, covariates).shifts
    assert (shift.first, shift.confirmed) == (30, True)
