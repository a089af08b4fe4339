"""Model updating of a linear structure, from start to end. docs/method.md explains it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from polyrate.estimators.channels.clocks import opened
from polyrate.estimators.channels.corrections import ChannelCorrections
from polyrate.estimators.inference.fit import Fit, Known
from polyrate.estimators.inference.linear import changes, channels, starts
from polyrate.estimators.inference.linear.channels import LinearFit
from polyrate.estimators.inference.linear.reduction import refined
from polyrate.estimators.inference.linear.starts import LinearPosterior, begin, exact_cost, is_close
from polyrate.estimators.inference.optimiser import maximise
from polyrate.estimators.inference.posterior import PLAUSIBLE
from polyrate.estimators.likelihoods.unknowns import STEP
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra, WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.residuals import inputs_miss_the_motion
from polyrate.estimators.likelihoods.whittle.segments import spans
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LEVELS, LinearUnknowns
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.warm_start import WarmStart

MOST_CHANGES = 3  # sudden changes of stiffness in one record
MOST_MAXIMA = 6  # of the posterior, beside the highest
ROUNDS, TOLERANCE = 15, 0.5
MOVED = 0.04  # of a stiffness: it may move a lightly damped mode by its own bandwidth
# In log posterior for each sample: a draw that is so much worse than the best is given up at
# once, or after two rounds. Most are, which saves most of the time.
HOPELESS_AT_ONCE, HOPELESS_SOON = 1.0, 0.02


def infer(
    setup: LinearSetup,
    progress: Callable[[float], None] = lambda _: None,
    start: WarmStart | None = None,
) -> LinearFit:
    """The posterior's highest maximum, and those that are about as high.

    Args:
        progress: Is told the share of the work that is done.
        start: Another record's result. It spares the search, if this record fits as plainly.
    """
    warm = _from_warm_start(setup, start) if start else None
    rough, fit = (warm.posterior, warm) if warm else _searched(setup, progress)
    progress(0.7)
    posterior = _with_stiffness_steps(fit.posterior, rough)
    progress(0.9)
    return _finished(*_maxima(posterior), corrections=fit.corrections, searched=warm is None)


def infer_from(setup: LinearSetup, known: Known) -> LinearFit:
    """The maximum nearest to what other records have shown, which is also the prior. No search."""
    pairs = zip(setup.channels, known.corrections, strict=True)
    raw = replace(setup, learnt=known.prior).with_channels([opened(*pair) for pair in pairs])
    unknowns = LinearUnknowns(raw)
    setup = channels.with_corrections(raw, known.corrections)
    setup = refined(setup, unknowns.to_values(unknowns.mean[unknowns["parameters"]]))
    climb = partial(_climbed_from_prior, start=known.start)
    fit = Fit(climb(setup), ChannelCorrections(known.corrections))
    fit = channels.without_silent_sensors(channels.without_steady_tones(fit, climb), climb)
    fit = _with_refined_clocks(raw, fit)
    posterior = _with_stiffness_steps(fit.posterior, fit.posterior)
    return _finished(posterior, corrections=fit.corrections, searched=False)


def _climbed_from_prior(setup: LinearSetup, start: WarmStart) -> LinearPosterior:
    """From the prior's mean, and from the noise that another record had."""
    spectra = Spectra(setup, spans(setup))
    unknowns, place = spectra.unknowns, spectra.unknowns["parameters"]
    x = np.where(unknowns.learnt, unknowns.mean, unknowns.from_blocks(start.values))
    best = _climbed(begin(spectra, x, unknowns.sd > 0, start.scales))
    moved = np.any(abs(best.x - x)[place][setup.stiffness] > MOVED)
    if best.converged and is_close(best) and not moved:
        return best
    # The modes may have left the data's peaks. Heavily damped, they reach those from further away.
    window = starts.on_strongest_window(replace(setup, learnt=None))
    x[place] = np.where(setup.stiffness, starts.quick(window, x)["parameters"], x[place])
    return min(best, _climbed(begin(spectra, x, unknowns.sd > 0, start.scales)), key=exact_cost)


def warm_start(fit: Fit) -> WarmStart | None:
    """For other records of the study, if a search found one maximum that explains all."""
    if not isinstance(fit.likelihood, WhittleLikelihood):
        return None
    plain = fit.corrections.is_empty() and not (fit.secondary_modes or fit.likelihood.setup.changes)
    if not (fit.searched and plain and is_close(fit.posterior)):
        return None
    return fit.as_known().start


def _searched(
    setup: LinearSetup, progress: Callable[[float], None]
) -> tuple[LinearPosterior, LinearFit]:
    """A quick fit of the strongest window with the channels mended, and the full fit from there."""
    fit = channels.first_fit(setup)
    fit = channels.without_steady_tones(fit, _search_like(fit))
    progress(0.3)
    fit = channels.without_silent_sensors(channels.with_faults_undone(fit), starts.search)
    progress(0.5)
    rough = fit.posterior
    finer = refined(rough.likelihood.setup, np.exp(rough["parameters"]))
    fit = _with_refined_clocks(
        setup, replace(fit, posterior=_full(finer, rough.blocks, rough.scales))
    )
    best = fit.posterior
    # After a poor fit, a mode may lie broadly over a sharp peak and its neighbours.
    if not is_close(best) and (x := starts.sharpened(best.likelihood)) is not None:
        sharp = _climbed(begin(best.likelihood.spectra, x, best.free, best.scales))
        best = min(best, sharp, key=exact_cost)
    return rough, replace(fit, posterior=best)


def _search_like(fit: LinearFit) -> channels.Refit:
    return partial(starts.search, window=fit.likelihood.longest.segment.span)


def _from_warm_start(setup: LinearSetup, start: WarmStart) -> LinearFit | None:
    """The maximum near the start, unless a search might find a better one, or a fault."""
    logs = np.array(start.values["parameters"])
    try:
        posterior = _full(refined(setup, np.exp(logs)), start.values, start.scales)
    except np.linalg.LinAlgError:
        return None
    moved = np.any(abs(posterior["parameters"] - logs)[setup.stiffness] > STEP)
    if moved or not (posterior.converged and is_close(posterior)):
        return None
    fit = Fit(posterior, ChannelCorrections([Correction()] * len(setup.channels)))
    checked = channels.without_silent_sensors(fit, lambda _: posterior)
    checked = channels.without_steady_tones(checked, _search_like(fit))
    return fit if checked.corrections.is_empty() else None


def _climbed(start: LinearPosterior, rounds: int = ROUNDS) -> LinearPosterior:
    return maximise(start, rounds, TOLERANCE, learn=True)


def _full(
    setup: LinearSetup, blocks: Mapping[str, ArrayLike], scales: dict[str, float]
) -> LinearPosterior:
    """The maximum nearest to these values, with every unknown free, on the whole record."""
    spectra = Spectra(setup, spans(setup))
    unknowns = spectra.unknowns
    return _climbed(begin(spectra, unknowns.from_blocks(blocks), unknowns.sd > 0, scales))


def _with_refined_clocks(raw: LinearSetup, fit: LinearFit) -> LinearFit:
    if fit.corrections.swapped or not any(sensor.free_delay for sensor in raw.sensors if sensor):
        return fit
    posterior, unknowns = fit.posterior, fit.posterior.unknowns
    setup, each = channels.with_refined_clocks(raw, posterior, fit.corrections.each)
    x = posterior.x * ~unknowns.open_delays  # the new corrections hold what the fit had added
    return Fit(
        _full(setup, unknowns.blocks(x), posterior.scales), replace(fit.corrections, each=each)
    )


def _with_stiffness_steps(posterior: LinearPosterior, rough: LinearPosterior) -> LinearPosterior:
    """Adds sudden changes of stiffness that mend a poor fit, and tempers for the misfit left."""
    test = changes.stability(posterior)
    while len(posterior.likelihood.setup.changes) < MOST_CHANGES:
        if is_close(posterior) and test.evidence < changes.DECISIVE:
            break
        # A structure whose stiffness varies with its amplitude fits no better after one step.
        stepped = changes.with_step(posterior, rough, test)
        if stepped is None or not (starts.mends(stepped, posterior) or is_close(stepped)):
            break
        trial = _full(stepped.likelihood.setup, stepped.blocks, stepped.scales)
        after = changes.stability(trial)
        times = {step.time for step in changes.certain_steps(trial, after.tempering)}
        if len(times) < len(trial.likelihood.setup.changes):
            break
        posterior, rough, test = trial, stepped, after
    if test.tempering > 1:
        # The noise is held, or a weakened likelihood would let it swallow the response.
        free = posterior.free & ~posterior.unknowns.mask(LEVELS)
        posterior = _climbed(replace(posterior, tempering=test.tempering, free=free))
    if not posterior.converged:  # a group's scale and its members can chase each other
        posterior = maximise(posterior, ROUNDS, TOLERANCE)
    return posterior


def _maxima(posterior: LinearPosterior) -> list[LinearPosterior]:
    """The posterior's highest maximum, then those that are about as high and clearly elsewhere."""
    likelihood, modes = posterior.likelihood, [posterior]

    def is_new(x: np.ndarray) -> bool:
        return all(mode.is_distinct(x, likelihood.setup.stiffness) for mode in modes)

    samples = sum(part.segment.present.sum() for part in likelihood.parts) / posterior.tempering
    for x in starts.isospectral(posterior)[: 2 * MOST_MAXIMA]:
        if len(modes) > MOST_MAXIMA or not is_new(x):
            continue
        # The frequencies are the same, so the bands of frequency are too.
        other = replace(posterior, likelihood=likelihood.spectra.at(x, likelihood))
        if other.cost < posterior.cost + HOPELESS_AT_ONCE * samples + 100:
            other = maximise(other, 2, TOLERANCE)
            if other.cost < posterior.cost + HOPELESS_SOON * samples + 10 * PLAUSIBLE:
                other = maximise(other, ROUNDS, TOLERANCE) if other.remaining.any() else other
                modes += [other] * is_new(other.x)
    costs = np.array([exact_cost(mode) for mode in modes] if len(modes) > 1 else [0.0])
    return [modes[k] for k in np.argsort(costs) if costs[k] < costs.min() + PLAUSIBLE]


def _finished(
    best: LinearPosterior,
    *secondary: LinearPosterior,
    corrections: ChannelCorrections,
    searched: bool,
) -> LinearFit:
    others = list(secondary)
    if inputs_miss_the_motion(best.likelihood.parts):
        # The model is then wrong, and its odds mean little. So the fit in which the inputs do
        # drive the structure counts, however low it is.
        x = starts.broadened(best.likelihood)
        others.append(
            _climbed(begin(best.likelihood.spectra, x, best.free, best.scales), 2 * ROUNDS)
        )
    return Fit(best, corrections, others, changes.certain_steps(best), searched)
