"""Model updating of a linear structure, from start to end. docs/method.md explains it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from polyrate.estimators.channels.clocks import is_open, opened
from polyrate.estimators.channels.corrections import ChannelCorrections
from polyrate.estimators.covariance import solve
from polyrate.estimators.inference.fit import Fit, Known
from polyrate.estimators.inference.gross_errors import needs_large_errors
from polyrate.estimators.inference.linear import changes, channels, climbs, open_channels, starts
from polyrate.estimators.inference.linear.climbs import (
    CLOSELY,
    ROUGHLY,
    ROUNDS,
    LinearPosterior,
    begin,
    exact_cost,
    heavily_damped,
    is_close,
    on_strongest_window,
)
from polyrate.estimators.inference.linear.isospectral import isospectral
from polyrate.estimators.inference.linear.modal_start import by_identified_modes
from polyrate.estimators.inference.linear.reduction import refined
from polyrate.estimators.inference.linear.search import (
    BAND_ERROR,
    PATIENCE,
    LinearFit,
    Search,
    Start,
)
from polyrate.estimators.inference.posterior import PLAUSIBLE
from polyrate.estimators.inference.trace import Trace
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
MOVED = 0.02  # of a frequency: about the bandwidth of a lightly damped mode
HOPELESS = 1.0  # in log posterior for each sample: a start so much below the best is not climbed
SLIGHT = 1.5  # a tempering factor that widens the intervals, but hardly moves the maximum
SMALL = 1e-3  # a scale of the prior that leaves its errors next to nothing

# The generators of starts, in order. The first come again whenever the channels have been changed.
OF_STRUCTURE = (starts.first_starts, channels.signs_and_lags, starts.scaled, starts.sharp_peaks)
OTHERS = (
    channels.steady_tones,
    starts.same_frequencies,
    channels.gains_and_clocks,
    channels.swaps,
)


def infer(setup: LinearSetup, trace: Trace, start: WarmStart | None = None) -> LinearFit:
    """The posterior's highest maximum, and those that are about as high.

    `start` is another record's result. It spares the search, if this record fits as plainly.
    """
    warm = _from_warm_start(setup, start, trace) if start else None
    rough, fit = (warm.posterior, warm) if warm else _searched(setup, trace)
    posterior = _with_stiffness_steps(fit.posterior, rough, trace)
    return _finished(_maxima(posterior, trace), fit.corrections, trace, searched=warm is None)


def infer_from(setup: LinearSetup, known: Known, trace: Trace) -> LinearFit:
    """The maximum nearest to what other records have shown, which is also the prior. No search."""
    pairs = zip(setup.channels, known.corrections, strict=True)
    raw = replace(setup, learnt=known.prior).with_channels([opened(*pair) for pair in pairs])
    unknowns = LinearUnknowns(raw)
    setup = open_channels.with_corrections(raw, known.corrections)
    setup = refined(setup, unknowns.to_values(unknowns.mean[unknowns["parameters"]]))
    fit = Fit(_from_prior(setup, known.start, trace), ChannelCorrections(known.corrections))
    for changed in (channels.without_tones, channels.without_silent_sensors):
        if change := changed(fit):
            trial = (
                _from_prior(change.setup, known.start, trace) if change.refits else fit.posterior
            )
            fit = Fit(trial, change.corrections) if change.is_borne_out(trial) else fit
    fit = _with_refined_clocks(raw, fit, trace)
    posterior = _with_stiffness_steps(fit.posterior, fit.posterior, trace)
    return _finished([posterior], fit.corrections, trace, searched=False)


def _from_prior(setup: LinearSetup, start: WarmStart, trace: Trace) -> LinearPosterior:
    """From the prior's mean, and from the noise that another record had."""
    spectra = Spectra(setup, spans(setup))
    unknowns, place = spectra.unknowns, spectra.unknowns["parameters"]
    x = np.where(unknowns.learnt, unknowns.mean, unknowns.from_blocks(start.values))
    # The weather may have moved a lightly damped mode by more than its bandwidth.
    if spectra.segments and (on_peaks := by_identified_modes(spectra)) is not None:
        x[place] = on_peaks[place]
    first = begin(spectra, x, unknowns.sd > 0, start.scales)
    best = _climbed("the calibration", first, trace)
    moved = np.any(abs(np.log(best.likelihood.hertz / first.likelihood.hertz)) > MOVED)
    if best.converged and is_close(best) and not moved:
        return best
    # The modes may have left the data's peaks. Heavily damped, they reach those from further away.
    x[place] = unknowns.mean[place]
    first = heavily_damped(on_strongest_window(replace(setup, learnt=None)), x)
    quick = trace.climb("the calibration, heavily damped", first, ROUNDS, ROUGHLY)
    x[place] = np.where(setup.stiffness, quick["parameters"], x[place])
    return _better(
        best, "that fit, in full", begin(spectra, x, unknowns.sd > 0, start.scales), trace
    )


def warm_start(fit: Fit) -> WarmStart | None:
    """For other records of the study, if a search found one maximum that explains all."""
    if not isinstance(fit.likelihood, WhittleLikelihood):
        return None
    plain = fit.corrections.is_empty() and not (fit.secondary_modes or fit.likelihood.setup.changes)
    if not (fit.searched and plain and is_close(fit.posterior)):
        return None
    return fit.as_known().start


def _searched(setup: LinearSetup, trace: Trace) -> tuple[LinearPosterior, LinearFit]:
    """The best quick fit, and the full fit from there."""
    each, first = [Correction()] * len(setup.channels), []
    if any(is_open(channel) for channel in setup.channels if channel):
        each, blocks, _ = open_channels.matched(setup, trace)
        first = [partial(_matched_start, blocks)]
    spectra = on_strongest_window(open_channels.with_corrections(setup, each))
    search = Search(spectra, trace, partial(_in_full, setup, trace), ChannelCorrections(each))
    search.run(first).run(OF_STRUCTURE, OTHERS)
    best, corrections = search.best.posterior, search.best.corrections
    # Last, since an aliased sensor with a wrong gain looks like noise until that is undone.
    if change := channels.without_silent_sensors(search.best):
        corrections, label = (
            change.corrections,
            "that fit, without the sensors that hold only noise",
        )
        best = (
            _full(label, change.setup, best.blocks, best.scales, trace) if change.refits else best
        )
    best = _without_large_errors(best, trace)
    # After a poor fit, a mode may lie broadly over a sharp peak and its neighbours.
    if not is_close(best) and (x := climbs.sharpened(best.likelihood)) is not None:
        start = begin(best.likelihood.spectra, x, best.free, best.scales)
        best = _better(best, "that fit, with its broad modes sharpened", start, trace)
    return search.rough, Fit(best, corrections)


def _matched_start(blocks: dict[str, np.ndarray], search: Search) -> Iterator[Start]:
    x = search.spectra.unknowns.from_blocks(blocks)
    yield Start("that fit, with the open channels matched to it", heavily_damped(search.spectra, x))


def _in_full(raw: LinearSetup, trace: Trace, quick: LinearFit) -> LinearFit:
    rough = quick.posterior
    finer = refined(rough.likelihood.setup, np.exp(rough["parameters"]))
    posterior = _full("the best fit so far, in full", finer, rough.blocks, rough.scales, trace)
    return _with_refined_clocks(raw, replace(quick, posterior=posterior), trace)


def _without_large_errors(best: LinearPosterior, trace: Trace) -> LinearPosterior:
    """A fit that needs large errors of the study, tried again from the nearest start with none."""
    if not any(needs_large_errors(best, group) for group in ("frequency", "scale")):
        return best
    unknowns = best.unknowns
    errors = best.free & np.isin(unknowns.group, ("frequency", "scale"))
    # The other unknowns take over what they can, as the posterior's curvature has it.
    hessian = best.curvature + best.precision
    x = best.x * ~errors + solve(hessian, hessian[:, errors] @ best.x[errors], best.free & ~errors)
    x[unknowns.levels] = best.x[unknowns.levels]
    scales = best.scales | {"frequency": SMALL, "scale": SMALL}
    start = begin(best.likelihood.spectra, x, best.free & ~errors, scales)
    # Each error that the first fit has may gain it a little by chance.
    allowed = PLAUSIBLE + 2 * errors.sum()

    def give_up(posterior: LinearPosterior, gain: float) -> bool:
        return posterior.cost - best.cost - allowed > PATIENCE * gain + BAND_ERROR

    label = "that fit, without its errors of masses, gains and frequencies"
    plain = trace.climb(label, start, ROUNDS, CLOSELY, give_up=give_up)
    if (
        plain.cost > best.cost + allowed + BAND_ERROR
        or exact_cost(plain) > exact_cost(best) + allowed
    ):
        trace.judge("worse")
        return best
    return _climbed("that fit, in full", replace(plain, free=best.free), trace)


def _from_warm_start(setup: LinearSetup, start: WarmStart, trace: Trace) -> LinearFit | None:
    """The maximum near the start, unless a search might find a better one, or a fault."""
    logs, label = np.array(start.values["parameters"]), "another record's result"
    try:
        posterior = _full(label, refined(setup, np.exp(logs)), start.values, start.scales, trace)
    except np.linalg.LinAlgError:
        return None
    moved = np.any(abs(posterior["parameters"] - logs)[setup.stiffness] > STEP)
    fit = Fit(posterior, ChannelCorrections([Correction()] * len(setup.channels)))
    is_plain = posterior.converged and is_close(posterior) and not moved
    if is_plain and not channels.without_silent_sensors(fit):
        if not (change := channels.without_tones(fit)):
            return fit
        label = "that result, without the steady tones"
        if not change.is_borne_out(_full(label, change.setup, start.values, start.scales, trace)):
            trace.judge("worse")
            return fit
    trace.judge("worse")
    return None


def _climbed(label: str, start: LinearPosterior, trace: Trace) -> LinearPosterior:
    return trace.climb(label, start, 2 * ROUNDS, CLOSELY, learn=True)


def _better(
    best: LinearPosterior, label: str, start: LinearPosterior, trace: Trace
) -> LinearPosterior:
    """The higher of a full fit, and of the one from this start."""
    if exact_cost(other := _climbed(label, start, trace)) < exact_cost(best):
        return other
    trace.judge("worse")
    return best


def _full(
    label: str,
    setup: LinearSetup,
    blocks: Mapping[str, ArrayLike],
    scales: dict[str, float],
    trace: Trace,
) -> LinearPosterior:
    """The maximum nearest to these values, with every unknown free, on the whole record."""
    spectra = Spectra(setup, spans(setup))
    unknowns = spectra.unknowns
    return _climbed(
        label, begin(spectra, unknowns.from_blocks(blocks), unknowns.sd > 0, scales), trace
    )


def _with_refined_clocks(raw: LinearSetup, fit: LinearFit, trace: Trace) -> LinearFit:
    if fit.corrections.swapped or not any(sensor.free_delay for sensor in raw.sensors if sensor):
        return fit
    posterior, unknowns = fit.posterior, fit.posterior.unknowns
    setup, each = open_channels.with_refined_clocks(raw, posterior, fit.corrections.each)
    x = posterior.x * ~unknowns.open_delays  # the new corrections hold what the fit had added
    label = "that fit, with the open clocks matched again"
    posterior = _full(label, setup, unknowns.blocks(x), posterior.scales, trace)
    return Fit(posterior, replace(fit.corrections, each=each))


def _with_stiffness_steps(
    posterior: LinearPosterior, rough: LinearPosterior, trace: Trace
) -> LinearPosterior:
    """Adds sudden changes of stiffness that mend a poor fit, and tempers for the misfit left."""
    test = changes.stability(posterior)
    while (
        len(posterior.likelihood.setup.changes) < MOST_CHANGES and test.evidence > changes.DECISIVE
    ):
        # A structure whose stiffness varies with its amplitude fits no better after one step.
        first = len(trace.climbs)
        if stepped := changes.with_step(posterior, rough, test, trace):
            setup, label = stepped.likelihood.setup, "that fit, in full"
            trial = _full(label, setup, stepped.blocks, stepped.scales, trace)
            after = changes.stability(trial)
            times = {step.time for step in changes.certain_steps(trial, after.tempering)}
            if len(times) == len(setup.changes):
                posterior, rough, test = trial, stepped, after
                continue
        trace.judge("worse", since=first)
        break
    if test.tempering > 1:
        # The noise is held, or a weakened likelihood would let it swallow the response.
        free = posterior.free & ~posterior.unknowns.mask(LEVELS)
        information, curvature = (
            x / test.tempering for x in (posterior.information, posterior.curvature)
        )
        posterior = replace(
            posterior,
            tempering=test.tempering,
            free=free,
            information=information,
            curvature=curvature,
        )
        if test.tempering > SLIGHT:
            posterior = _climbed("the best fit, tempered for its misfit", posterior, trace)
    if not posterior.converged:  # a group's scale and its members can chase each other
        posterior = trace.climb("that fit, with its prior held", posterior, ROUNDS, CLOSELY)
    return posterior


def _maxima(posterior: LinearPosterior, trace: Trace) -> list[LinearPosterior]:
    """The posterior's highest maximum, then those that are about as high and clearly elsewhere."""
    likelihood, modes = posterior.likelihood, [posterior]

    def is_new(x: np.ndarray) -> bool:
        return all(mode.is_distinct(x, likelihood.setup.stiffness) for mode in modes)

    def give_up(other: LinearPosterior, gain: float) -> bool:
        return not is_new(other.x) or other.cost - posterior.cost - PLAUSIBLE > PATIENCE / 2 * gain

    samples = sum(part.segment.present.sum() for part in likelihood.parts) / posterior.tempering
    for x in isospectral(posterior)[: 2 * MOST_MAXIMA]:
        if len(modes) > MOST_MAXIMA or not is_new(x):
            continue
        # The frequencies are the same, so the bands of frequency are too.
        other = replace(posterior, likelihood=likelihood.spectra.at(x, likelihood))
        if other.cost < posterior.cost + HOPELESS * samples + BAND_ERROR:
            label = "other stiffnesses with the best fit's frequencies"
            other = trace.climb(label, other, ROUNDS, CLOSELY, give_up=give_up)
            is_other = is_new(other.x)
            trace.judge(
                "same" if not is_other else "better" if other.cost < posterior.cost else "worse"
            )
            modes += [other] * (is_other and other.cost < posterior.cost + BAND_ERROR)
    costs = np.array([exact_cost(mode) for mode in modes] if len(modes) > 1 else [0.0])
    return [modes[k] for k in np.argsort(costs) if costs[k] < costs.min() + PLAUSIBLE]


def _finished(
    maxima: list[LinearPosterior], corrections: ChannelCorrections, trace: Trace, searched: bool
) -> LinearFit:
    best, *others = maxima
    if inputs_miss_the_motion(best.likelihood.parts):
        # The model is then wrong, and its odds mean little. So the fit in which the inputs do
        # drive the structure counts, however low it is.
        x = climbs.broadened(best.likelihood)
        start = begin(best.likelihood.spectra, x, best.free, best.scales)
        others.append(_climbed("the best fit, driven by its inputs alone", start, trace))
        trace.judge("worse")
    return Fit(best, corrections, others, changes.certain_steps(best), searched, trace.climbs)
