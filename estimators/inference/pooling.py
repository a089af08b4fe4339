"""One posterior from several records, as a random-effects model.

Record r has the shared unknowns x + d_r, where d_r is normal with the covariance T. That scatter is
a sum of independent effects: one on all stiffnesses together, and one on each unknown but the
masses. Each effect's sd is averaged over its own posterior, as the prior's scales are. So records
that agree narrow the intervals as the root of their number, and records that do not widen them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from polyrate.estimators.covariance import solve
from polyrate.estimators.inference.evidence import Evidence, blurred, marginal_terms
from polyrate.estimators.inference.hyperparameters import (
    SCALES,
    Linearised,
    group_scales,
    log_evidence,
)
from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.estimators.likelihoods.unknowns import STIFFNESS_COMMON, prior_precision

ALL_STIFFNESSES = "all stiffnesses"
ROUNDS = 6  # over all effects and scales in turn
CLEAR = 3.0  # the log Bayes factor, odds of 20 to 1, from which an effect is worth reporting


@dataclass(frozen=True)
class Pool:
    posterior: Gaussian  # of x, the mean over records
    scatter: np.ndarray  # T
    clear_effects: dict[str, float]  # the sd of each effect that the records clearly show
    scales: dict[str, float]  # of the prior's groups
    _terms: tuple[np.ndarray, np.ndarray]  # each record's information and scores, given T

    def prior_for(self, record: int) -> Gaussian:
        """What all other records say of this one's unknowns."""
        keys, mean, covariance = self.posterior
        information, scores = (stack[record] for stack in self._terms)
        precision = solve(covariance, np.eye(len(keys)))
        others = solve(precision - information, np.eye(len(keys)))
        return Gaussian(keys, mean + others @ (information @ mean - scores), others + self.scatter)


def pool(records: list[Evidence], scales: dict[str, float]) -> Pool:
    """The records' `Evidence` must be in the same unknowns, though each may lack some.

    `scales` are those of the prior's groups to start from.
    """
    unknowns = {key: x for record in records for key, x in record.unknowns.items()}
    keys, scales = list(unknowns), dict(scales)
    described = np.array(list(unknowns.values()), object).reshape(-1, 5).T
    (mean, sd), groups = described[:2].astype(float), described[2].astype(str)
    stiffness, common = described[3:].astype(bool)
    raw, raw_scores = map(np.array, zip(*(record.over(keys) for record in records), strict=True))
    raw_scores = raw_scores - raw @ mean  # from here on, all is an offset from the prior's mean
    precision_for = partial(prior_precision, sd, groups, common)

    effects = {ALL_STIFFNESSES: STIFFNESS_COMMON * stiffness} if stiffness.sum() > 1 else {}
    each = zip(keys, np.diag(sd), strict=True)
    effects |= {key: direction for key, direction in each if not key.startswith("mass/")}
    sizes, odds = dict.fromkeys(effects, 0.0), dict.fromkeys(effects, 0.0)
    terms, scatter = (raw, raw_scores), np.zeros((len(keys), len(keys)))
    for _ in range(ROUNDS):
        precision = precision_for(scales)
        for name, direction in effects.items():
            terms = blurred(*terms, direction, -(sizes[name] ** 2))
            sizes[name], odds[name] = _effect(*terms, precision, direction)
            terms = blurred(*terms, direction, sizes[name] ** 2)
        scatter = sum(
            (sizes[name] ** 2 * np.outer(d, d) for name, d in effects.items()), 0 * scatter
        )
        terms = marginal_terms(
            raw, raw_scores, scatter, sd
        )  # afresh, so that no rounding builds up
        model = Linearised(terms[0].sum(axis=0), terms[1].sum(axis=0), sd > 0, sd, groups)
        for group in sorted(set(groups.tolist()) - {""}):
            scales |= group_scales([group], scales, precision_for, model)

    information, scores = terms
    covariance = solve(precision_for(scales) + information.sum(axis=0), np.eye(len(keys)))
    posterior = Gaussian(keys, mean + covariance @ scores.sum(axis=0), covariance)
    clear = {name: sizes[name] * d.max() for name, d in effects.items() if odds[name] > CLEAR}
    return Pool(posterior, scatter, clear, scales, (information, scores + information @ mean))


def _effect(
    information: np.ndarray, scores: np.ndarray, precision: np.ndarray, direction: np.ndarray
) -> tuple[float, float]:
    """The size of one more random effect along `direction`, and its log Bayes factor against none.

    The mean over records is integrated out, as in restricted maximum likelihood.

    Args:
        information, scores: (records, n, n) and (records, n).
        precision: The prior's.
    """
    columns = information @ direction
    both = solve(precision + information.sum(axis=0), np.c_[columns.T, scores.sum(axis=0)])
    left = np.diag(columns @ direction) - columns @ both[:, :-1]
    strengths, axes = np.linalg.eigh(left)
    evidence = log_evidence(
        axes.T @ (scores @ direction - columns @ both[:, -1]), strengths, SCALES
    )
    size = np.exp(special.softmax(evidence) @ np.log(SCALES))
    return float(size), float(special.logsumexp(evidence) - np.log(len(SCALES)))
