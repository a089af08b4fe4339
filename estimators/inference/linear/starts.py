"""Starts for a linear structure, and the search for the highest maximum from several of them."""

from dataclasses import replace

import numpy as np

from polyrate.estimators.inference.optimiser import maximise, start_at
from polyrate.estimators.inference.posterior import Posterior
from polyrate.estimators.likelihoods.unknowns import STIFFNESS_COMMON, STIFFNESS_OWN
from polyrate.estimators.likelihoods.whittle import modal
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra, WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.residuals import fits_to_the_noise
from polyrate.estimators.likelihoods.whittle.segments import Span, strongest_window
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.signals.tones import peak_poles

LinearPosterior = Posterior[WhittleLikelihood]

SAMPLES = 3000  # in the window that starts are tried on
FACTORS = 2.0 ** np.array([-0.6, 0.6, -1.2, 1.2, -2, 2])  # on all stiffnesses at once
HEAVY = 0.08  # the damping ratio to start from: broad peaks overlap the data's from further away
SHARP = 0.01  # the damping ratio from which a mode is tried again on a sharp peak
LOST = 0.3  # an output error so large that even a start which looks worse is worth climbing from
DRAWS = 96  # of other stiffnesses, to look for those with the same frequencies
UNLIKELY = 25.0  # in log prior and misfit: such a draw is not worth a climb
SAME_DRAW = 0.02  # two draws whose logarithms all differ by less are one
ROUNDS, TOLERANCE = 15, 5.0
# The blocks that a quick fit frees. Errors of mass, gain and clock wait for the full one.
BASIC = ("parameters", "steps", "frequency", "damping", "notch", "hold", "coherence")


def begin(
    spectra: Spectra, x: np.ndarray, free: np.ndarray, scales: dict[str, float] | None = None
) -> LinearPosterior:
    """A posterior that has yet to move, at `x` or the nearest point within the bounds."""
    unknowns = spectra.unknowns
    return start_at(spectra.at(x.clip(unknowns.lower, unknowns.upper)), free, scales)


def on_strongest_window(setup: LinearSetup) -> Spectra:
    return Spectra(setup, [strongest_window(setup, SAMPLES)])


def quick(spectra: Spectra, x: np.ndarray, rounds: int = ROUNDS) -> LinearPosterior:
    """Roughly the nearest maximum, with no errors of the study but those that it leaves open."""
    return maximise(_heavily_damped(spectra, x), rounds, TOLERANCE)


def search(setup: LinearSetup, tries: int = 2, window: Span | None = None) -> LinearPosterior:
    """The best of several quick fits.

    They start from the study's values, then from so many `tries` of stiffer or softer ones, and
    then from other stiffnesses that have the frequencies found so far.
    """
    spectra = Spectra(setup, [window]) if window else on_strongest_window(setup)
    unknowns = spectra.unknowns
    first = _heavily_damped(spectra, unknowns.mean)
    cost, best = first.cost, _climbed(first)
    # An unknown load's spectrum can hide a wrong mode, so with one a close fit proves nothing.
    if (is_close(best) and setup.measured.all()) or not (tries and setup.stiffness.any()):
        return best
    shift = np.zeros(unknowns.size)
    shift[unknowns["parameters"]] = setup.stiffness
    starts = [_heavily_damped(spectra, unknowns.mean + np.log(f) * shift) for f in FACTORS]
    for start in sorted(starts, key=lambda start: start.cost)[:tries]:
        if start.cost < cost or (tries > 1 and best.likelihood.output_errors.max() > LOST):
            best = min(best, _climbed(start), key=exact_cost)
    for x in [] if is_close(best) else isospectral(best)[: tries - 1]:
        best = min(best, quick(spectra, x), key=exact_cost)
    return best


def is_close(posterior: LinearPosterior) -> bool:
    """Whether the fit leaves only noise."""
    return fits_to_the_noise(posterior.likelihood.parts)


def mends(trial: LinearPosterior, poor: LinearPosterior) -> bool:
    """Whether a change to the model or the channels explains a poor fit: it halves its error."""
    after, before = (np.linalg.norm(p.likelihood.output_errors) for p in (trial, poor))
    return bool(after < before / 2)


def exact_cost(posterior: LinearPosterior) -> float:
    """The cost without bands of frequency, so that it compares between fits."""
    exact = posterior.likelihood.spectra.at(posterior.x, banded=False)
    return replace(posterior, likelihood=exact).cost


def _heavily_damped(spectra: Spectra, x: np.ndarray) -> LinearPosterior:
    setup, unknowns, x = spectra.setup, spectra.unknowns, x.copy()
    x[unknowns.mask(["damping", "frequency"])] = 0.0
    ratios = modal.modes(setup, unknowns, x[None], 0).ratios[0]
    x[unknowns["damping"]] = np.log(HEAVY / ratios).clip(0)
    x[unknowns.levels] = unknowns.mean[unknowns.levels]
    x[unknowns["process"]], x[unknowns["noise"]] = np.log(0.3), np.log(0.03)
    left_open = unknowns.mask(["gain", "delay"]) & (unknowns.group == "")
    return begin(spectra, x, unknowns.mask(BASIC) | left_open)


def _climbed(start: LinearPosterior) -> LinearPosterior:
    """The nearest maximum, or that with its modes on the spectrum's sharp peaks if it is higher.

    A lightly damped mode in free decay has a maximum too narrow to be seen from afar.
    """
    best = maximise(start, ROUNDS, TOLERANCE)
    likelihood, unknowns = best.likelihood, best.unknowns
    if likelihood.setup.measured.any():
        return best
    x = _on_peaks(likelihood, np.full(len(likelihood.setup.omega), HEAVY), least=0.0)
    if np.array_equal(x, best.x):
        return best
    x[unknowns["process"]][x[unknowns["damping"]] != best["damping"]] = np.log(0.03)
    moved = begin(likelihood.spectra, x, best.free)
    return maximise(moved, ROUNDS, TOLERANCE) if exact_cost(moved) < exact_cost(best) else best


def sharpened(likelihood: WhittleLikelihood) -> np.ndarray | None:
    """The unknowns with each broad mode on a sharp peak that it covers; None if nothing moves.

    A mode that covers no peak, and is too broad to be one at all, is narrowed where it lies.
    """
    ratios, place = likelihood.longest.poles.modes.ratios[0], likelihood.unknowns["damping"]
    x = _on_peaks(likelihood, ratios.clip(HEAVY, 2 * HEAVY) * (ratios > 4 * SHARP), least=SHARP)
    shapeless = (ratios > 2 * HEAVY) & (x[place] == likelihood.x[place])
    x[place][shapeless] += np.log(HEAVY / 2 / ratios[shapeless])
    return None if np.array_equal(x, likelihood.x) else x


def broadened(likelihood: WhittleLikelihood) -> np.ndarray:
    """The unknowns with every mode heavily damped, and with no process noise."""
    unknowns, x = likelihood.unknowns, likelihood.x.copy()
    x[unknowns["damping"]] += np.log(HEAVY / likelihood.longest.poles.modes.ratios[0]).clip(0)
    x[unknowns["process"]] = unknowns.mean[unknowns["process"]]
    return x


def _on_peaks(likelihood: WhittleLikelihood, reach: np.ndarray, least: float) -> np.ndarray:
    """The unknowns with each mode on the first peak of the data that lies near it.

    `reach` is how near, for each mode, as a share of its frequency. It takes the peak's damping
    ratio too, but no less than `least`.
    """
    part, unknowns, x = likelihood.longest, likelihood.unknowns, likelihood.x.copy()
    poles = peak_poles(part.segment.hertz, part.segment.data * part.segment.present)
    modes = part.poles.modes
    for mode, (omega, ratio) in enumerate(zip(modes.omega[0], modes.ratios[0], strict=False)):
        for pole in poles[abs(np.log(abs(poles) / omega)) < reach[mode]][:1]:
            x[unknowns["frequency"]][mode] += np.log(abs(pole) / omega)
            x[unknowns["damping"]][mode] += np.log(max(-pole.real / abs(pole), least) / ratio)
    return x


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
