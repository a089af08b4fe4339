"""Whittle's likelihood of a whole record: the sum over its segments.

`segment_fit.py` has the equation, and `derivatives.py` its derivatives. `modal.py` turns the
unknowns into modes, and `response.py` simulates the response to the measured loads. The spectrum of
all that is random has its frequency response in `sources.py`, and its densities in `levels.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from polyrate.estimators.covariance import solve
from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.estimators.likelihoods.protocol import Derivatives
from polyrate.estimators.likelihoods.unknowns import FLOOR
from polyrate.estimators.likelihoods.whittle import modal, residuals
from polyrate.estimators.likelihoods.whittle.bands import Bands
from polyrate.estimators.likelihoods.whittle.derivatives import (
    derivatives,
    level_gradient,
    level_information,
)
from polyrate.estimators.likelihoods.whittle.levels import Layout
from polyrate.estimators.likelihoods.whittle.modal import NUDGE
from polyrate.estimators.likelihoods.whittle.segment_fit import SegmentFit
from polyrate.estimators.likelihoods.whittle.segments import Span, cut
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns


class Spectra:
    """The Fourier transforms of some stretches of a record, which no unknown changes."""

    def __init__(self, setup: LinearSetup, stretches: list[Span]) -> None:
        self.setup, self.unknowns, self.stretches = setup, LinearUnknowns(setup), stretches
        self.segments = cut(setup, stretches)
        self.layout = Layout(setup, self.unknowns)

    def at(
        self, x: np.ndarray, like: "WhittleLikelihood | None" = None, banded: bool = True
    ) -> "WhittleLikelihood":
        """The likelihood at `x`.

        It takes the spectrum as constant within bands of frequency, so two costs compare only in
        the same bands. `like` lends its own. Unless `banded`, the cost is exact, and slow.
        """
        setup, unknowns, parts = self.setup, self.unknowns, []
        epochs = {segment.epoch for segment in self.segments}
        by_epoch = {epoch: modal.poles(setup, unknowns, x[None], epoch) for epoch in epochs}
        for index, segment in enumerate(self.segments):
            poles = by_epoch[segment.epoch]
            if like:
                bands = like.parts[index].bands
            else:
                bands = Bands(self.layout, segment, poles.poles[0] if banded else None)
            parts.append(SegmentFit(setup, unknowns, bands, x, poles))
        return WhittleLikelihood(self, x, parts)


@dataclass(frozen=True)
class WhittleLikelihood:
    """A `Likelihood`, whose protocol explains the methods."""

    spectra: Spectra
    x: np.ndarray
    parts: list[SegmentFit]

    @property
    def setup(self) -> LinearSetup:
        return self.spectra.setup

    @property
    def unknowns(self) -> LinearUnknowns:
        return self.spectra.unknowns

    @property
    def longest(self) -> SegmentFit:
        return max(self.parts, key=lambda part: part.segment.duration)

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)

    def derivatives(self, free: np.ndarray) -> Derivatives:
        setup, unknowns, x = self.setup, self.unknowns, self.x
        chosen = np.flatnonzero(free[: unknowns.levels.start])
        bases = {part.segment.epoch: part.poles for part in self.parts}
        slopes = {e: modal.slopes(setup, unknowns, x, e, base, chosen) for e, base in bases.items()}
        by_part = (derivatives(part, slopes[part.segment.epoch]) for part in self.parts)
        places = np.r_[chosen, unknowns.levels.start : len(x)]
        gradient, matrices = np.zeros(len(x)), np.zeros((2, len(x), len(x)))
        for terms in by_part:
            gradient[places] += terms.gradient
            for matrix, added in zip(matrices, terms[1:3], strict=True):
                matrix[np.ix_(places, places)] += added
        matrices[:, ~free], matrices[:, :, ~free] = 0.0, 0.0
        return Derivatives(gradient * free, *matrices)

    def at(self, x: np.ndarray) -> "WhittleLikelihood":
        return self.spectra.at(x)

    def with_prior(self, learnt: Gaussian) -> "WhittleLikelihood":
        return Spectra(replace(self.setup, learnt=learnt), self.spectra.stretches).at(self.x)

    def stepped(self, step: np.ndarray, damped: bool) -> "WhittleLikelihood":
        return self.spectra.at((self.x + step).clip(self.unknowns.lower, self.unknowns.upper), self)

    def refreshed(self) -> "WhittleLikelihood":
        suited = all(part.bands.suit(part.poles.poles[0]) for part in self.parts)
        return self if suited else self.at(self.x)

    def with_best_levels(
        self, precision: np.ndarray, free: np.ndarray, tolerance: float, afresh: bool
    ) -> Self:
        """By Fisher scoring with the residuals held, which is cheap. It reuses `parts`."""
        levels, x = self.unknowns.levels, self.x.copy()
        mean, precision, free = self.unknowns.mean[levels], precision[levels, levels], free[levels]
        best, trial, step = np.inf, x[levels], np.zeros(len(mean))
        whitenings, information = [part.whitening for part in self.parts], None
        for left in reversed(range(9 if afresh else 3)):
            pairs = list(zip(self.parts, whitenings, strict=True))
            cost = sum(part.cost_with(whitening) for part, whitening in pairs)
            cost += (trial - mean) @ precision @ (trial - mean) / 2
            if cost < best:
                x[levels], best = trial, cost
                if not left:
                    break
                gradient = sum(level_gradient(*pair) for pair in pairs) + precision @ (trial - mean)
                if afresh or information is None:
                    information = sum(level_information(*pair) for pair in pairs) + precision
                step = -solve(information, gradient, free)
                if -gradient @ step / 2 < tolerance:
                    break
                step = step.clip(-2, 2)
            else:
                step /= 3
            trial = x[levels] + step
            whitenings = [part.whitening_at(trial) for part in self.parts if left]
        for part in self.parts:
            if not np.array_equal(x, self.x):
                part.weigh(x[levels])
                if afresh:
                    part.fit_start()
        return replace(self, x=x)

    @cached_property
    def output_errors(self) -> np.ndarray:
        return residuals.output_errors(self.parts)

    @property
    def hertz(self) -> np.ndarray:
        """The dynamic modes' natural frequencies, at the end of the record."""
        return self.parts[-1].poles.modes.omega[0, : len(self.setup.omega)] / (2 * np.pi)

    @property
    def first_hertz(self) -> float:
        return float(self.hertz.min())

    def predicted(self) -> tuple[np.ndarray, np.ndarray]:
        return residuals.predicted(self.longest)

    @property
    def form_variances(self) -> np.ndarray:
        """A mesh is an approximation. An error as small as the likelihood's floor shows nowhere.

        To that adds the first mode's `misfit_sd`, which is twice as large in a stiffness.
        """
        mesh = FLOOR * self.setup.model.reduced
        return self.setup.stiffness * (mesh + (2 * self.misfit_sd[0]) ** 2)

    @property
    def misfit_sd(self) -> np.ndarray:
        """Of the logarithm of each dynamic mode's frequency, what the model's own error may hide.

        A shift by e times the damping ratio changes a resonance by the share e. So a model that
        misses its sensors by e may be off by that, which is taken as two sds.
        """
        missed = np.median(self.output_errors[self.setup.used]).clip(max=1)
        return self.parts[-1].poles.modes.ratios[0] * missed / 2

    def modes(self, x: np.ndarray) -> modal.Modes:
        """At the end of the record, for each row of `x`."""
        return modal.modes(self.setup, self.unknowns, x, len(self.setup.changes))

    def frequency_sd(self, covariance: np.ndarray) -> np.ndarray:
        """Of the logarithm of each dynamic mode's frequency, from the unknowns' covariance."""
        count = self.unknowns.levels.start
        omega = self.modes(np.vstack([self.x, self.x + NUDGE * np.eye(len(self.x))[:count]])).omega
        slopes = np.log(omega[1:] / omega[0])[:, : len(self.setup.omega)] / NUDGE
        return np.sqrt(np.sum(slopes * (covariance[:count, :count] @ slopes), axis=0).clip(0))
