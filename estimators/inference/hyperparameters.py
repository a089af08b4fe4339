"""What the data says of the prior's scales (empirical Bayes), and of the tempering factor."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from polyrate.estimators.covariance import solve
from polyrate.estimators.inference.posterior import Posterior
from polyrate.estimators.likelihoods.protocol import Derivatives

SCALES = np.logspace(-5, 0.7, 58)  # of a group's typical sd, all equally likely beforehand
PIECES = 8  # of a record, whose estimates are compared


class Linearised(NamedTuple):
    """The log-likelihood s'd - d'Jd / 2, in the unknowns' offsets d from their prior's mean."""

    information: np.ndarray  # J
    scores: np.ndarray  # s
    free: np.ndarray
    sd: np.ndarray  # typical
    groups: np.ndarray


def log_evidence(scores: np.ndarray, strengths: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """For each scale s, the log Bayes factor of effects with a prior sd of s against none.

    The effects are independent, with the scores a and the information b, each of shape (effects,).
    It is the sum of (s^2 a^2 / (1 + s^2 b) - log(1 + s^2 b)) / 2.
    """
    squares = scales[:, None] ** 2
    widths = 1 + squares * strengths.clip(0)
    return np.sum(squares * scores**2 / widths - np.log(widths), axis=1) / 2


def mean_scale(scores: np.ndarray, information: np.ndarray) -> float:
    """The geometric mean of a scale over its posterior, from its effects' scores and information.

    A mean changes smoothly with the data, where a test would jump.
    """
    strengths, directions = linalg.eigh(information)
    evidence = log_evidence(directions.T @ scores, strengths, SCALES)
    return float(np.exp(special.softmax(evidence) @ np.log(SCALES)))


def group_scale(
    group: str,
    scales: Mapping[str, float],
    precision_for: Callable[[Mapping[str, float]], np.ndarray],
    model: Linearised,
) -> float:
    """One group's scale, with all other unknowns integrated out under these `scales`."""
    if group == "frequency":
        # Errors of frequency are only what masses and gains of typical size cannot explain.
        # If the two groups competed, the answer would jump where one overtook the other.
        scales = {**scales, "scale": max(scales.get("scale", 1), 1)}
    information, scores, members = model.information, model.scores, model.groups == group
    members &= model.free
    hessian, sd = information + precision_for(scales), model.sd[members]
    others = solve(hessian, information[:, members], model.free & ~members)
    left = information[np.ix_(members, members)] - information[members] @ others
    return mean_scale(sd * (scores[members] - scores @ others), left * np.outer(sd, sd))


def learnt_scales(posterior: Posterior, gradient: np.ndarray) -> dict[str, float]:
    """Each group's scale in turn. One that other records have settled stays.

    `gradient` is that of the tempered negative log-likelihood.
    """
    unknowns, scales, information = posterior.unknowns, dict(posterior.scales), posterior.curvature
    learnable = posterior.free & (unknowns.group != "")
    learnable &= ~np.isin(unknowns.group, unknowns.group[unknowns.learnt])
    learnable[unknowns.levels] &= posterior.tempering == 1
    offset = posterior.x - unknowns.mean
    scores = information @ offset - gradient
    model = Linearised(information, scores, posterior.free, unknowns.sd, unknowns.group)
    for group in sorted(set(unknowns.group[learnable].tolist())):
        scale = group_scale(
            group, scales, lambda s: replace(posterior, scales={**s}).precision, model
        )
        # The linearised model holds only nearby, so a scale falls no faster than its members do.
        members = posterior.free & (unknowns.group == group)
        scales[group] = max(scale, float(np.max(abs(offset[members]) / unknowns.sd[members])) / 10)
    return scales


def tempering_factor(posterior: Posterior, derivatives: Derivatives) -> float:
    """How much more the pieces of a record disagree on the parameters than they would by chance.

    Each parameter cuts the record into pieces that hold equal information on it. The factor is the
    variance of their scores over that information, averaged over the parameters, and at least 1.
    """
    assert derivatives.by_sample
    (scores, slopes), unknowns = derivatives.by_sample, posterior.unknowns
    hessian = derivatives.information + posterior.tempering * posterior.precision
    rows = solve(hessian, np.eye(unknowns.size), posterior.free)[unknowns["parameters"]]
    ratios, weights = list[float](), list[float]()
    for i, row in enumerate(rows):
        shares = np.cumsum(np.sum((row @ slopes) ** 2, axis=0)) + 1e-300
        edges = np.linspace(0, 1, PIECES + 1)
        sums = np.interp(edges, shares / shares[-1], np.cumsum(row @ scores))
        ratios.append(PIECES * np.var(np.diff(sums), ddof=1) / shares[-1])
        # A parameter whose posterior is nearly its prior gets next to no weight.
        weights.append(max(1 - posterior.tempering * row[i] / unknowns.sd[i] ** 2, 0) ** 4 + 1e-9)
    return max(float(np.average(ratios, weights=weights)), 1.0) if ratios else 1.0
