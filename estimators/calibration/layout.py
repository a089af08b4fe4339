"""A vector of unknowns in named parts, with a Gaussian prior that is partly hierarchical."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from polyrate.estimators.covariance import solve

STIFFNESS_COMMON = 0.5  # the sd of the logarithm of a factor on all stiffnesses
SCALES = np.logspace(-5, 0.7, 58)  # of a group's typical sd, all equally likely beforehand


class Layout:
    """`layout["mass"]` is the slice that holds the masses. An unknown with no sd is fixed.

    The sd of one that has a `group` is a typical one, which the data multiplies by a scale.
    """

    def __init__(self, shared: np.ndarray) -> None:
        """`shared` marks those of the first unknowns that have a common factor too."""
        self.slices: dict[str, slice] = {}
        self.mean, self.sd, self.group = np.zeros(0), np.zeros(0), np.zeros(0, str)
        self._shared = shared

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def sizes(self) -> dict[str, int]:
        return {name: place.stop - place.start for name, place in self.slices.items()}

    def _add(self, name: str, sd: ArrayLike, group: ArrayLike = "", mean: ArrayLike = 0.0) -> None:
        count = np.size(sd)
        self.slices[name] = slice(len(self.sd), len(self.sd) + count)
        self.sd = np.r_[self.sd, sd]
        self.mean = np.r_[self.mean, np.broadcast_to(mean, count)]
        self.group = np.concatenate([self.group, np.broadcast_to(np.array(group, str), count)])

    def __getitem__(self, name: str) -> slice:
        return self.slices[name]

    def gains(self, x: np.ndarray) -> np.ndarray:
        """Each channel's. No record shows an error that all share, so the errors average zero."""
        logs = x[..., self["gain"]]
        errs = (self.group[self["gain"]] != "") & (self.sd[self["gain"]] > 0)
        return np.exp(logs - errs * (logs @ errs)[..., None] / max(errs.sum(), 1))

    def mask(self, names: Iterable[str]) -> np.ndarray:
        """Those of these unknowns that are not fixed."""
        chosen = np.zeros(self.size, bool)
        for name in names:
            chosen[self[name]] = True
        return chosen & (self.sd > 0)

    def precision(self, scales: Mapping[str, float]) -> np.ndarray:
        """The prior's, with each group's sd multiplied by its scale."""
        sd = self.sd * [scales.get(group, 1.0) for group in self.group]
        precision = np.diag(np.where(sd > 0, sd, 1.0) ** -2.0)
        # Sherman and Morrison's formula, for the factor that the stiffnesses share.
        column = precision[:, np.flatnonzero(self._shared)].sum(axis=1)
        return precision - np.outer(column, column) / (STIFFNESS_COMMON**-2 + column.sum())

    def likeliest_scale(
        self,
        group: str,
        x: np.ndarray,
        free: np.ndarray,
        gradient: np.ndarray,
        information: np.ndarray,
        precision: np.ndarray,
    ) -> float:
        """The geometric mean over the scale's posterior, with the model linearised at `x`.

        A mean changes smoothly with the data, where a test for each group would jump.
        """
        own, data = free & (self.group == group), information @ (x - self.mean) - gradient
        sd, others = self.sd[own], solve(information + precision, information[:, own], free & ~own)
        left = (information[np.ix_(own, own)] - information[own] @ others) * np.outer(sd, sd)
        strengths, directions = linalg.eigh(left)
        scores = directions.T @ (sd * (data[own] - data @ others))
        squares, strengths = SCALES[:, None] ** 2, strengths.clip(0)
        widths = 1 + squares * strengths
        evidence = np.sum(squares * scores**2 / widths - np.log(widths), axis=1) / 2
        # The linearised model holds only nearby, so a scale falls no faster than its members do.
        floor = np.max(abs(x - self.mean)[own] / sd) / 10
        return float(max(np.exp(special.softmax(evidence) @ np.log(SCALES)), floor))
