"""What the data says of the prior's scales (empirical Bayes), and of the tempering factor."""

from collections.abc import Callable, Mapping, Sequence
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


def group_scales(
    groups: Sequence[str],
    scales: Mapping[str, float],
    precision_for: Callable[[Mapping[str, float]], np.ndarray],
    model: Linearised,
) -> dict[str, float]:
    """Each of these groups' scale, with all other unknowns integrated out under these `scales`."""
    if "frequency" in groups:
        # Errors of frequency are only what masses and gains of typical size cannot explain.
        # If the two groups competed, the answer would jump where one overtook the other.
        scales = {**scales, "scale": max(scales.get("scale", 1), 1)}
    # A group's marginal posterior, less its own prior, is what the data says of it. Where one
    # group is asked for, its prior is made wide, so that the difference keeps its digits.
    scales = {**scales, **dict.fromkeys(groups[: len(groups) == 1], 1.0)}
    precision, asked = precision_for(scales), np.isin(model.groups, groups) & model.free
    right = np.c_[np.eye(len(asked))[:, asked], model.scores]
    solved = solve(model.information + precision, right, model.free)[asked]
    learnt = {}
    for group in groups:
        members = model.groups[asked] == group
        rows, sd = solved[members], model.sd[asked][members]
        inverse = np.linalg.inv(rows[:, :-1][:, members] / np.outer(sd, sd))
        prior = np.diag(np.diag(precision)[asked][members] * sd**2)
        learnt[group] = mean_scale(inverse @ (rows[:, -1] / sd), inverse - prior)
    return learnt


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
    every = sorted(set(unknowns.group[learnable].tolist()))
    # The spectra are many, and hardly bear on each other, so they are learnt all at once.
    spectra = [group for group in every if group in unknowns.group[unknowns.levels]]
    for groups in filter(None, [spectra, *([group] for group in every if group not in spectra)]):
        learnt = group_scales(
            groups, scales, lambda s: replace(posterior, scales={**s}).precision, model
        )
        for group, scale in learnt.items():
            # The linearised model holds only nearby, so a scale falls no faster than its members.
            members = posterior.free & (unknowns.group == group)
            scales[group] = max(
                scale, float(np.max(abs(offset[members]) / unknowns.sd[members])) / 10
            )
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
