"""What moves a parameter though the structure is sound, as the terms of a regression.

A parameter's logarithm is piecewise linear in each condition. The columns are scaled by their prior
standard deviations, so that a slope which the records do not show stays uncertain.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg import solve_banded

YEAR = 365.25  # days
# The prior sd of a slope, and of its change at a breakpoint: per 10 degrees, per factor e in
# amplitude, or per standard deviation of any other condition.
SLOPE, FROST = 0.03, 0.15
TEMPERATURES = np.array([-10.0, -4.0, 0.0, 3.0, 10.0, 20.0, 27.0, 34.0])  # breakpoints
# The prior sd of the yearly cycle, and of what is left of it once the temperature is known.
SEASON, SEASON_LEFT = 0.03, 0.003
THERMAL_LAGS = (2.0, 3.5, 6.0, 10.0, 17.0, 30.0, 50.0)  # hours
SEEN = 3  # records that must have reached a condition, once there are a dozen


@dataclass(frozen=True)
class Covariate:
    name: str
    kind: Literal["temperature", "amplitude", "other"]
    values: np.ndarray  # by record; an amplitude's logarithm

    @cached_property
    def usual(self) -> float:
        """The value that records are compensated to."""
        return float(np.median(self.values))

    def columns(self, x: np.ndarray) -> np.ndarray:
        """(len(x), terms), zero at the usual value. Each breakpoint acts away from there."""
        low, high = self.values.min(), self.values.max()
        points, unit = np.linspace(low, high, 5)[1:-1], 1.0
        if self.kind == "temperature":
            points, unit = TEMPERATURES[(low < TEMPERATURES) & (high > TEMPERATURES)], 10.0
        elif self.kind == "other":
            unit = float(self.values.std()) or 1.0
        frost = (points <= 0) & (self.kind == "temperature")
        sides = np.where(frost | (points < self.usual), -1.0, 1.0)

        def terms(at: np.ndarray) -> np.ndarray:
            beyond = (sides[:, None] * (at - points[:, None])).clip(0)
            return np.vstack([SLOPE * at, beyond * np.where(frost, FROST, SLOPE)[:, None]]).T / unit

        return terms(x) - terms(np.array([self.usual]))

    @cached_property
    def terms(self) -> np.ndarray:
        """The columns at its own values."""
        return self.columns(self.values)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """By record, how far what it and those before it show may be carried."""
        low, high = _lowest_seen(self.values), -_lowest_seen(-self.values)
        if self.kind == "temperature":  # frost is unlike anything above it
            return np.where(low < 0, low - 1, (low - 3).clip(0)), high + 3
        margin = np.log(2) if self.kind == "amplitude" else (high - low) / 4
        return low - margin, high + margin


def _lowest_seen(values: np.ndarray) -> np.ndarray:
    """By record, the lowest value so far; and once there are a dozen, the SEEN-th lowest."""
    lowest = ranked = np.minimum.accumulate(values)
    for _ in range(SEEN - 1):
        ranked = np.minimum.accumulate(np.maximum(values, np.r_[np.inf, ranked[:-1]]))
    return np.r_[lowest[:11], ranked[11:]]


@dataclass(frozen=True)
class Covariates:
    """Of a series of records, in order of time."""

    count: int
    conditions: tuple[Covariate, ...] = ()
    days: np.ndarray | None = None  # since 1970, if the records have dates

    def take(self, rows: np.ndarray) -> "Covariates":
        conditions = tuple(replace(c, values=c.values[rows]) for c in self.conditions)
        return Covariates(len(rows), conditions, None if self.days is None else self.days[rows])

    @cached_property
    def lagged(self) -> dict[float, "Covariates"]:
        """By each thermal lag, in hours, that records so close together could tell apart."""
        if self.days is None or not self.has_temperature:
            return {0.0: self}
        gap = 24 * np.median(np.diff(self.days))
        return {0.0: self} | {hours: self.lagged_by(hours) for hours in THERMAL_LAGS if hours > gap}

    def lagged_by(self, hours: float) -> "Covariates":
        """With the temperatures of a body that follows those measured, by this time constant."""
        if not hours or self.days is None:
            return self
        kept = np.r_[0, np.exp(-24 * np.diff(self.days) / hours)]
        recursion = np.array([np.ones(self.count), np.r_[-kept[1:], 0]])

        def own(c: Covariate) -> Covariate:
            return replace(c, values=solve_banded((1, 0), recursion, (1 - kept) * c.values))

        conditions = (own(c) if c.kind == "temperature" else c for c in self.conditions)
        return replace(self, conditions=tuple(conditions))

    @property
    def has_temperature(self) -> bool:
        return any(condition.kind == "temperature" for condition in self.conditions)

    @property
    def knows_seasons(self) -> bool:
        """Whether a slow change can be told from the seasons' swing."""
        return self.has_temperature or (self.days is not None and np.ptp(self.days) > 1.1 * YEAR)

    @cached_property
    def time(self) -> np.ndarray:
        """In usual intervals between records."""
        gaps = np.diff(self.days) if self.days is not None else np.ones(self.count - 1)
        usual = np.median(gaps[gaps > 0]) if np.any(gaps > 0) else 1.0
        return np.r_[0, np.cumsum((gaps / usual).clip(0.01))]

    @cached_property
    def seasons(self) -> np.ndarray:
        """The yearly cycle's columns."""
        if self.days is None:
            return np.zeros((self.count, 0))
        phases = 2 * np.pi * np.outer([1, 2], self.days / YEAR)
        cycles = np.vstack([np.cos(phases), np.sin(phases)]).T * [1, 0.5, 1, 0.5]
        return cycles * (SEASON_LEFT if self.has_temperature else SEASON)

    def columns(self, of: "Covariates") -> np.ndarray:
        """These records' terms at other records: a block for each condition, then the seasons."""
        pairs = zip(self.conditions, of.conditions, strict=True)
        blocks = [own.terms if own is other else own.columns(other.values) for own, other in pairs]
        return np.hstack([*blocks, of.seasons])

    def within(self, first: int) -> np.ndarray:
        """Whether each record's conditions lie within those of the `first` so many."""
        inside = np.ones(self.count, bool)
        for condition in self.conditions:
            low, high = (limit[first - 1] for limit in condition.limits)
            inside[first:] &= (low <= condition.values[first:]) & (condition.values[first:] <= high)
        return inside

    @cached_property
    def unseen(self) -> np.ndarray:
        """(records, conditions): whether it lies outside what the earlier records saw."""
        outside = np.zeros((self.count, len(self.conditions)), bool)
        for k, condition in enumerate(self.conditions):
            low, high = (limit[SEEN - 1 : -1] for limit in condition.limits)
            outside[SEEN:, k] = (condition.values[SEEN:] < low) | (condition.values[SEEN:] > high)
        return outside
