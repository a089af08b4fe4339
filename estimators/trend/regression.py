"""Bayesian regression whose errors are white noise plus an AR(1) process, and its evidence for
one more term: a step at any record, or a ramp between any two of some records.

The AR(1) part is the weather that nobody measured. Its precision is tridiagonal, so all of this
takes time in proportion to the number of records.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import logsumexp, softmax

CHANGE = 0.15  # the prior sd of a change in the logarithm
# The AR(1) processes that are averaged over: the correlation time in records, and the variance that
# each record adds, over the white noise's. The first is none, and is as likely as all the others.
PROCESSES = [(3.0, 1e-6)] + [(tau, 4.0**-k) for tau in (3.0, 20.0, 150.0) for k in range(5)]
LOG_PRIOR = np.log(np.r_[0.5, np.full(len(PROCESSES) - 1, 0.5 / (len(PROCESSES) - 1))])
WANDERING = (150.0, 0.25)  # a process that follows any change


class Data(NamedTuple):
    time: np.ndarray  # in usual intervals
    values: np.ndarray
    variances: np.ndarray  # of the white noise
    scatter: np.ndarray  # the sd of the noise around each record, which the AR(1) process follows
    columns: np.ndarray  # (records, terms); each coefficient has a standard normal prior
    trust: float  # the records that the variances are worth, beside these

    def take(self, rows: np.ndarray) -> "Data":
        time, values, variances, scatter, columns = (part[rows] for part in self[:5])
        return Data(time, values, variances, scatter, columns, self.trust)

    def joined(self) -> np.ndarray:
        """The columns and then the values, laid out for LAPACK."""
        return np.asfortranarray(np.column_stack([self.columns, self.values]))


class Regression:
    """Given one AR(1) process."""

    def __init__(
        self, data: Data, process: tuple[float, float], joined: np.ndarray | None = None
    ) -> None:
        """`joined` is data.joined(), where several regressions share it."""
        self.weights = 1 / data.variances
        tau, share = process
        stationary = share * data.scatter**2 / -np.expm1(-2 / tau)
        phi = np.exp(-np.diff(data.time) / tau)
        added = stationary * np.r_[1, 1 - phi**2]
        # By Woodbury's identity the errors' precision is W - W M^-1 W, where M is this matrix.
        self._diagonal = 1 / added + np.r_[phi**2 / added[1:], 0] + self.weights
        self._beside = -phi / added[1:]
        self._factor = lapack.dpttrf(self._diagonal, self._beside)[:2]

        both = data.joined() if joined is None else joined
        self._weighted = self._weigh(both)
        gram = both.T @ self._weighted
        precision = gram[:-1, :-1] + np.eye(len(gram) - 1)
        self.covariance = np.linalg.inv(precision)
        self.mean = self.covariance @ gram[:-1, -1]
        self.squares = float(gram[-1, -1] - self.mean @ gram[:-1, -1])
        self.log_det = np.log(self._factor[0] * added).sum() + np.linalg.slogdet(precision)[1]

    def deviance_with(self, columns: np.ndarray) -> float:
        """Minus twice the log evidence with these further columns, but for a constant."""
        scores, information = self._added(columns)
        precision = information + np.eye(len(scores))
        return np.linalg.slogdet(precision)[1] - scores @ np.linalg.solve(precision, scores)

    def _weigh(self, columns: np.ndarray) -> np.ndarray:
        """Times the errors' precision."""
        weights = self.weights[:, None]
        found = lapack.dpttrs(*self._factor, weights * columns, overwrite_b=True)[0]
        return np.multiply(np.subtract(columns, found, out=found), weights, out=found)

    def _given_the_rest(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From new columns' products with the old ones and the values: their scores, and the old
        ones' coefficients in them."""
        old = products[:, :-1]
        return products[:, -1] - old @ self.mean, (self.covariance @ old.T).T

    def _added(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New columns' scores, and their information matrix."""
        products = columns.T @ self._weighted
        scores, shared = self._given_the_rest(products)
        return scores, columns.T @ self._weigh(columns) - shared @ products[:, :-1].T

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The score and the information of a step at each record."""
        w, forward = self.weights, self._factor[0]
        backward = lapack.dpttrf(self._diagonal[::-1], self._beside[::-1])[0][::-1]
        inverse = 1 / (forward + backward - self._diagonal)  # the diagonal of M^-1
        # Along a row of M^-1, each entry is the last times a ratio, so its sums are a recursion.
        ratios = -self._beside / backward[1:]
        bands = np.array([np.r_[0, -ratios], np.ones(len(w))])
        later = lapack.dtbtrs(bands, np.r_[ratios * w[1:], 0][:, None])[0][:, 0]
        own = np.cumsum((w - w * inverse * (w + 2 * later))[::-1])[::-1]
        products = np.cumsum(self._weighted[::-1], axis=0)  # from the last record back
        scores, shared = self._given_the_rest(products)
        return scores[::-1], own - np.einsum("ik,ik->i", shared, products[:, :-1])[::-1]

    def ramps(self, hinges: np.ndarray, mixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, of the columns hinges @ mixes.T."""
        scores, information = self._added(hinges)
        return mixes @ scores, np.einsum("ik,ik->i", mixes @ information, mixes)


class Average:
    """The regression over all the AR(1) processes."""

    def __init__(self, data: Data) -> None:
        self.data, joined = data, data.joined()
        self.each = [Regression(data, process, joined) for process in PROCESSES]
        self._squares = np.array([[one.squares] for one in self.each])
        self._prior = np.array([[-one.log_det / 2] for one in self.each]) + LOG_PRIOR[:, None]

    @cached_property
    def steps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [one.steps() for one in self.each]

    def _log_likelihood(self, squares: np.ndarray, cautious: bool) -> np.ndarray:
        """If `cautious`, the noise may be larger than was thought, by what fits best."""
        scale = self._scale(squares) if cautious else 1.0
        count, trust = len(self.data.values), self.data.trust
        return -((squares + trust) / scale + (count + trust) * np.log(scale)) / 2

    def _scale(self, squares: np.ndarray) -> np.ndarray:
        trust = self.data.trust
        return np.maximum((squares + trust) / (len(self.data.values) + trust), 1)

    def log_bayes_factors(
        self, terms: list[tuple[np.ndarray, np.ndarray]], cautious: bool
    ) -> np.ndarray:
        """Of adding each candidate, from its score and information under each process."""
        scores, information = np.array(terms).transpose(1, 0, 2)
        precision = information.clip(0) + CHANGE**-2
        with_it = self._log_likelihood(self._squares - scores**2 / precision, cautious)
        with_it += self._prior - np.log(precision * CHANGE**2) / 2
        without = self._prior + self._log_likelihood(self._squares, cautious)
        return logsumexp(with_it, axis=0) - logsumexp(without)

    @cached_property
    def _shares(self) -> np.ndarray:
        return softmax(self._prior + self._log_likelihood(self._squares, True))[:, 0]

    @property
    def likeliest(self) -> tuple[float, float]:
        return PROCESSES[self._shares.argmax()]

    @cached_property
    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' mean and covariance."""
        shares, scales = self._shares, self._scale(self._squares[:, 0])
        means = np.array([one.mean for one in self.each])
        offsets = means - shares @ means
        within = np.tensordot(shares * scales, [one.covariance for one in self.each], 1)
        return shares @ means, within + offsets.T * shares @ offsets
