"""The posterior by the filter's innovations: its maximum by Fisher scoring, and its curvature."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polyrate.estimators.calibration.changes import PIECES
from polyrate.estimators.calibration.marquardt import Marquardt
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.covariance import solve
from polyrate.estimators.nonlinear.passes import Filter, Problem
from polyrate.estimators.nonlinear.setup import engine
from polyrate.estimators.nonlinear.unknowns import Unknowns
from polyrate.estimators.track import Track

NUDGE = 1e-5  # of a prior sd, for finite differences


class Innovations(NamedTuple):
    """Of each sample in order of time, given all before it, and in its channel's own scale."""

    errors: np.ndarray
    log_sd: np.ndarray

    @property
    def white(self) -> np.ndarray:
        return self.errors * np.exp(-self.log_sd)


def innovations(problem: Problem, x: np.ndarray, steps: slice) -> Innovations:
    own = Filter(problem, x)
    white, sd = engine(own.model).whitened(own.settings, own.start, own.block(steps))
    sd, present = sd * own.gains[: sd.shape[1]], np.isfinite(sd)
    return Innovations(white[present] * sd[present], np.log(sd[present]))


@dataclass(frozen=True)
class Fit:
    problem: Problem
    steps: slice
    x: np.ndarray
    free: np.ndarray
    innovations: Innovations
    scales: dict[str, float] = field(default_factory=dict)
    dispersion: float = 1.0  # the log-likelihood is divided by this
    information: np.ndarray = field(default_factory=lambda: np.zeros(0))  # likewise
    remaining: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the next step

    @property
    def unknowns(self) -> Unknowns:
        return self.problem.unknowns

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.problem, self.x)

    @cached_property
    def precision(self) -> np.ndarray:
        return self.unknowns.precision(self.scales)

    @property
    def cost(self) -> float:
        """Minus the log posterior, but for a constant."""
        found, offset = self.innovations, (self.x - self.unknowns.mean) * self.free
        likelihood = np.sum(found.white**2 / 2 + found.log_sd) / self.dispersion
        return float(likelihood + offset @ self.precision @ offset / 2)

    @cached_property
    def covariance(self) -> np.ndarray:
        """By Laplace's approximation."""
        return solve(self.information + self.precision, np.eye(len(self.x)), self.free)

    @cached_property
    def smoothed(self) -> Track:
        return self.filter.over(self.filter.block(self.steps), smooth=True)

    def moved(self, x: np.ndarray) -> "Fit | None":
        """None if the filter breaks down there."""
        try:
            return replace(self, x=x, innovations=innovations(self.problem, x, self.steps))
        except Breakdown:
            return None


def start_at(problem: Problem, steps: slice, x: np.ndarray, free: np.ndarray) -> Fit:
    x = x.clip(problem.unknowns.lower, problem.unknowns.upper)
    return Fit(problem, steps, x, free, innovations(problem, x, steps))


def maximise(fit: Fit, rounds: int, tolerance: float, temper: bool = False) -> Fit:
    """Fisher scoring with Levenberg-Marquardt damping, until a step gains under `tolerance`.

    With `temper`, the dispersion and the groups' scales are learnt on the way.
    """
    unknowns, sd = fit.unknowns, np.where(fit.free, fit.unknowns.sd, 1.0)
    search = Marquardt(sd, reach=sd)
    for _ in range(rounds):
        slopes = _slopes(fit)
        white = fit.innovations.white
        scores = slopes[0] * white + slopes[1] * (1 - white**2) / np.sqrt(2)
        gradient, information = scores.sum(axis=1), np.sum(slopes @ slopes.mT, axis=0)
        if temper:
            fit = replace(fit, dispersion=_dispersion(fit, slopes, scores, information))
        gradient, information = gradient / fit.dispersion, information / fit.dispersion
        fit = replace(fit, information=information)
        for group in sorted(set(unknowns.group[fit.free].tolist()) - {""}) * temper:
            scale = unknowns.likeliest_scale(
                group, fit.x, fit.free, gradient, information, fit.precision
            )
            fit = replace(fit, scales=fit.scales | {group: scale})
        gradient += fit.precision @ ((fit.x - unknowns.mean) * fit.free)
        hessian, before = information + fit.precision, fit.cost
        free = fit.free & ~np.where(gradient > 0, fit.x <= unknowns.lower, fit.x >= unknowns.upper)
        newton = -solve(hessian, gradient, free)
        close = -gradient @ newton / 2 < tolerance
        for step in search.steps(hessian, gradient, free, 1 if close else 6):
            # Scoring holds for a variance, and would shrink its logarithm by one at the most.
            levels = unknowns.is_level & (search.damping < 1)
            x = fit.x + np.where(levels, np.log1p(step.clip(-0.9)), step)
            if (trial := fit.moved(x.clip(unknowns.lower, unknowns.upper))) and trial.cost < before:
                fit = trial
                search.accept()
                break
        if close or before - fit.cost < tolerance / 4:
            return replace(fit, remaining=0 * newton)
    return replace(fit, remaining=newton)


def _slopes(fit: Fit) -> np.ndarray:
    """(2, unknowns, samples): of the innovations in sds, and of root two times their log sd.

    The Fisher information is the sum of their squares.
    """
    base, places = fit.innovations, np.flatnonzero(fit.free)
    slopes = np.zeros((2, len(fit.x), len(base.errors)))

    def fill(i: int) -> None:
        size = NUDGE * min(fit.unknowns.sd[i], 1.0)
        if near := fit.moved(fit.x + size * (np.arange(len(fit.x)) == i)):
            errors, log_sd = np.subtract(near.innovations, base) / size
            slopes[:, i] = errors * np.exp(-base.log_sd), np.sqrt(2) * log_sd

    in_parallel(fill, places, fit.problem)
    return slopes


def in_parallel(
    function: Callable[[Any], Any], items: Iterable[Any], problem: Problem
) -> list[Any]:
    with ThreadPoolExecutor(engine(problem.setup.model).threads) as pool:
        return list(pool.map(function, items))


def _dispersion(fit: Fit, slopes: np.ndarray, scores: np.ndarray, information: np.ndarray) -> float:
    """How much more the parts of the record disagree on the parameters than they would by chance.

    Each parameter cuts the record into parts that tell it equally much.
    """
    own = fit.unknowns["parameters"]
    rows = solve(information + fit.dispersion * fit.precision, np.eye(len(fit.x)), fit.free)[own]
    ratios, weights = list[float](), list[float]()
    for i, row in enumerate(rows):
        shares = np.cumsum(np.sum((row @ slopes) ** 2, axis=0)) + 1e-300
        sums = np.interp(
            np.linspace(0, 1, PIECES + 1), shares / shares[-1], np.cumsum(row @ scores)
        )
        ratios.append(PIECES * np.var(np.diff(sums), ddof=1) / shares[-1])
        # One that the data hardly tells of has no say.
        weights.append(max(1 - fit.dispersion * row[i] / fit.unknowns.sd[i] ** 2, 0) ** 4 + 1e-9)
    return max(float(np.average(ratios, weights=weights)), 1.0) if ratios else 1.0
