"""A normal distribution over named unknowns: what one fit hands to another as its prior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Gaussian(NamedTuple):
    keys: list[str]  # as `Unknowns.keys` has them, such as "parameters/k_1" or "gain/camera"
    mean: np.ndarray  # (keys,)
    covariance: np.ndarray  # (keys, keys)

    def marginal(self, keys: Sequence[str]) -> "Gaussian":
        index = {key: i for i, key in enumerate(self.keys)}
        places = np.array([index[key] for key in keys], int)
        return Gaussian(list(keys), self.mean[places], self.covariance[np.ix_(places, places)])

    def widened(self, covariance: np.ndarray) -> "Gaussian":
        """The distribution of the sum of this and an independent error of zero mean."""
        return self._replace(covariance=self.covariance + covariance)
