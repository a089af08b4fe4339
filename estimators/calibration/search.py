"""Finding the posterior's highest maximum from many starts, and others that are about as high."""

from dataclasses import replace

import numpy as np

from polyrate.estimators.calibration import modal
from polyrate.estimators.calibration.layout import STIFFNESS_COMMON
from polyrate.estimators.calibration.posterior import Fit, Posterior, maximise, start_at
from polyrate.estimators.calibration.residuals import fits_to_the_noise, output_errors
from polyrate.estimators.calibration.segments import Span, liveliest
from polyrate.estimators.calibration.setup import Setup
from polyrate.estimators.calibration.unknowns import STIFFNESS_OWN
from polyrate.estimators.signals.tones import peak_poles

SAMPLES = 3000  # in the stretch that starts are tried on
FACTORS = 2.0 ** np.array([-0.6, 0.6, -1.2, 1.2, -2, 2])  # on all stiffnesses at once
HEAVY = 0.08  # the damping ratio to start from: broad peaks overlap the data's from further away
SHARP = 0.01  # the damping ratio from which a mode is tried again on a sharp peak
DRAWS = 96
ROUNDS, TOLERANCE = 15, 5.0
BASIC = ("parameters", "steps", "frequency", "damping", "notch", "hold", "coherence")


def quick(posterior: Posterior, x: np.ndarray, rounds: int = ROUNDS) -> Fit:
    """Roughly the nearest maximum, with no errors of the study but those that it leaves open."""
    return maximise(_damped(posterior, x), rounds, TOLERANCE)


def _damped(posterior: Posterior, x: np.ndarray) -> Fit:
    setup, unknowns, x = posterior.setup, posterior.unknowns, x.copy()
    x[unknowns.mask(["damping", "frequency"])] = 0.0
    ratios = modal.modes(setup, unknowns, x[None], 0).ratios[0]
    x[unknowns["damping"]] = np.log(HEAVY / ratios).clip(0)
    x[unknowns.levels] = unknowns.mean[unknowns.levels]
    x[unknowns["process"]], x[unknowns["noise"]] = np.log(0.3), np.log(0.03)
    stated = unknowns.mask(["gain", "delay"]) & (unknowns.group == "")
    return start_at(posterior, x, unknowns.mask(BASIC) | stated)


def search(setup: Setup, tries: int = 2, stretch: Span | None = None) -> Fit:
    """The best of quick fits from the study's start, from stiffer and softer ones, and from others
    with the frequencies found."""
    posterior = Posterior(setup, [stretch or liveliest(setup, SAMPLES)])
    unknowns = posterior.unknowns
    own = _damped(posterior, unknowns.mean)
    cost, best = own.cost, _climbed(own)
    # An unknown load's spectrum can hide a wrong mode, so with one a close fit proves nothing.
    if (fits_to_the_noise(best) and setup.measured.all()) or not (tries and setup.stiffness.any()):
        return best
    shift = np.zeros(unknowns.size)
    shift[unknowns["parameters"]] = setup.stiffness
    starts = [_damped(posterior, unknowns.mean + np.log(factor) * shift) for factor in FACTORS]
    for start in sorted(starts, key=lambda fit: fit.cost)[:tries]:
        if start.cost < cost or (tries > 1 and output_errors(best).max() > 0.3):
            best = min(best, _climbed(start), key=exact_cost)
    for x in [] if fits_to_the_noise(best) else isospectral(best)[: tries - 1]:
        best = min(best, quick(posterior, x), key=exact_cost)
    return best


def _climbed(start: Fit) -> Fit:
    """The nearest maximum, or that with its modes on the spectrum's sharp peaks if it is higher.

    A lightly damped mode in free decay has a maximum too narrow to be seen from afar.
    """
    fit = maximise(start, ROUNDS, TOLERANCE)
    if fit.setup.measured.any() or (x := on_peaks(fit)) is None:
        return fit
    x[fit.unknowns["process"]][x[fit.unknowns["damping"]] != fit["damping"]] = np.log(0.03)
    moved = start_at(fit.posterior, x, fit.free)
    return maximise(moved, ROUNDS, TOLERANCE) if exact_cost(moved) < exact_cost(fit) else fit


def on_peaks(fit: Fit) -> np.ndarray | None:
    """The unknowns with each mode on the sharp peak near it, if there is any."""
    x = _moved(fit, np.full(len(fit.setup.omega), HEAVY), least=0.0)
    return None if np.array_equal(x, fit.x) else x


def sharpened(fit: Fit) -> np.ndarray | None:
    """The unknowns with each broad mode on a sharp peak that it covers, if there is any.

    One that covers none, and is too broad to be a peak at all, is narrowed where it lies.
    """
    ratios = fit.main.poles.modes.ratios[0, : len(fit.setup.omega)]
    x = _moved(fit, ratios.clip(HEAVY, 2 * HEAVY) * (ratios > 4 * SHARP), least=SHARP)
    damping = x[fit.unknowns["damping"]]
    shapeless = (ratios > 2 * HEAVY) & (damping == fit["damping"])
    damping[shapeless] += np.log(HEAVY / 2 / ratios[shapeless])
    return None if np.array_equal(x, fit.x) else x


def broadened(fit: Fit) -> np.ndarray:
    """The unknowns with every mode heavily damped, and with no process noise."""
    unknowns, x = fit.unknowns, fit.x.copy()
    ratios = fit.main.poles.modes.ratios[0, : len(fit.setup.omega)]
    x[unknowns["damping"]] += np.log(HEAVY / ratios).clip(0)
    x[unknowns["process"]] = unknowns.mean[unknowns["process"]]
    return x


def _moved(fit: Fit, reach: np.ndarray, least: float) -> np.ndarray:
    """With each mode on the first peak within its `reach`, and damped at `least` so much."""
    part, unknowns, x = fit.main, fit.unknowns, fit.x.copy()
    poles = peak_poles(part.segment.hertz, part.segment.data * part.segment.present)
    modes = part.poles.modes
    for mode, (omega, ratio) in enumerate(zip(modes.omega[0], modes.ratios[0], strict=False)):
        for pole in poles[abs(np.log(abs(poles) / omega)) < reach[mode]][:1]:
            x[unknowns["frequency"]][mode] += np.log(abs(pole) / omega)
            x[unknowns["damping"]][mode] += np.log(max(-pole.real / abs(pole), least) / ratio)
    return x


def exact_cost(fit: Fit) -> float:
    """The cost without bands, so that it compares between fits."""
    parts = fit.posterior.at(fit.x, banded=False)
    return replace(fit, parts=parts).cost


def isospectral(fit: Fit) -> list[np.ndarray]:
    """Other stiffnesses with the same frequencies, the most alike at the sensors first.

    The frequencies are the data's own spectral peaks, and what a record pins down best.
    """
    setup, unknowns, part = fit.setup, fit.unknowns, fit.parts[-1]
    places, epoch = np.flatnonzero(setup.stiffness), part.segment.epoch
    if len(places) < 2:
        return []
    springs, count = setup.model.core.springs, len(setup.omega)
    owned = np.equal.outer(setup.model.estimated[places], springs.owners)
    target = part.poles.modes.omega[0, :count]
    # A mode counts as far as the data pins its frequency, and never to better than 0.1%.
    weights = 1 / np.hypot(fit.frequency_sd(), 1e-3)
    rng = np.random.default_rng(0)
    x = np.tile(fit.x, (max(DRAWS * 8 // max(count, 8), 8), 1))
    x[:, places] += 1.5 * STIFFNESS_OWN * rng.standard_normal((len(x), len(places)))
    for _ in range(25):
        x = x.clip(unknowns.lower, unknowns.upper)
        found = modal.modes(setup, unknowns, x, epoch)
        energy = (springs.rows @ found.shapes[:, :, :count]) ** 2
        energy *= found.values[:, springs.owners, None]
        slopes = (owned @ energy / (2 * energy.sum(axis=1, keepdims=True)) * weights).mT
        misses = np.log(target / found.omega[:, :count]) * weights
        normal = slopes.mT @ slopes + np.eye(len(places)) / STIFFNESS_COMMON**2
        step = np.linalg.solve(normal, slopes.mT @ misses[..., None])[..., 0]
        x[:, places] += step * (0.3 / np.abs(step).max(axis=1, keepdims=True).clip(0.3))

    ours, theirs = (modal.readings(setup, m)[:, setup.used] for m in (part.poles.modes, found))
    scale = np.sqrt([sensor.variance for sensor in setup.sensors if sensor])[:, None]
    ours, theirs = ours / scale, theirs / scale
    alike = abs(np.sum(ours.conj() * theirs, axis=1))
    alike /= np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1) + 1e-300
    offsets = (x - unknowns.mean)[:, places]
    prior = np.sum(offsets @ fit.precision[np.ix_(places, places)] * offsets, axis=1) / 2
    costs = np.sum(misses**2, axis=1) / 2 + prior + 100 * np.sum(1 - alike, axis=1)
    own = (fit.x - unknowns.mean)[places]
    limit = own @ fit.precision[np.ix_(places, places)] @ own / 2 + 25
    kept = [fit.x]
    for row in x[np.argsort(costs)][: np.sum(costs < limit)]:
        if all(np.abs(row - other).max() > 0.02 for other in kept):
            kept.append(row)
    return kept[1:]
