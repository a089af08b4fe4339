"""What has changed since a calibration: Bayesian selection among the unknowns that could have.

With the record's `Evidence` linearised, the Bayes factor of a change in any one unknown has a
closed form. Changes are added while one is implausible to do without.
"""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.inference.evidence import Evidence, blurred, evidence_of, marginal_terms
from polyrate.estimators.inference.hyperparameters import log_evidence
from polyrate.estimators.inference.pooling import ALL_STIFFNESSES, CLEAR
from polyrate.estimators.inference.posterior import PLAUSIBLE, Posterior
from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.estimators.likelihoods.unknowns import STEP

MOST = 6  # changes that are named


class Change(NamedTuple):
    key: str  # of a shared unknown, or ALL_STIFFNESSES
    size: float  # in that unknown: a logarithm, or for a delay seconds
    sd: float
    others: list[str]  # parameters whose change would explain the record about as well

    @property
    def is_of_parameters(self) -> bool:
        return self.key == ALL_STIFFNESSES or self.key.startswith("parameters/")


def released(calibrated: Gaussian, changes: list[Change] | None = None) -> Gaussian:
    """The prior for a later record. Every parameter may have changed, and so may these unknowns.

    A record's parameters then rest on that record, so no change hides in a narrow prior.
    """
    sd = {key: STEP for key in calibrated.keys if key.startswith("parameters/")}
    sd |= {
        change.key: 2 * abs(change.size) for change in changes or () if not change.is_of_parameters
    }
    return calibrated.widened(np.diag([sd.get(key, 0.0) ** 2 for key in calibrated.keys]))


def changes_since(calibrated: Gaussian, posterior: Posterior) -> list[Change]:
    """Those that the record of this posterior shows, the clearest first.

    `calibrated` is what a sound record's unknowns should be, with their scatter between records.
    """
    evidence, setup = evidence_of(posterior), posterior.likelihood.setup
    vital = [f"parameters/{name}" for name in np.array(setup.model.parameters, str)[setup.vital]]
    sd = np.array([x.sd for x in evidence.unknowns.values()])
    mean, covariance = _if_unchanged(evidence, calibrated, vital, posterior.scales)
    scores = evidence.scores - evidence.information @ mean
    unchanged = marginal_terms(evidence.information, scores, covariance, sd)
    directions = _candidates(evidence, calibrated, vital)

    def given(chosen: list[str]) -> tuple[np.ndarray, np.ndarray]:
        terms = unchanged
        for key in chosen:
            terms = blurred(*terms, directions[key], 1.0)
        return terms

    def odds(chosen: list[str]) -> dict[str, float]:
        """The log odds of each further change. Damage is likelier than any other change."""
        information, scores = given(chosen)
        return {
            key: log_evidence(np.r_[scores @ d], np.r_[d @ information @ d], np.ones(1))[0]
            - CLEAR * (key not in [*vital, ALL_STIFFNESSES])
            for key, d in directions.items()
            if key not in chosen
        }

    def best(chosen: list[str]) -> list[str]:
        each = odds(chosen)
        return [key for key in sorted(each, key=each.__getitem__)[-1:] if each[key] > PLAUSIBLE]

    chosen: list[str] = []
    while len(chosen) < MOST and (key := best(chosen)):
        chosen += key
    for first in list(chosen):  # an early choice may have stood in for two later ones
        rest = [key for key in chosen if key != first]
        chosen = rest + best(rest)

    changes = []
    for name in chosen:
        rest, direction = [key for key in chosen if key != name], directions[name]
        (information, scores), each = given(rest), odds(rest)
        variance = 1 / (1 + direction @ information @ direction)
        others = [
            key for key in vital if key != name and each.get(key, -np.inf) > each[name] - CLEAR
        ]
        size = direction.max() * variance * (scores @ direction)
        changes.append(Change(name, float(size), float(direction.max() * variance**0.5), others))
    return sorted(changes, key=lambda change: -abs(change.size) / change.sd)


def _if_unchanged(
    evidence: Evidence, calibrated: Gaussian, vital: list[str], scales: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the record's unknowns, if nothing has changed.

    Damping varies with the weather and the amplitude, so it is left free. An unknown that the
    calibration lacks has the study's prior.
    """
    keys, unknowns = list(evidence.unknowns), evidence.unknowns.values()
    mean = np.array([x.mean for x in unknowns])
    covariance = np.diag([(x.sd * scales.get(x.group, 1.0)) ** 2 for x in unknowns])
    places = np.flatnonzero([key in calibrated.keys for key in keys])
    known = calibrated.marginal([keys[i] for i in places])
    mean[places], covariance[np.ix_(places, places)] = known.mean, known.covariance
    damping = [key.startswith(("parameters/", "damping/")) and key not in vital for key in keys]
    return mean, covariance + np.diag(STEP**2 * np.array(damping))


def _candidates(
    evidence: Evidence, calibrated: Gaussian, vital: list[str]
) -> dict[str, np.ndarray]:
    """For each change that is tested, the offset of the unknowns by one sd of its prior."""
    each = np.eye(len(evidence.unknowns))
    directions = {
        key: row * (x.sd if key.startswith("delay/") else STEP)
        for row, (key, x) in zip(each, evidence.unknowns.items(), strict=True)
        if key in calibrated.keys
        if key in vital or key.startswith(("mass/", "gain/", "delay/", "frequency/"))
    }
    stiffness = np.array([x.is_stiffness for x in evidence.unknowns.values()])
    return directions | ({ALL_STIFFNESSES: STEP * stiffness} if stiffness.sum() > 1 else {})
