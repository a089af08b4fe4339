"""Other stiffnesses that give a fit's frequencies. A second maximum most likely lies among them."""

import numpy as np

from polyrate.estimators.inference.linear.climbs import LinearPosterior
from polyrate.estimators.likelihoods.unknowns import STIFFNESS_COMMON, STIFFNESS_OWN
from polyrate.estimators.likelihoods.whittle import modal

DRAWS = 96  # of other stiffnesses, to look for those with the same frequencies
UNLIKELY = 25.0  # in log prior and misfit: such a draw is not worth a climb
SAME_DRAW = 0.02  # two draws whose logarithms all differ by less are one


def isospectral(posterior: LinearPosterior) -> list[np.ndarray]:
    """The unknowns with other stiffnesses that give the same frequencies.

    The frequencies are the data's own spectral peaks, and what a record pins down best. Random
    draws are moved onto them by Gauss-Newton steps. Those whose mode shapes are most alike at the
    sensors come first.
    """
    likelihood, unknowns = posterior.likelihood, posterior.likelihood.unknowns
    setup, part = likelihood.setup, likelihood.parts[-1]
    places, epoch = np.flatnonzero(setup.stiffness), part.segment.epoch
    if len(places) < 2:
        return []
    springs, count = setup.model.core.springs, len(setup.omega)
    owned = np.equal.outer(setup.model.estimated[places], springs.owners)
    target = part.poles.modes.omega[0, :count]
    # A mode counts as far as the data pins its frequency, and never to better than 0.1%.
    weights = 1 / np.hypot(likelihood.frequency_sd(posterior.covariance), 1e-3)
    rng = np.random.default_rng(0)
    x = np.tile(posterior.x, (max(DRAWS * 8 // max(count, 8), 8), 1))
    x[:, places] += 1.5 * STIFFNESS_OWN * rng.standard_normal((len(x), len(places)))
    for _ in range(25):
        x = x.clip(unknowns.lower, unknowns.upper)
        drawn = modal.modes(setup, unknowns, x, epoch)
        # A frequency's derivative in a stiffness is half of its share of the strain energy.
        energy = (springs.rows @ drawn.shapes[:, :, :count]) ** 2
        energy *= drawn.values[:, springs.owners, None]
        slopes = (owned @ energy / (2 * energy.sum(axis=1, keepdims=True)) * weights).mT
        misses = np.log(target / drawn.omega[:, :count]) * weights
        normal = slopes.mT @ slopes + np.eye(len(places)) / STIFFNESS_COMMON**2
        step = np.linalg.solve(normal, slopes.mT @ misses[..., None])[..., 0]
        x[:, places] += step * (0.3 / np.abs(step).max(axis=1, keepdims=True).clip(0.3))
        if np.quantile(np.abs(step).max(axis=1), 0.75) < SAME_DRAW / 10:
            break

    scale = np.sqrt([sensor.variance for sensor in setup.sensors if sensor])[:, None]
    ours, theirs = (
        modal.readings(setup, modes)[:, setup.used] / scale for modes in (part.poles.modes, drawn)
    )
    alike = abs(np.sum(ours.conj() * theirs, axis=1))
    alike /= np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1) + 1e-300
    offsets = (np.vstack([posterior.x, x]) - unknowns.mean)[:, places]
    priors = np.sum(offsets @ posterior.precision[np.ix_(places, places)] * offsets, axis=1) / 2
    costs = np.sum(misses**2, axis=1) / 2 + priors[1:] + 100 * np.sum(1 - alike, axis=1)
    kept = [posterior.x]
    for row in x[np.argsort(costs)][: np.sum(costs < priors[0] + UNLIKELY)]:
        if all(np.abs(row - other).max() > SAME_DRAW for other in kept):
            kept.append(row)
    return kept[1:]
