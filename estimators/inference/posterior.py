"""The posterior of one record's unknowns, near one of its modes, by Laplace's approximation."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from polyrate.estimators.covariance import solve
from polyrate.estimators.likelihoods.protocol import Likelihood
from polyrate.estimators.likelihoods.unknowns import Unknowns

L = TypeVar("L", bound=Likelihood)

PLAUSIBLE = 7.0  # in log posterior: a mode this near the best has odds of 1 in 1,000
DISTINCT = 3.0  # sds by which some parameter must differ for two modes to be two


@dataclass(frozen=True)
class Posterior(Generic[L]):
    """log p(x) = -cost(x) / tempering - (x - m)' P (x - m) / 2, with the prior's m and P.

    `posterior["mass"]` is one block of the unknowns.
    """

    likelihood: L  # at the point `x`
    free: np.ndarray  # flags the unknowns that may move
    scales: dict[str, float] = field(default_factory=dict)  # of the prior's groups
    # At least 1. It discounts a likelihood whose model the record shows to be too simple.
    tempering: float = 1.0
    # The likelihood's reliable information, over `tempering`, from the optimiser's last round.
    information: np.ndarray = field(default_factory=lambda: np.zeros(0))
    curvature: np.ndarray = field(default_factory=lambda: np.zeros(0))  # all of its information
    remaining: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the step still to go

    @property
    def unknowns(self) -> Unknowns:
        return self.likelihood.unknowns

    @property
    def x(self) -> np.ndarray:
        return self.likelihood.x

    def __getitem__(self, block: str) -> np.ndarray:
        return self.x[self.unknowns[block]]

    @property
    def blocks(self) -> dict[str, np.ndarray]:
        return self.unknowns.blocks(self.x)

    @cached_property
    def precision(self) -> np.ndarray:
        """The prior's. That of the spectral levels is tempered as the likelihood is."""
        precision, levels = self.unknowns.precision(self.scales), self.unknowns.levels
        precision[levels, levels] /= self.tempering
        return precision

    @property
    def cost(self) -> float:
        """The negative log posterior, but for a constant."""
        offset = (self.x - self.unknowns.mean) * self.free
        return float(self.likelihood.cost / self.tempering + offset @ self.precision @ offset / 2)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of all unknowns: the inverse of the information plus the prior's precision."""
        return solve(self.information + self.precision, np.eye(len(self.x)), self.free)

    def tempered_covariance(self, factor: float) -> np.ndarray:
        """What the covariance would be with the information divided by this factor."""
        return replace(self, information=self.information / factor).covariance

    def parameters(self, changes: int | None = None) -> np.ndarray:
        """In SI, after so many changes within the record; by default after all."""
        return self.unknowns.to_values(self.unknowns.final_parameters(changes) @ self.x)

    @property
    def converged(self) -> bool:
        """Whether the step still to go would move no vital parameter by its sd."""
        far = abs(self.remaining) > np.sqrt(np.diag(self.covariance))
        return not np.any(far[self.unknowns["parameters"]] & self.likelihood.setup.vital)

    def is_distinct(self, x: np.ndarray, among: np.ndarray) -> bool:
        """Whether `x` lies clearly elsewhere, in one of the parameters that `among` flags."""
        far = abs(x - self.x) > DISTINCT * np.sqrt(np.diag(self.covariance))
        return bool(np.any(far[self.unknowns["parameters"]] & among))
