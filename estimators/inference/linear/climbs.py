"""Where the climbs of a linear structure's fit begin, and how their ends are compared."""

from dataclasses import replace

import numpy as np

from polyrate.estimators.inference.optimiser import start_at
from polyrate.estimators.inference.posterior import Posterior
from polyrate.estimators.likelihoods.whittle import modal
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra, WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.residuals import fits_to_the_noise
from polyrate.estimators.likelihoods.whittle.segments import strongest_window
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.signals.tones import peak_poles

LinearPosterior = Posterior[WhittleLikelihood]

SAMPLES = 3000  # in the window that starts are tried on
HEAVY = 0.08  # the damping ratio to start from: broad peaks overlap the data's from further away
SHARP = 0.01  # the damping ratio from which a mode is tried again on a sharp peak
ROUNDS = 15  # of one climb
ROUGHLY, CLOSELY = 15.0, 0.5  # in log posterior: the tolerances of a quick fit and of a full one
SAME_STIFFNESS, SAME_FREQUENCY = 0.08, 0.02  # as logarithms: quick fits so near are one maximum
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


def heavily_damped(spectra: Spectra, x: np.ndarray, damping: float = HEAVY) -> LinearPosterior:
    """The start of a quick fit, with no errors of the study but those that it leaves open."""
    setup, unknowns, x = spectra.setup, spectra.unknowns, x.copy()
    x[unknowns.mask(["damping", "frequency"])] = 0.0
    ratios = modal.modes(setup, unknowns, x[None], 0).ratios[0]
    x[unknowns["damping"]] = np.log(damping / ratios).clip(0)
    x[unknowns.levels] = unknowns.mean[unknowns.levels]
    x[unknowns["process"]], x[unknowns["noise"]] = np.log(0.3), np.log(0.03)
    left_open = unknowns.mask(["gain", "delay"]) & (unknowns.group == "")
    return begin(spectra, x, unknowns.mask(BASIC) | left_open)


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


def is_same(first: LinearPosterior, second: LinearPosterior) -> bool:
    """Whether two quick fits are at one maximum, as far as their stiffness and first modes show."""
    stiffness = abs(first["parameters"] - second["parameters"])[first.likelihood.setup.stiffness]
    hertz = abs(np.log(first.likelihood.hertz / second.likelihood.hertz))[:2]
    return bool(np.all(stiffness < SAME_STIFFNESS) and np.all(hertz < SAME_FREQUENCY))


def sharpened(likelihood: WhittleLikelihood) -> np.ndarray | None:
    """The unknowns with each broad mode on a sharp peak that it covers; None if nothing moves.

    A mode that covers no peak, and is too broad to be one at all, is narrowed where it lies.
    """
    ratios, place = likelihood.longest.poles.modes.ratios[0], likelihood.unknowns["damping"]
    x = on_peaks(likelihood, ratios.clip(HEAVY, 2 * HEAVY) * (ratios > 4 * SHARP), least=SHARP)
    shapeless = (ratios > 2 * HEAVY) & (x[place] == likelihood.x[place])
    x[place][shapeless] += np.log(HEAVY / 2 / ratios[shapeless])
    return None if np.array_equal(x, likelihood.x) else x


def broadened(likelihood: WhittleLikelihood) -> np.ndarray:
    """The unknowns with every mode heavily damped, and with no process noise."""
    unknowns, x = likelihood.unknowns, likelihood.x.copy()
    x[unknowns["damping"]] += np.log(HEAVY / likelihood.longest.poles.modes.ratios[0]).clip(0)
    x[unknowns["process"]] = unknowns.mean[unknowns["process"]]
    return x


def on_peaks(likelihood: WhittleLikelihood, reach: np.ndarray, least: float) -> np.ndarray:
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
