"""Gains and clocks that may be far off, sensors that hold only noise, and a machine's tones.

The posterior has a mode at each sign of a gain and at each cycle of a delay. So such a channel is
first matched to what a fit without it says that it should have read, and only then joins the fit.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polyrate.estimators.channels.clocks import as_allowed, corrected, is_open, matches, opened
from polyrate.estimators.channels.corrections import ChannelCorrections
from polyrate.estimators.inference.fit import Fit, total_corrections
from polyrate.estimators.inference.gross_errors import GROSS_GAIN, NOTABLE
from polyrate.estimators.inference.linear.starts import (
    LinearPosterior,
    begin,
    exact_cost,
    is_close,
    mends,
    on_strongest_window,
    quick,
    search,
)
from polyrate.estimators.inference.optimiser import maximise
from polyrate.estimators.likelihoods.unknowns import DELAY
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra, WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.residuals import burstiness, explained, predicted
from polyrate.estimators.likelihoods.whittle.segments import LONGEST
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.signals.health import only_noise
from polyrate.estimators.signals.matching import Correction, match
from polyrate.estimators.signals.statistics import predictable
from polyrate.estimators.signals.tones import find_tones, without_tones
from polyrate.schemas.record import Channel

LinearFit = Fit[WhittleLikelihood]
Refit = Callable[[LinearSetup], LinearPosterior]

TONE = 100.0  # in log posterior: what taking a tone out must gain, since a mode gains a little too
SILENT = 0.1  # of a white sensor's power: if the model explains less, it holds only noise


class _Matched(NamedTuple):
    fit: LinearFit
    evidence: float  # in log-likelihood, for the matches that gave its corrections


def with_corrections(setup: LinearSetup, corrections: list[Correction]) -> LinearSetup:
    pairs = zip(setup.channels, corrections, strict=True)
    return setup.with_channels([corrected(channel, correction) for channel, correction in pairs])


def first_fit(setup: LinearSetup) -> LinearFit:
    """A quick fit, with the gains and delays that the study leaves open."""
    if not any(is_open(channel) for channel in setup.channels if channel):
        return Fit(search(setup), ChannelCorrections([Correction()] * len(setup.channels)))
    best = _matched(setup)
    if not is_close(best.fit.posterior):
        # To a lone sensor a far softer model may seem as good, having more modes for its peaks.
        best = max(best, _matched(setup, tries=0), key=lambda matched: matched.evidence)
    return best.fit


def _matched(setup: LinearSetup, tries: int = 2) -> _Matched:
    """Fits the channels that are not open, matches the others to that, and then fits them all."""
    n, used = len(setup.sensors), np.flatnonzero(setup.used)
    fixed = [i for i in used if not is_open(setup.sensors[i])]
    open_loads = [n + j for j, load in enumerate(setup.loads) if load and is_open(load)]
    # If all are open, one sensor's spectrum gives the frequencies, whatever its gain and clock.
    anchors = fixed or [max(used, key=lambda i: _richness(setup.sensors[i]))]
    without_loads = bool(open_loads or not fixed)
    kept = [
        replace(channel, free_gain=False, free_delay=False)
        if (i in anchors if i < n else not without_loads)
        else channel.emptied()
        for i, channel in enumerate(setup.channels)
    ]
    first = search(setup.with_channels(kept), tries)
    forced_only = without_loads and bool(setup.measured.any())
    if forced_only:
        with_loads = setup.with_channels(kept[:n] + setup.loads)
        driven = Spectra(with_loads, first.likelihood.spectra.stretches)
        x = driven.unknowns.from_blocks(first.blocks)
        first = begin(driven, x, np.zeros(len(x), bool))
    time, readings = predicted(first.likelihood.parts[0], forced_only)

    corrections = [Correction()] * len(setup.channels)
    if open_loads and fixed:  # the sensors are right, so the error that they show is the load's
        each = [
            match(setup.sensors[i].time, setup.sensors[i].values, time, readings[i]) for i in fixed
        ]
        seen = max(each, key=lambda one: one.evidence).correction
        inverse = Correction(1 / seen.gain, -seen.delay, -seen.slip, seen.origin)
        for j in open_loads:
            corrections[j] = inverse = as_allowed(inverse, setup.channels[j])
        time, readings = inverse.true_times(time), readings / inverse.gain
    others = {int(i): setup.sensors[i] for i in used if forced_only or i not in anchors}
    matched = matches(others, time, readings, setup.loads)
    for i, one in matched.items():
        corrections[i] = one.correction

    spectra = on_strongest_window(with_corrections(setup, corrections))
    best = quick(spectra, spectra.unknowns.from_blocks(first.blocks))
    if not is_close(best):
        best = min(best, quick(spectra, spectra.unknowns.mean), key=exact_cost)
    evidence = sum(one.evidence for one in matched.values())
    return _Matched(Fit(best, ChannelCorrections(corrections)), evidence)


def _richness(sensor: Channel) -> float:
    return len(sensor.time) * predictable(sensor.values - sensor.values.mean())


def with_refined_clocks(
    raw: LinearSetup, posterior: LinearPosterior, before: list[Correction]
) -> tuple[LinearSetup, list[Correction]]:
    """Matches each open clock again, over the longest segment, where a slip shows best.

    Args:
        raw: The setup with no corrections.
        posterior: A fit of the channels with the corrections `before`.

    Returns:
        That fit's setup on the new clocks, and the new corrections.
    """
    setup, part = posterior.likelihood.setup, posterior.likelihood.longest
    # A prediction that rests on the sensor itself would favour the clock that it has now.
    others = replace(setup, sensors=[s.emptied() if s.free_delay else s for s in setup.sensors])
    if others.used.any() and others.interval == setup.interval:
        (part,) = Spectra(others, [part.segment.span]).at(posterior.x).parts
    time, readings = predicted(part)
    corrections, sensors = list(before), list(setup.sensors)
    signs = np.sign([correction.gain for correction in corrections[: len(sensors)]])
    timed = {i: replace(s, free_gain=False) for i, s in enumerate(raw.sensors) if s and sensors[i]}
    for i, (clock, *_) in matches(timed, time, signs[:, None] * readings, raw.loads).items():
        corrections[i] = replace(clock, gain=corrections[i].gain)
        sensors[i] = replace(sensors[i], time=clock.true_times(raw.sensors[i].time))
    return replace(setup, sensors=sensors), corrections


def without_steady_tones(fit: LinearFit, refit: Refit) -> LinearFit:
    """With a machine's tones taken out of the sensors, if `refit` then fits decisively better.

    An unknown load's spectrum is taken to be smooth, so a tone in it would draw a mode to itself.
    A lightly damped mode looks like a tone too, but the fit explains that about as well as it is.
    """
    setup, hertz = fit.likelihood.setup, list[float]()
    if not setup.unknown_inputs:
        return fit
    first, last = fit.likelihood.longest.segment.span
    for sensor in sorted(filter(None, setup.sensors), key=lambda sensor: sensor.interval):
        near = np.flatnonzero(sensor.time >= min(first, sensor.time[-LONGEST:][0]))[:LONGEST]
        tones = find_tones(sensor.time[near], sensor.values[near])
        hertz += [f for f in tones if all(abs(f - other) > 1 / (last - first) for other in hertz)]
    if not hertz:
        return fit
    sensors = [
        replace(s, values=without_tones(s.time, s.values, hertz)) if s else s for s in setup.sensors
    ]
    trial = refit(replace(setup, sensors=sensors))
    needed = TONE * len(hertz) * burstiness(fit.likelihood.parts)
    if exact_cost(trial) > exact_cost(fit.posterior) - needed:
        return fit
    removed = [a.variance - b.variance for a, b in zip(setup.sensors, sensors, strict=True)]
    tones, variances = sorted(hertz), np.clip(removed, 0, None)
    return Fit(trial, replace(fit.corrections, tones=tuple(tones), tone_variances=variances))


def without_silent_sensors(fit: LinearFit, refit: Refit) -> LinearFit:
    """Without the sensors that are white noise of which the model explains nothing, unless all are.

    A slow camera's aliased motion looks white too, but the model explains that.
    """
    setup, posterior = fit.likelihood.setup, fit.posterior
    shares = explained(fit.likelihood.parts)
    silent = [
        i for i, s in enumerate(setup.sensors) if s and shares[i] < SILENT and only_noise(s.values)
    ]
    if 0 < len(silent) < setup.used.sum():
        sensors = [s.emptied() if i in silent else s for i, s in enumerate(setup.sensors)]
        posterior = refit(replace(setup, sensors=sensors))
    return Fit(posterior, replace(fit.corrections, silent=tuple(silent)))


def with_faults_undone(fit: LinearFit) -> LinearFit:
    """After a poor fit, with the faults undone that explain it: undoing them halves its error."""
    errors, sensors = fit.likelihood.output_errors, fit.likelihood.setup.sensors
    if errors.max() < NOTABLE or all(is_open(sensor) for sensor in sensors if sensor):
        return fit
    # A quick fit leaves the noise more coloured than it is, and that passes for an error.
    if maximise(fit.posterior, 3, 0.5, learn=True).likelihood.output_errors.max() < NOTABLE / 2:
        return fit
    return _with_gains_and_clocks_undone(fit) or _with_swap_undone(fit) or fit


def _with_gains_and_clocks_undone(fit: LinearFit) -> LinearFit | None:
    setup = fit.likelihood.setup
    all_open = [replace(sensor, free_gain=True, free_delay=True) for sensor in setup.sensors]
    trial = _matched(replace(setup, sensors=all_open), tries=1).fit
    if not (mends(trial.posterior, fit.posterior) and (faults := _gross_faults(trial))):
        return None
    blamed = [faults.get(i, Correction()) for i in range(len(setup.channels))]
    channels = [opened(c, fault) for c, fault in zip(setup.channels, blamed, strict=True)]
    spectra = on_strongest_window(with_corrections(setup.with_channels(channels), blamed))
    unknowns = spectra.unknowns
    again = quick(
        spectra, np.where(unknowns.mask(["parameters"]), trial.posterior.x, unknowns.mean)
    )
    if not mends(again, fit.posterior):
        return None
    both = [
        replace(old, gain=old.gain * new.gain, delay=old.delay + new.delay)
        for old, new in zip(fit.corrections.each, blamed, strict=True)
    ]
    return Fit(again, replace(fit.corrections, each=both, faulty=tuple(faults)))


def _with_swap_undone(fit: LinearFit) -> LinearFit | None:
    """Tries three pairs of one type among the four sensors that fit worst."""
    setup, poor = fit.likelihood.setup, fit.posterior
    kinds = list(setup.model.derivatives.values())
    worst = [int(i) for i in np.argsort(-fit.likelihood.output_errors) if setup.used[i]][:4]
    for a, b in [pair for pair in combinations(worst, 2) if kinds[pair[0]] == kinds[pair[1]]][:3]:
        sensors, each = list(setup.sensors), list(fit.corrections.each)
        sensors[a], sensors[b], each[a], each[b] = sensors[b], sensors[a], each[b], each[a]
        trial = search(replace(setup, sensors=sensors), tries=0)
        if mends(trial, poor) and exact_cost(trial) < exact_cost(poor):
            return Fit(trial, replace(fit.corrections, each=each, swapped=(min(a, b), max(a, b))))
    return None


def _gross_faults(trial: LinearFit) -> dict[int, Correction]:
    """By channel, the gains, signs and delays that are far out of line.

    A measured load is the reference, unless two or more sensors all say the same against it.
    With no such load, the median sensor is.
    """
    setup = trial.likelihood.setup
    totals = total_corrections(trial.posterior, trial.corrections.each)
    gains, delays = np.array([(total.gain, total.delay) for total in totals]).T
    used, loads = np.flatnonzero(setup.used), len(setup.sensors) + np.flatnonzero(setup.measured)
    if not len(used):
        return {}
    logs = np.log(gains.astype(complex))  # a negative sign is an imaginary part of pi
    kinds = [(logs.real, GROSS_GAIN), (abs(logs.imag), 1.0), (delays, DELAY * setup.interval)]
    gross = []
    for values, limit in kinds:
        median = min(values[used], key=lambda v: (abs(values[used] - v).sum(), abs(v)))
        agreed = np.all(abs(values[used] - median) < limit) and len(used) > 1
        if not len(loads) or (agreed and len(loads) == 1):
            values = values - median
        gross.append(np.where(abs(values) > limit, values, 0.0))
    sizes, flips, lags = gross
    return {
        int(i): Correction(float(np.exp(sizes[i]) * (-1 if flips[i] else 1)), float(lags[i]))
        for i in np.r_[used, loads]
        if sizes[i] or flips[i] or lags[i]
    }
