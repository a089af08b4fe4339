"""The likelihood of a record by the unscented filter's innovations, with the parameters held.

With each sample's innovation e, given all samples before it, and its standard deviation s, the cost
is the sum of e^2 / (2 s^2) + log s. Its derivatives are finite differences.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.estimators.likelihoods.innovations import residuals
from polyrate.estimators.likelihoods.innovations.filter import Filter, FilterFamily
from polyrate.estimators.likelihoods.innovations.setup import engine
from polyrate.estimators.likelihoods.protocol import Derivatives
from polyrate.estimators.track import Track
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.nonlinear import NonlinearModel

NUDGE = 1e-5  # of a prior sd, for finite differences
# No real element follows the law exactly, and no fit shows all that this does. So these shares are
# added in quadrature to the sd of a stiffness, a yield deformation and a hardening.
FORM = 0.001, 0.05, 0.15
# An error of a user's model may repeat in every cycle, and then no length of record averages it
# out. So this share of its output error is added likewise, to each of its parameters.
OWN_FORM = 1 / 3


class InnovationsLikelihood:
    """A `Likelihood` of these steps of the record. Raises Breakdown if the filter does."""

    def __init__(self, family: FilterFamily, steps: slice, x: np.ndarray) -> None:
        self.family, self.setup, self.unknowns = family, family.setup, family.unknowns
        self.steps, self.x = steps, x
        ukf = self.filter = Filter(family, x)
        white, sd = engine(ukf.model).whitened(ukf.settings, ukf.start, ukf.block(steps))
        sd, present = sd * ukf.gains[: sd.shape[1]], np.isfinite(sd)
        # In each channel's own scale, so that a gain cannot win by shrinking the data.
        self.errors, self.log_sd = white[present] * sd[present], np.log(sd[present])

    @property
    def white(self) -> np.ndarray:
        return self.errors * np.exp(-self.log_sd)

    @property
    def cost(self) -> float:
        return float(np.sum(self.white**2 / 2 + self.log_sd))

    def derivatives(self, free: np.ndarray) -> Derivatives:
        # Of e in units of s, and of root two times log s. Their squares sum to the information.
        slopes = np.zeros((2, len(self.x), len(self.errors)))

        def fill(i: int) -> None:
            size = NUDGE * min(self.unknowns.sd[i], 1.0)
            with suppress(Breakdown):
                near = self.at(self.x + size * (np.arange(len(self.x)) == i))
                slopes[0, i] = (near.errors - self.errors) / size * np.exp(-self.log_sd)
                slopes[1, i] = np.sqrt(2) * ((near.log_sd - self.log_sd) / size)

        in_parallel(fill, np.flatnonzero(free), self.setup.model)
        scores = slopes[0] * self.white + slopes[1] * (1 - self.white**2) / np.sqrt(2)
        information = np.sum(slopes @ slopes.mT, axis=0)
        return Derivatives(scores.sum(axis=1), information, information, (scores, slopes))

    def at(self, x: np.ndarray) -> "InnovationsLikelihood":
        return InnovationsLikelihood(self.family, self.steps, x)

    def with_prior(self, learnt: Gaussian) -> "InnovationsLikelihood":
        return InnovationsLikelihood(
            FilterFamily(replace(self.setup, learnt=learnt)), self.steps, self.x
        )

    def stepped(self, step: np.ndarray, damped: bool) -> "InnovationsLikelihood | None":
        # Fisher scoring suits a variance better than its logarithm, which it lowers by 1 at most.
        unknowns = self.unknowns
        step = np.where(unknowns.variances & (not damped), np.log1p(step.clip(-0.9)), step)
        try:
            return self.at((self.x + step).clip(unknowns.lower, unknowns.upper))
        except Breakdown:
            return None

    def refreshed(self) -> Self:
        return self

    def with_best_levels(
        self, precision: np.ndarray, free: np.ndarray, tolerance: float, afresh: bool
    ) -> Self:
        return self  # here a noise level is as dear to change as any other unknown

    @cached_property
    def smoothed(self) -> Track:
        return self.filter.over(self.filter.block(self.steps), smooth=True)

    @cached_property
    def output_errors(self) -> np.ndarray:
        return residuals.output_errors(self.filter, self.steps)

    @property
    def first_hertz(self) -> float | None:
        model = self.filter.model
        if not isinstance(model, HystereticModel):
            return None
        return float(model.linear.core.frequencies(model.start)[0])

    def predicted(self) -> tuple[np.ndarray, np.ndarray]:
        track, model = self.smoothed, self.filter.model
        time = np.arange(track.time[0], track.time[-1], model.interval)
        readings = engine(model).read(track.means).T[: len(model.sensors)]
        return time, np.array([np.interp(time, track.time, row) for row in readings])

    @property
    def form_variances(self) -> np.ndarray:
        model = self.setup.model
        shares = np.zeros(len(model.start))
        if isinstance(model, HystereticModel):
            for owners, share in zip(model.law.owners, FORM, strict=True):
                shares[owners] = share
            return shares[model.estimated] ** 2
        values = self.unknowns.to_values(self.x[self.unknowns["parameters"]])
        share = OWN_FORM * np.median(self.output_errors[self.setup.used]).clip(max=1)
        return (share * values / self.unknowns.slopes_at(values)) ** 2


def in_parallel(
    function: Callable[[Any], Any], items: Iterable[Any], model: NonlinearModel
) -> list[Any]:
    with ThreadPoolExecutor(engine(model).threads) as pool:
        return list(pool.map(function, items))
