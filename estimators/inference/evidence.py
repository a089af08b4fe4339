"""One record's likelihood of the shared unknowns, small enough to keep for thousands of records.

It is linearised at the record's fit, and the record's own unknowns, such as its noise and its
loads, are integrated out. Pooling and the test for a change both work on this.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from polyrate.estimators.covariance import solve, symmetric
from polyrate.estimators.inference.posterior import Posterior

FAINT = 1e-4  # of a typical prior's precision: it keeps a step finite where the data says nothing


class Shared(NamedTuple):
    """One shared unknown, and the study's prior on it."""

    mean: float
    sd: float  # typical, before its group's scale
    group: str
    is_stiffness: bool
    has_common_factor: bool


class Evidence(NamedTuple):
    """log p(record | x) = s'x - x'Jx / 2, but for a constant."""

    unknowns: dict[str, Shared]  # by key, in the order of x
    information: np.ndarray  # J
    scores: np.ndarray  # s

    def shifted(self, offset: np.ndarray) -> "Evidence":
        """The same in the unknowns x + offset."""
        return self._replace(scores=self.scores + self.information @ offset)

    def over(self, keys: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """J and s for these keys, which must include all of ours. The others get zeros."""
        places = np.array([keys.index(key) for key in self.unknowns], int)
        information, scores = np.zeros((len(keys), len(keys))), np.zeros(len(keys))
        information[np.ix_(places, places)], scores[places] = self.information, self.scores
        return information, scores


def evidence_of(posterior: Posterior) -> Evidence:
    unknowns, x = posterior.unknowns, posterior.x
    shared = posterior.free & (unknowns.keys != "")
    local = posterior.free & ~shared
    gradient, curvature, reliable = (
        part / posterior.tempering for part in posterior.likelihood.derivatives(posterior.free)[:3]
    )
    prior = posterior.precision * np.outer(local, local)
    gradient = gradient + prior @ (x - unknowns.mean)

    def marginal(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Schur complement on the shared unknowns, and the gradient that goes with it."""
        follows = solve(information + prior, information[:, shared], local)
        left = information[np.ix_(shared, shared)] - information[shared] @ follows
        return _positive(left, unknowns.sd[shared]), gradient[shared] - gradient @ follows

    # The maximum lies where the whole curvature says, but only the reliable part says how surely.
    (hessian, slope), (information, _) = marginal(curvature), marginal(reliable)
    maximum = x[shared] - solve(hessian + np.diag(FAINT / unknowns.sd[shared] ** 2), slope)

    flags = np.zeros((2, unknowns.size), bool)
    flags[:, unknowns["parameters"]] = (
        posterior.likelihood.setup.stiffness,
        unknowns.has_common_factor,
    )
    columns = (
        part[shared].tolist() for part in (unknowns.mean, unknowns.sd, unknowns.group, *flags)
    )
    described = dict(zip(unknowns.keys[shared].tolist(), map(Shared, *columns), strict=True))
    return Evidence(described, information, information @ maximum)


def _positive(information: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Without the slightly negative eigenvalues that rounding leaves in a difference."""
    strengths, axes = linalg.eigh(symmetric(information) * np.outer(sd, sd))
    root = axes * np.sqrt(strengths.clip(0)) / sd[:, None]
    return root @ root.T


def blurred(
    information: np.ndarray, scores: np.ndarray, direction: np.ndarray, variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """J and s once the record's own x may differ along `direction`, with this variance.

    A negative variance takes back what was added before. Several records may be stacked.
    """
    column = information @ direction
    gain = variance / (1 + variance * (column @ direction))[..., None] * column
    seen = (scores @ direction)[..., None]
    return information - gain[..., :, None] * column[..., None, :], scores - gain * seen


def marginal_terms(
    information: np.ndarray, scores: np.ndarray, covariance: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J and s once the record's own x may differ with this covariance T: (I + J T)^-1 times each.

    `sd` has the unknowns' typical sizes. Several records may be stacked.
    """
    sizes = np.outer(sd, sd)
    matrix = np.eye(len(sd)) + (information * sizes) @ (covariance / sizes)
    both = np.concatenate([information * sizes, (scores * sd)[..., None]], axis=-1)
    both = np.linalg.solve(matrix, both)
    return (both[..., :-1] + both[..., :-1].mT) / 2 / sizes, both[..., -1] / sd
