"""Lasting changes in one quantity: steps, and gradual change. docs/archives.md explains it.

They are terms of the same regression as the conditions, so neither is taken for the other.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import logsumexp

from polyrate.estimators.trend.covariates import Covariates
from polyrate.estimators.trend.regression import CHANGE, WANDERING, Average, Data, Regression
from polyrate.schemas.archive import LASTING

ODDS = 1 / 15  # for a change anywhere in any quantity: those needed, for each record there is
LEAST, SEASONAL = 0.01, 0.1  # the least change that counts; and where it might be the seasons'
SCATTERS = 3.0  # the least step with no temperature, in which a cold spell looks like one
OWN_SD = 20.0  # the records that their own sds are worth, if the scatter bears them out
NEAR = 15  # records whose scatter counts as local
LAGS = (6, 24)  # in records
FINEST = 1e-4  # no record is taken to be more precise
MOST_TERMS = 12


class Term(NamedTuple):
    """A ramp from one record to a later one. A step takes one interval."""

    start: int  # the last record at the old level
    end: int

    @property
    def is_step(self) -> bool:
        return self.end == self.start + 1

    def column(self, time: np.ndarray) -> np.ndarray:
        return ((time - time[self.start]) / (time[self.end] - time[self.start])).clip(0, 1)


class Shift(NamedTuple):
    """A change of the logarithm, with its standard deviation."""

    first: int
    size: float
    sd: float
    gradual: bool
    confirmed: bool  # by records whose conditions had been seen before it


@dataclass(frozen=True)
class TrendFit:
    shifts: list[Shift]
    level: np.ndarray  # by record, in the usual conditions
    scatter: np.ndarray  # by record, the sd of its noise
    slopes: np.ndarray  # the coefficients of the covariates' columns
    covariance: np.ndarray  # theirs, from the records whose conditions had been seen before
    lag: float  # in hours; those columns are of the covariates lagged by it


def follow(values: np.ndarray, sds: np.ndarray, covariates: Covariates, among: int = 1) -> TrendFit:
    """From the logarithms of one of `among` quantities that are watched for changes.

    With `among` zero, it is only compensated.
    """
    sds, centre = sds.clip(FINEST), np.median(values)
    # What is hard to measure, as damping is, also varies more with the conditions.
    size = np.clip(np.median(sds) / 0.01, 1, 10)
    constant = np.ones((len(values), 1))
    data = Data(covariates.time, values - centre, *_variances(values, sds), size * constant, 0.0)
    lag = _thermal_lag(data, covariates, size)
    covariates = covariates.lagged[lag]
    columns = size * np.hstack([covariates.columns(covariates), constant])
    data = data._replace(columns=columns)
    for _ in range(2):
        mean = Regression(data, WANDERING).mean
        variances, scatter = _variances(compensated := data.values - columns @ mean, sds)
        trust = OWN_SD * float(np.mean((sds / scatter) ** 2))
        wander = np.maximum(scatter, _wander(compensated))
        data = data._replace(variances=variances, scatter=wander, trust=trust)

    shifts, process, count = [], WANDERING, columns.shape[1] - 1
    if among:
        search = _Search(data, np.log(max(ODDS * len(values), 1) * among))
        terms = search.terms()
        average = search.average(terms)
        shifts = search.shifts(terms, covariates)
        data, process, mean = average.data, average.likeliest, average.posterior[0]
    seen = data._replace(variances=np.where(covariates.unseen.any(axis=1), 1e6, data.variances))
    covariance = size**2 * Regression(seen, process).covariance[:count, :count]
    level = centre + data.columns[:, count:] @ mean[count:]
    return TrendFit(shifts, level, scatter, size * mean[:count], covariance, lag)


def _thermal_lag(data: Data, covariates: Covariates, size: float) -> float:
    """The one that fits best. Only the temperatures' terms differ, so the rest are fitted once."""
    if len(covariates.lagged) == 1:
        return 0.0
    others = [c.terms for c in covariates.conditions if c.kind != "temperature"]
    columns = np.hstack([size * np.hstack([*others, covariates.seasons]), data.columns])
    rest = Regression(data._replace(columns=columns), WANDERING)

    def deviance(lag: float) -> float:
        terms = [c.terms for c in covariates.lagged[lag].conditions if c.kind == "temperature"]
        return rest.deviance_with(size * np.hstack(terms))

    return min(covariates.lagged, key=deviance)


def lasting(count: int) -> int:
    """The records that make a level. Among hundreds, three odd ones in a row will happen."""
    return LASTING + (count > 33) + (count > 300)


def _variances(values: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each record's variance, in which a stray counts for little; and the scatter around it.

    That is the largest of its own sd, the whole series' scatter, and its neighbours', as in frost.
    Both come from the smaller differences between records, which a change does not disturb.
    """
    differences = abs(np.diff(values)) / np.sqrt(2)
    usual = differences[differences <= 3 * np.median(differences) / 0.6745]
    scatter = sds.clip(np.sqrt(np.mean(usual**2)))
    if len(values) > NEAR:
        near = ndimage.percentile_filter(differences, 75, NEAR, mode="mirror") / 1.15
        near = np.maximum(np.r_[near, near[-1]], np.r_[near[0], near])
        scatter = np.maximum(scatter, near / 1.3)  # by chance it is often that much too large
    # A running median keeps a level that lasts, and nothing shorter.
    half = min(lasting(len(values)) - 1, (len(values) - 1) // 2)
    windows = np.lib.stride_tricks.sliding_window_view(values, 2 * half + 1)
    level = np.pad(np.median(windows, axis=1), half, mode="edge")
    return scatter**2 * (1 + ((values - level) / (3 * scatter)) ** 4), scatter


def _wander(values: np.ndarray) -> np.ndarray:
    """By record, the steps of a random walk that moves as the series does over several records.

    A structure that lags its thermometer swings widely in frost, yet smoothly from hour to hour.
    """
    steps = np.zeros(len(values))
    for lag in (lag for lag in LAGS if len(values) > 8 * lag):
        differences = abs(values[lag:] - values[:-lag]) / np.sqrt(lag)
        near = ndimage.percentile_filter(differences, 80, 8 * lag + 1, mode="mirror") / 1.28
        near = ndimage.maximum_filter1d(np.pad(near, lag // 2, mode="edge"), 8 * lag + 1)
        steps = np.maximum(steps, near)
    return steps


class _Search:
    """Adds the likeliest term while there is one, then tests each against all the others."""

    def __init__(self, data: Data, threshold: float) -> None:
        self.data, self.threshold, self.count = data, threshold, len(data.values)
        self._fitted: dict[tuple[Term, ...], Average] = {}  # the last two, which take much room

    def with_terms(self, terms: list[Term]) -> Data:
        added = [CHANGE * term.column(self.data.time) for term in terms]
        return self.data._replace(columns=np.column_stack([self.data.columns, *added]))

    def average(self, terms: list[Term]) -> Average:
        average = self._fitted.pop(tuple(terms), None) or Average(self.with_terms(terms))
        self._fitted = dict([*self._fitted.items(), (tuple(terms), average)][-2:])
        return average

    def terms(self) -> list[Term]:
        terms: list[Term] = []
        if self.count < 2 * LASTING:
            return terms
        # At first the noise is taken as known, or two changes would pass for noise together.
        while len(terms) < MOST_TERMS and (new := self._best(terms, cautious=False)):
            terms.append(new)
        for term in terms[::-1]:
            terms.remove(term)
            if moved := self._best(terms, cautious=True):
                terms.append(moved)
        return sorted(terms)

    def _best(self, terms: list[Term], cautious: bool) -> Term | None:
        """The likeliest further term, if the odds are for one."""
        average = self.average(terms)
        factors = average.log_bayes_factors(average.steps, cautious)
        allowed = np.zeros(self.count, bool)
        allowed[LASTING : self.count - lasting(self.count) + 1] = True
        for term in terms:
            if term.is_step:
                allowed[max(term.end - LASTING + 1, 0) : term.end + LASTING] = False
        factors = np.where(allowed, factors, -np.inf)
        first = int(factors.argmax())
        step = logsumexp(factors) - np.log(self.count), Term(first - 1, first)

        last = self.count - 1
        knots = np.r_[np.linspace(0, last, 9), last - last / np.array([16, 32, 64])]
        odds, ramp = self._ramp(average, knots, cautious)
        best = max(step, (odds, ramp))
        if best[0] < self.threshold:
            return None
        for reach in () if best is step else (last / 8, last / 24):
            near = np.add.outer(ramp, np.linspace(-reach, reach, 7))
            _, ramp = self._ramp(average, near.ravel().clip(0, last), cautious)
        return step[1] if best is step else ramp

    def _ramp(self, average: Average, knots: np.ndarray, cautious: bool) -> tuple[float, Term]:
        """The log odds for a ramp between any two of these records, and the likeliest."""
        places, time = np.unique(knots.round().astype(int)), self.data.time
        pairs = [
            (a, b)
            for a, b in combinations(range(len(places)), 2)
            if places[b] - places[a] >= 4 * LASTING
        ]
        if not pairs:
            return -np.inf, Term(0, self.count - 1)
        starts, ends = np.transpose(pairs)
        each, spans = np.eye(len(places)), time[places[ends]] - time[places[starts]]
        mixes = (each[starts] - each[ends]) / spans[:, None]
        hinges = (time - time[places, None]).clip(0).T
        ramps = [one.ramps(hinges, mixes) for one in average.each]
        factors = average.log_bayes_factors(ramps, cautious)
        best = factors.argmax()
        term = Term(int(places[starts[best]]), int(places[ends[best]]))
        return float(logsumexp(factors) - np.log(len(pairs))), term

    def shifts(self, terms: list[Term], covariates: Covariates) -> list[Shift]:
        """Those that are surely large enough to matter. All ramps together are one."""
        count = self.data.columns.shape[1]
        mean, covariance = self.average(terms).posterior
        groups = [[term] for term in terms if term.is_step] + [[t for t in terms if not t.is_step]]
        shifts = []
        for group in filter(None, groups):
            rows = np.r_[np.zeros(count), [CHANGE * (term in group) for term in terms]]
            size, sd = float(rows @ mean), float(np.sqrt(rows @ covariance @ rows))
            gradual = not group[0].is_step
            least = SEASONAL if gradual and not covariates.knows_seasons else LEAST
            first = group[0].start + 1
            spell = not (gradual or covariates.has_temperature) and self._is_spell(first, size, sd)
            if abs(size) - 1.96 * sd > max(least, np.median(self.data.scatter)) and not spell:
                confirmed = self._holds(group, terms, covariates)
                shifts.append(Shift(first, size, sd, gradual, confirmed))
        return sorted(shifts)

    def _is_spell(self, first: int, size: float, sd: float) -> bool:
        """Whether a step could be the start or the end of a cold spell that nobody measured."""
        around = self.data.scatter[max(first - LASTING, 0) : first + LASTING].max()
        # Frost stiffens, by a different amount each day. Its first few days show that already.
        after = self.data.values[first : first + NEAR // 2].std(ddof=1)
        return abs(size) < SCATTERS * around or 0 < size < SCATTERS * after + 1.96 * sd

    def _holds(self, group: list[Term], terms: list[Term], covariates: Covariates) -> bool:
        """Whether a change still shows without the later records whose conditions were new."""
        first = (group[0].start + group[0].end) // 2 + 1
        inside = covariates.within(first)
        if inside.all():
            return True
        if inside[first:].sum() < lasting(self.count):
            return False
        others = [term for term in terms if term not in group]
        average = Average(self.with_terms(others).take(inside))
        hinges = np.column_stack([term.column(self.data.time) for term in group])[inside]
        ramps = [one.ramps(hinges, np.eye(len(group))) for one in average.each]
        return bool(average.log_bayes_factors(ramps, True).max() > self.threshold)
