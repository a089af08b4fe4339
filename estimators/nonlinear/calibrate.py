"""The search for the posterior's highest maximum, and the calibration from there."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from polyrate.estimators.calibration.calibrate import PLAUSIBLE
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.nonlinear import yielding
from polyrate.estimators.nonlinear.passes import Problem
from polyrate.estimators.nonlinear.posterior import Fit, maximise, start_at
from polyrate.estimators.nonlinear.residuals import output_errors
from polyrate.estimators.nonlinear.setup import Setup
from polyrate.estimators.passes.problem import GATE
from polyrate.structures.hysteretic import HystereticModel

SHORT, LONG = 2500, 12_000  # steps: to try starts on, and at most in the calibration
ROUNDS = 12
STARTS = 4  # more, after a poor fit
# Output errors below which no other start could do much better. A Bouc-Wen law is never exact.
FINE, LAWFUL = 0.05, 0.25
# With this much noise the filter follows the data from any start, which widens the basin.
NOISY = {"noise": 0.01, "process": 0.01, "plastic": 0.03, "initial": 1.0}


@dataclass(frozen=True)
class Calibration:
    fit: Fit
    rivals: list[Fit]  # other maxima that are about as high

    @cached_property
    def output_errors(self) -> np.ndarray:
        return output_errors(self.fit)

    @cached_property
    def values(self) -> np.ndarray:
        return self.fit.unknowns.values(self.fit.x)

    def covariance(self, rivals: bool = True) -> np.ndarray:
        """Of the parameters' unknowns. Their 95% intervals reach every rival."""
        own = self.fit.unknowns["parameters"]
        variances = yielding.form_errors(self.fit.problem.setup.model) ** 2
        for rival in self.rivals * rivals:
            offsets = abs(self.fit.unknowns.values(rival.x) - self.values)
            variances = np.maximum(
                variances, (offsets / self.fit.unknowns.slopes(self.fit.x) / 1.96) ** 2
            )
        return self.fit.covariance[own, own] + np.diag(variances)


def starting(setup: Setup, start: np.ndarray | None = None) -> Fit:
    """A fit of the liveliest stretch that has yet to move, at these parameters or the study's."""
    problem = Problem(setup)
    x = _noisy(problem, problem.unknowns.mean)
    if start is not None:
        x[problem.unknowns["parameters"]] = problem.unknowns.from_values(start)
    free = (problem.unknowns.sd > 0) & (problem.unknowns.group == "")
    return start_at(problem, setup.liveliest(SHORT), x, free)


def quick(fit: Fit, x: np.ndarray | None = None, rounds: int = 20) -> Fit:
    """Roughly the maximum nearest to the fit or to `x`, with no errors of the study but those that
    it leaves open."""
    start = fit if x is None else start_at(fit.problem, fit.steps, x, fit.free)
    return maximise(start, rounds, tolerance=3.0)


def search(first: Fit, more: int = STARTS) -> list[Fit]:
    """That fit and, while they are poor, those from so many `more` starts. The best is first."""
    problem, fits = first.problem, [first]
    starts = islice(_other_starts(first, more), more)
    while not is_settled(fits[0]) and (x := next(starts, None)) is not None:
        with suppress(Breakdown):
            fits = sorted([*fits, quick(first, _noisy(problem, x))], key=_cost)
        # Starts that end together have most likely found the best there is.
        if len(fits) > 2 and fits[1].cost < fits[0].cost + PLAUSIBLE:
            break
    if isinstance(problem.setup.model, HystereticModel):
        # An element that hardly yielded has a maximum as a smooth law, and one as a sharp law.
        for x in yielding.sharpened(fits[0]):
            with suppress(Breakdown):
                fits = [min(fits[0], quick(first, x, rounds=8), key=_cost)]
    return fits


def is_settled(fit: Fit) -> bool:
    limit = LAWFUL if isinstance(fit.filter.model, HystereticModel) else FINE
    return bool(output_errors(fit).max() < limit)


def _cost(fit: Fit) -> float:
    return fit.cost


def _noisy(problem: Problem, x: np.ndarray) -> np.ndarray:
    x = x.copy()
    for name, level in NOISY.items():
        x[problem.unknowns[name]] = np.log(level)
    return x


def _other_starts(fit: Fit, count: int) -> Iterator[np.ndarray]:
    unknowns, own = fit.unknowns, fit.unknowns["parameters"]
    rest = unknowns.mean[own.stop :]
    if isinstance(fit.filter.model, HystereticModel):
        # An element that starts too strong never yields, so nothing would weaken it.
        yield yielding.weakened(fit, fit.x)
        yield unknowns.mean
    rng, ends = np.random.default_rng(0), np.linspace(-1.5, 1.5, count)
    for draw in np.transpose([rng.permutation(ends) for _ in range(own.stop)]):
        yield np.r_[unknowns.mean[own] + draw * unknowns.sd[own], rest]


def calibrate(found: list[Fit]) -> Calibration:
    """With every unknown free, on all of the record that is fitted."""
    first = found[0]
    problem = Problem(_revised(first), first.problem.work)
    steps, fits = problem.setup.liveliest(LONG), list[Fit]()
    for fit in found:
        if not fits or (fit.cost < first.cost + 10 * PLAUSIBLE and _is_new(fit.x, fits)):
            x = fit.x.copy()
            x[problem.unknowns["initial"]] *= steps.start == first.steps.start
            fits.append(maximise(start_at(problem, steps, x, fit.free), ROUNDS, 1.0, temper=True))
    best, *others = sorted(fits, key=lambda fit: replace(fit, dispersion=1.0).cost)
    fit = maximise(replace(best, free=problem.unknowns.sd > 0), ROUNDS, 1.0, temper=True)
    near = (
        o for o in others if replace(o, dispersion=best.dispersion).cost < best.cost + PLAUSIBLE
    )
    return Calibration(fit, [other for other in near if _is_new(other.x, [fit])])


def _is_new(x: np.ndarray, fits: list[Fit]) -> bool:
    own = fits[0].unknowns["parameters"]
    sds = (np.sqrt(np.diag(fit.covariance)[own]) for fit in fits)
    return all(np.any(abs(x - f.x)[own] > 3 * sd) for f, sd in zip(fits, sds, strict=True))


def _revised(fit: Fit) -> Setup:
    """With substeps that suit the fit, and without the spikes that its filter finds."""
    setup, own = fit.problem.setup, replace(fit.filter, gate=GATE)
    model = setup.model.holding(setup.model.start, setup.model.estimated)
    means = fit.smoothed.means
    model.longest = own.model.longest_at(means[:: 1 + len(means) // 50])
    steps = setup.liveliest(LONG)
    rows, sensors = np.nonzero(own.over(own.block(steps)).rejected)
    return replace(setup, model=model, spikes=(steps.start + rows, sensors))
