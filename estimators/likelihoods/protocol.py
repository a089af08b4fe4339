"""What the optimiser, the posterior and the checks need to know of a likelihood."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.estimators.likelihoods.setup import Setup
from polyrate.estimators.likelihoods.unknowns import Unknowns


class Derivatives(NamedTuple):
    """Of the negative log-likelihood, in all n unknowns. Those that are not free get zeros."""

    gradient: np.ndarray  # (n,)
    information: np.ndarray  # (n, n): Fisher's, which stands in for the Hessian
    # The same without what only the spectrum of the model's own error tells. Intervals rest on it.
    reliable_information: np.ndarray
    # Where the likelihood is a sum over time: each sample's gradient, of shape (n, samples), and
    # the square roots of its information, of shape (2, n, samples).
    by_sample: tuple[np.ndarray, np.ndarray] | None = None


class Likelihood(Protocol):
    """One record's likelihood, at one value `x` of the unknowns."""

    @property
    def setup(self) -> Setup: ...

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def x(self) -> np.ndarray: ...

    @property
    def cost(self) -> float:
        """The negative log-likelihood, but for a constant."""

    def derivatives(self, free: np.ndarray) -> Derivatives:
        """In the unknowns that the flags `free` mark."""

    def at(self, x: np.ndarray) -> Self:
        """The same record's likelihood elsewhere."""

    def with_prior(self, learnt: Gaussian) -> Self:
        """The same, with this as what other records have shown."""

    def stepped(self, step: np.ndarray, damped: bool) -> Self | None:
        """After a step of the optimiser, with a cost that compares with this one's.

        `damped` says that the step is much shorter than Newton's. Gives None where the model
        cannot be evaluated.
        """

    def refreshed(self) -> Self:
        """The same, with any approximation that has gone stale made anew."""

    def with_best_levels(
        self, precision: np.ndarray, free: np.ndarray, tolerance: float, afresh: bool
    ) -> Self:
        """With `unknowns.levels` at their conditional maximum, given this precision of the prior.

        `tolerance` is a gain in log posterior that is not worth a step. They may be far from
        the maximum if `afresh`.
        """

    @property
    def output_errors(self) -> np.ndarray:
        """By sensor, the RMS of the model's error over that of the motion, without white noise."""

    @property
    def first_hertz(self) -> float | None:
        """The lowest natural frequency, if the model has modes."""

    def predicted(self) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced times, and what each sensor should read at them, as (sensors, times)."""

    @property
    def form_variances(self) -> np.ndarray:
        """For each parameter's unknown, the variance of an error that no fit could show."""
