"""Gains and clocks that may be far off: those that the study leaves open, and faulty ones.

The posterior has a maximum at each sign and at each cycle of delay. So the channel is first laid
over what a fit without it says that it should have read, and only then joins the fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from polyrate.estimators.calibration.posterior import Fit, Posterior, maximise, start_at
from polyrate.estimators.calibration.residuals import (
    burstiness,
    explained,
    fits_to_the_noise,
    mends,
    output_errors,
    predicted,
)
from polyrate.estimators.calibration.search import SAMPLES, exact_cost, quick, search
from polyrate.estimators.calibration.segments import LONGEST, liveliest
from polyrate.estimators.calibration.setup import Setup, Signal
from polyrate.estimators.calibration.unknowns import DELAY, GAIN
from polyrate.estimators.signals.health import only_noise
from polyrate.estimators.signals.matching import Correction, Match, match
from polyrate.estimators.signals.statistics import predictable
from polyrate.estimators.signals.tones import find_tones, without_tones

TONE = 100.0  # in log posterior: what taking a tone out must gain
POOR = 0.1  # the output error from which faults are sought
GROSS = 10.0  # typical sds of a gain. A smaller error is the posterior's to allow for


@dataclass(frozen=True)
class Corrected:
    """A fit of the channels after these corrections, one for each sensor and then each load."""

    fit: Fit
    corrections: list[Correction]
    faulty: tuple[int, ...] = ()  # the channels that were corrected unasked
    swapped: tuple[int, ...] = ()
    silent: tuple[int, ...] = ()  # sensors that hold only noise, and are left out
    tones: tuple[float, ...] = ()  # in Hz, taken out of every sensor
    tone_variances: np.ndarray | None = None  # by sensor
    evidence: float = 0.0  # in log-likelihood, for the matches that gave the corrections


def synchronised(setup: Setup) -> Corrected:
    """A first fit, with the gains and delays that the study leaves open."""
    if not any(_is_open(channel) for channel in setup.channels if channel):
        return Corrected(search(setup), [Correction()] * len(setup.channels))
    found = _matched(setup)
    if fits_to_the_noise(found.fit):
        return found
    # To a lone sensor, a far softer model may seem as good: it has more modes to lay on the peaks.
    return max(found, _matched(setup, tries=0), key=lambda one: one.evidence)


def with_tones_removed(found: Corrected) -> Corrected:
    """An unknown load's spectrum is smooth, so a tone in it would draw a mode to itself.

    A lightly damped mode looks like a tone too, but the fit explains that about as well as it is.
    """
    setup, hertz = found.fit.setup, list[float]()
    if not setup.unknown_inputs:
        return found
    first, last = found.fit.main.segment.span
    for sensor in sorted(filter(None, setup.sensors), key=lambda sensor: sensor.interval):
        near = np.flatnonzero(sensor.time >= min(first, sensor.time[-LONGEST:][0]))[:LONGEST]
        tones = find_tones(sensor.time[near], sensor.values[near])
        hertz += [f for f in tones if all(abs(f - other) > 1 / (last - first) for other in hertz)]
    if not hertz:
        return found
    sensors = [
        replace(s, values=without_tones(s.time, s.values, hertz)) if s else s for s in setup.sensors
    ]
    trial = search(replace(setup, sensors=sensors), stretch=(first, last))
    if exact_cost(trial) > exact_cost(found.fit) - TONE * len(hertz) * burstiness(found.fit):
        return found
    removed = np.array(
        [s.variance - t.variance for s, t in zip(setup.sensors, sensors, strict=True)]
    )
    return replace(found, fit=trial, tones=tuple(sorted(hertz)), tone_variances=removed.clip(0))


def _is_open(channel: Signal) -> bool:
    return channel.free_gain or channel.free_delay


def corrected(setup: Setup, corrections: list[Correction]) -> Setup:
    channels = [
        replace(channel, time=c.true_times(channel.time), values=channel.values / c.gain)
        for channel, c in zip(setup.channels, corrections, strict=True)
    ]
    return setup.with_channels(channels)


def _matched(setup: Setup, tries: int = 2) -> Corrected:
    n, heard = len(setup.sensors), np.flatnonzero(setup.used)
    trusted = [i for i in heard if not _is_open(setup.sensors[i])]
    open_loads = [n + j for j, load in enumerate(setup.loads) if load and _is_open(load)]
    # With nothing to trust, one sensor's spectrum gives the frequencies, whatever its clock.
    anchors = trusted or [max(heard, key=lambda i: _richness(setup.sensors[i]))]
    blind = bool(open_loads or not trusted)
    kept = [
        replace(c, free_gain=False, free_delay=False)
        if (i in anchors if i < n else not blind)
        else c.emptied()
        for i, c in enumerate(setup.channels)
    ]
    first = search(setup.with_channels(kept), tries)
    forced_only = blind and bool(setup.measured.any())
    if forced_only:
        driven = Posterior(setup.with_channels(kept[:n] + setup.loads), first.posterior.stretches)
        x = driven.unknowns.carried(first.unknowns, first.x)
        first = start_at(driven, x, np.zeros(len(x), bool))
    time, readings = predicted(first.parts[0], forced_only)

    corrections = [Correction()] * len(setup.channels)
    if open_loads and trusted:  # what the sensors' matches share is the load's
        found = [
            match(setup.sensors[i].time, setup.sensors[i].values, time, readings[i])
            for i in trusted
        ]
        shared = max(found, key=lambda one: one.evidence).correction
        own = Correction(1 / shared.gain, -shared.delay, -shared.slip, shared.origin)
        for j in open_loads:
            corrections[j] = own = _as_allowed(own, setup.channels[j])
        time, readings = own.true_times(time), readings / own.gain
    others = {int(i): setup.sensors[i] for i in heard if forced_only or i not in anchors}
    matched = matches(others, time, readings, setup.loads)
    for i, one in matched.items():
        corrections[i] = one.correction

    mended = corrected(setup, corrections)
    posterior = Posterior(mended, [liveliest(mended, SAMPLES)])
    fit = quick(posterior, posterior.unknowns.carried(first.unknowns, first.x))
    if not fits_to_the_noise(fit):
        fit = min(fit, quick(posterior, posterior.unknowns.mean), key=exact_cost)
    return Corrected(fit, corrections, evidence=sum(one.evidence for one in matched.values()))


def _richness(sensor: Signal) -> float:
    return len(sensor.time) * predictable(sensor.values - sensor.values.mean())


def matches(
    sensors: Mapping[int, Signal], time: np.ndarray, readings: np.ndarray, loads: list[Signal]
) -> dict[int, Match]:
    """For the open ones. Those with the same sample times most likely share a clock: a load's, or
    else the clearest one's."""

    def matched(i: int, like: Correction | None = None) -> Match:
        own = sensors[i]
        return match(own.time, own.values, time, readings[i], own.free_gain, own.free_delay, like)

    found = {i: matched(i) for i, sensor in sensors.items() if _is_open(sensor)}
    chosen = {}
    for i, own in found.items():
        alike = [k for k in found if _same_times(sensors[k], sensors[i])]
        leader = max(alike, key=lambda k: (sensors[k].free_delay, found[k].evidence))
        best = own if leader == i else matched(i, found[leader].correction)
        if any(load and not load.free_delay and _same_times(load, sensors[i]) for load in loads):
            best = matched(i, Correction())
        chosen[i] = best._replace(correction=_as_allowed(best.correction, sensors[i]))
    return chosen


def _same_times(first: Signal, second: Signal) -> bool:
    """But for samples that either has lost."""
    shared = len(np.intersect1d(first.time, second.time, assume_unique=True))
    return shared > 0.9 * max(len(first.time), len(second.time))


def _as_allowed(found: Correction, channel: Signal) -> Correction:
    clock = found if channel.free_delay else Correction()
    return replace(clock, gain=found.gain if channel.free_gain else 1.0)


def with_refined_clocks(setup: Setup, found: Corrected, fit: Fit) -> tuple[Corrected, Setup]:
    """Each open sensor's delay and slip from all of `fit`'s longest segment, and its setup so."""
    # A prediction that has heard the sensor would favour the clock that it has now.
    others = replace(
        fit.setup, sensors=[s.emptied() if s.free_delay else s for s in fit.setup.sensors]
    )
    part = fit.main
    if others.used.any() and others.interval == fit.setup.interval:
        (part,) = Posterior(others, [part.segment.span]).at(fit.x)
    time, readings = predicted(part)
    corrections, sensors = list(found.corrections), list(fit.setup.sensors)
    signs = np.sign([correction.gain for correction in corrections[: len(sensors)]])
    timed = {i: replace(s, free_gain=False) for i, s in enumerate(setup.sensors) if s}
    for i, (clock, *_) in matches(timed, time, signs[:, None] * readings, setup.loads).items():
        corrections[i] = replace(clock, gain=corrections[i].gain)
        sensors[i] = replace(sensors[i], time=clock.true_times(setup.sensors[i].time))
    return replace(found, corrections=corrections), replace(fit.setup, sensors=sensors)


def totals(fit: Fit, corrections: list[Correction]) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's gain and delay: its correction, and what the fit has added."""
    gains = np.array([c.gain for c in corrections]) * fit.unknowns.gains(fit.x)
    delays = np.pad(fit["delay"], (0, len(fit.setup.loads))) + [c.delay for c in corrections]
    return gains, delays


def silent_sensors(fit: Fit) -> list[int]:
    """Those that are white noise, of which the model explains nothing.

    A slow camera's aliased motion looks white too, but the model explains that.
    """
    sensors, shares = fit.setup.sensors, explained(fit)
    return [i for i, s in enumerate(sensors) if s and shares[i] < 0.1 and only_noise(s.values)]


def without_silent_sensors(found: Corrected) -> Corrected:
    setup, silent = found.fit.setup, silent_sensors(found.fit)
    if 0 < len(silent) < setup.used.sum():
        sensors = [s.emptied() if i in silent else s for i, s in enumerate(setup.sensors)]
        found = replace(found, fit=search(replace(setup, sensors=sensors)))
    return replace(found, silent=tuple(silent))


def with_faults_undone(found: Corrected) -> Corrected:
    """After a poor fit, the faults that explain it. They count if undoing them halves its error."""
    fit, setup = found.fit, found.fit.setup
    errors = output_errors(fit)
    if errors.max() < POOR or all(_is_open(sensor) for sensor in setup.sensors if sensor):
        return found
    # A quick fit leaves the noise more coloured than it is, and that passes for an error.
    if output_errors(maximise(fit, 3, 0.5, learn_scales=True)).max() < POOR / 2:
        return found

    loose = [replace(sensor, free_gain=True, free_delay=True) for sensor in setup.sensors]
    trial = _matched(replace(setup, sensors=loose), tries=1)
    if mends(trial.fit, fit) and (faults := _gross(trial)):
        blamed = [faults.get(i, Correction()) for i in range(len(setup.channels))]
        opened = [
            replace(
                c, free_gain=c.free_gain or b.gain != 1, free_delay=c.free_delay or b.delay != 0
            )
            for c, b in zip(setup.channels, blamed, strict=True)
        ]
        mended = corrected(setup.with_channels(opened), blamed)
        posterior = Posterior(mended, [liveliest(mended, SAMPLES)])
        again = quick(
            posterior,
            np.where(posterior.unknowns.mask(["parameters"]), trial.fit.x, posterior.unknowns.mean),
        )
        if mends(again, fit):
            both = [
                replace(old, gain=old.gain * new.gain, delay=old.delay + new.delay)
                for old, new in zip(found.corrections, blamed, strict=True)
            ]
            return replace(found, fit=again, corrections=both, faulty=tuple(faults))

    kinds = list(setup.model.derivatives.values())
    worst = [i for i in np.argsort(-errors) if setup.used[i]][:4]
    for a, b in [pair for pair in combinations(worst, 2) if kinds[pair[0]] == kinds[pair[1]]][:3]:
        sensors, corrections = list(setup.sensors), list(found.corrections)
        for items in (sensors, corrections):
            items[a], items[b] = items[b], items[a]
        swapped = search(replace(setup, sensors=sensors), tries=0)
        if mends(swapped, fit) and exact_cost(swapped) < exact_cost(fit):
            return replace(
                found,
                fit=swapped,
                corrections=corrections,
                swapped=(int(min(a, b)), int(max(a, b))),
            )
    return found


def gross_part(found: Correction, interval: float) -> Correction | None:
    """What of a correction is beyond the posterior's to allow for, if anything is."""
    gain = found.gain if abs(np.log(abs(found.gain))) > GROSS * GAIN else float(np.sign(found.gain))
    delay = found.delay * (abs(found.delay) > DELAY * interval)
    return Correction(gain, delay) if gain != 1 or delay else None


def _gross(trial: Corrected) -> dict[int, Correction]:
    """The channels that are far out of line.

    A measured load is the reference, unless two or more sensors all say the same against it.
    With no such load, the middle sensor is.
    """
    setup = trial.fit.setup
    gains, delays = totals(trial.fit, trial.corrections)
    heard, loads = np.flatnonzero(setup.used), len(setup.sensors) + np.flatnonzero(setup.measured)
    heard = heard[explained(trial.fit)[heard] > 0.5]  # of mere noise, no gain can be told
    if not len(heard):
        return {}
    logs = np.log(gains.astype(complex))
    columns = [(logs.real, GROSS * GAIN), (abs(logs.imag), 1.0), (delays, DELAY * setup.interval)]
    out = []
    for values, limit in columns:
        middle = min(values[heard], key=lambda v: (abs(values[heard] - v).sum(), abs(v)))
        shared = np.all(abs(values[heard] - middle) < limit) and len(heard) > 1
        if not len(loads) or (shared and len(loads) == 1):
            values = values - middle
        out.append(np.where(abs(values) > limit, values, 0.0))
    return {
        int(i): Correction(float(np.exp(out[0][i]) * (-1 if out[1][i] else 1)), float(out[2][i]))
        for i in np.r_[heard, loads]
        if any(column[i] for column in out)
    }
