"""The posterior of all unknowns: its maximum by Fisher scoring, and its curvature there."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from polyrate.estimators.calibration import modal, sources
from polyrate.estimators.calibration.marquardt import Marquardt
from polyrate.estimators.calibration.segments import Span, cut
from polyrate.estimators.calibration.setup import Setup
from polyrate.estimators.calibration.unknowns import LEVELS, Unknowns
from polyrate.estimators.calibration.whittle import Bands, Terms, Whittle
from polyrate.estimators.covariance import solve

NUDGE = 1e-6  # of a prior sd, for finite differences


class Posterior:
    """Of a setup, given some stretches of its record."""

    def __init__(self, setup: Setup, stretches: list[Span]) -> None:
        self.setup, self.unknowns, self.stretches = setup, Unknowns(setup), stretches
        self.segments = cut(setup, stretches)
        self.references = sources.references(setup, self.unknowns)

    def at(
        self, x: np.ndarray, like: list[Whittle] | None = None, banded: bool = True
    ) -> list[Whittle]:
        """Each segment's likelihood. Costs compare only in the same bands: `like` lends them."""
        setup, unknowns, parts = self.setup, self.unknowns, []
        poles = {e: modal.poles(setup, unknowns, x[None], e) for e in self._epochs}
        for index, segment in enumerate(self.segments):
            own = poles[segment.epoch]
            bands = (
                like[index].bands
                if like
                else Bands(setup, unknowns, segment, own.poles[0] if banded else None)
            )
            parts.append(Whittle(setup, unknowns, self.references, segment, bands, x, own))
        return parts

    @property
    def _epochs(self) -> set[int]:
        return {segment.epoch for segment in self.segments}

    def terms(self, x: np.ndarray, parts: list[Whittle], free: np.ndarray) -> list[Terms]:
        """Each segment's, over the whole vector. What is not `free` gets zeros."""
        setup, unknowns = self.setup, self.unknowns
        chosen = np.flatnonzero(free[: unknowns.levels.start])
        steps = NUDGE * unknowns.sd[chosen].clip(max=0.1)
        steps = np.where(unknowns.mask(["delay"])[chosen], steps, NUDGE)
        rows = np.vstack([x, x + steps[:, None] * np.eye(len(x))[chosen]])
        bases = {part.segment.epoch: part.poles for part in parts}
        near = {e: modal.poles(setup, unknowns, rows, e, base) for e, base in bases.items()}
        places, found = np.r_[chosen, unknowns.levels.start : len(x)], []
        for part in parts:
            own = part.terms(rows, near[part.segment.epoch], steps, chosen)
            gradient, matrices = np.zeros(len(x)), np.zeros((2, len(x), len(x)))
            gradient[places], matrices[:, places[:, None], places] = own.gradient, own[2:]
            found.append(Terms(own.cost, gradient * free, *matrices * np.outer(free, free)))
        return found


@dataclass(frozen=True)
class Fit:
    posterior: Posterior
    x: np.ndarray
    parts: list[Whittle]
    free: np.ndarray
    scales: dict[str, float] = field(default_factory=dict)
    dispersion: float = 1.0  # the log-likelihood is divided by this
    information: np.ndarray | None = None  # the likelihood's, so divided
    trusted: np.ndarray | None = None  # the part of that which the intervals rest on
    remaining: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the next step

    @property
    def setup(self) -> Setup:
        return self.posterior.setup

    @property
    def unknowns(self) -> Unknowns:
        return self.posterior.unknowns

    def __getitem__(self, name: str) -> np.ndarray:
        return self.x[self.unknowns[name]]

    @property
    def main(self) -> Whittle:
        """The longest segment's likelihood."""
        return max(self.parts, key=lambda part: part.segment.duration)

    @cached_property
    def precision(self) -> np.ndarray:
        """The prior's. That of the spectral levels is divided as the likelihood is."""
        precision, levels = self.unknowns.precision(self.scales), self.unknowns.levels
        precision[levels, levels] /= self.dispersion
        return precision

    @property
    def cost(self) -> float:
        """Minus the log posterior, but for a constant."""
        offset = (self.x - self.unknowns.mean) * self.free
        return (
            sum(part.cost for part in self.parts) / self.dispersion
            + offset @ self.precision @ offset / 2
        )

    def covariance(self, dispersion: float = 1.0) -> np.ndarray:
        """By Laplace's approximation, with the likelihood's information divided once more."""
        assert self.trusted is not None
        return solve(self.trusted / dispersion + self.precision, np.eye(len(self.x)), self.free)

    def frequency_sd(self) -> np.ndarray:
        """Of the logarithm of each dynamic mode's frequency, at the end of the record."""
        setup, count = self.setup, self.unknowns.levels.start
        rows = np.vstack([self.x, self.x + NUDGE * np.eye(len(self.x))[:count]])
        omega = modal.modes(setup, self.unknowns, rows, len(setup.changes)).omega
        slopes = np.log(omega[1:] / omega[0])[:, : len(setup.omega)] / NUDGE
        return np.sqrt(
            np.sum(slopes * (self.covariance()[:count, :count] @ slopes), axis=0).clip(0)
        )


def start_at(
    posterior: Posterior, x: np.ndarray, free: np.ndarray, scales: dict[str, float] | None = None
) -> Fit:
    """A fit that has yet to move, but for its levels. Those and the `free` unknowns will."""
    unknowns = posterior.unknowns
    x = x.clip(unknowns.lower, unknowns.upper)
    free = free | unknowns.mask(LEVELS)
    fit = _with_levels(Fit(posterior, x, posterior.at(x), free, dict(scales or {})), rounds=8)
    for part in fit.parts:
        part.fit_start()
    return fit


def maximise(fit: Fit, rounds: int, tolerance: float, learn_scales: bool = False) -> Fit:
    """Fisher scoring with Levenberg-Marquardt damping, until a step gains under `tolerance`."""
    posterior, unknowns = fit.posterior, fit.unknowns
    sd = np.where(fit.free, unknowns.sd, 1.0)
    search = Marquardt(sd, reach=sd * np.where(unknowns.group == "", 1.0, 3.0))
    for _ in range(rounds):
        if not all(part.bands.suit(part.poles.poles[0]) for part in fit.parts):
            fit = replace(fit, parts=posterior.at(fit.x))
        terms = zip(*posterior.terms(fit.x, fit.parts, fit.free), strict=True)
        _, gradient, information, trusted = (
            np.sum(each, axis=0) / fit.dispersion for each in terms
        )
        fit = replace(fit, information=information, trusted=trusted)
        if learn_scales:
            fit = replace(fit, scales=_scales(fit, gradient))
        gradient += fit.precision @ ((fit.x - unknowns.mean) * fit.free)
        hessian, before = information + fit.precision, fit.cost
        free = fit.free & ~np.where(gradient > 0, fit.x <= unknowns.lower, fit.x >= unknowns.upper)
        newton = -solve(hessian, gradient, free)
        close = -gradient @ newton / 2 < tolerance
        for step in search.steps(hessian, gradient, free, 1 if close else 6):
            x = (fit.x + step).clip(unknowns.lower, unknowns.upper)
            trial = _with_levels(replace(fit, x=x, parts=posterior.at(x, fit.parts)), rounds=2)
            if trial.cost < before:
                fit = trial
                search.accept()
                break
        if close or before - fit.cost < tolerance / 4:
            return replace(fit, remaining=0 * newton)
    return replace(fit, remaining=step)


def _with_levels(fit: Fit, rounds: int) -> Fit:
    """With the spectral levels scored on their own, which costs little."""
    levels, x = fit.unknowns.levels, fit.x.copy()
    precision, mean, free = (
        fit.precision[levels, levels] * fit.dispersion,
        fit.unknowns.mean[levels],
        fit.free[levels],
    )
    best, trial, step = np.inf, x[levels], np.zeros(len(mean))
    for _ in range(rounds + 1):
        terms = [part.level_terms(trial) for part in fit.parts]
        cost, gradient, information = (sum(t[k] for t in terms) for k in range(3))
        cost += (trial - mean) @ precision @ (trial - mean) / 2
        if cost < best:
            x[levels], best, gradient = trial, cost, gradient + precision @ (trial - mean)
            step = -solve(information + precision, gradient, free)
            if -gradient @ step < 0.2:
                break
            step = step.clip(-2, 2)
        else:
            step /= 3
        trial = x[levels] + step
    if not np.array_equal(x, fit.x):
        for part in fit.parts:
            part.weigh(x[levels])
    return replace(fit, x=x)


def _scales(fit: Fit, gradient: np.ndarray) -> dict[str, float]:
    unknowns, information, scales = fit.unknowns, fit.information, dict(fit.scales)
    assert information is not None
    learnt = fit.free & (unknowns.group != "")
    learnt[unknowns.levels] &= fit.dispersion == 1
    for name in sorted(set(unknowns.group[learnt].tolist())):
        # The frequencies' errors are only what masses and gains of typical size cannot explain.
        # If the two groups vied, the answer would jump where one overtook the other.
        given = (
            scales | {"scale": max(scales.get("scale", 1), 1)} if name == "frequency" else scales
        )
        precision = replace(fit, scales=given).precision
        scales[name] = unknowns.likeliest_scale(
            name, fit.x, fit.free, gradient, information, precision
        )
    return scales
