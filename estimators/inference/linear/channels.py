"""Generators of starts with changed channels: tones, signs, lags, gains and swaps.

Each change needs its own evidence, and is kept only if the fit then bears it out.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polyrate.estimators.channels.clocks import is_open, opened
from polyrate.estimators.channels.corrections import ChannelCorrections
from polyrate.estimators.inference.fit import Fit, total_corrections
from polyrate.estimators.inference.gross_errors import (
    GROSS_GAIN,
    NOTABLE,
    ROUGH,
    needs_large_errors,
)
from polyrate.estimators.inference.linear.climbs import (
    ROUGHLY,
    ROUNDS,
    LinearPosterior,
    exact_cost,
    heavily_damped,
    mends,
    on_strongest_window,
)
from polyrate.estimators.inference.linear.open_channels import matched, with_corrections
from polyrate.estimators.inference.linear.search import LinearFit, Search, Start
from polyrate.estimators.inference.linear.starts import REACH
from polyrate.estimators.likelihoods.unknowns import DELAY
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra
from polyrate.estimators.likelihoods.whittle.residuals import burstiness, cross_spectra, explained
from polyrate.estimators.likelihoods.whittle.segments import LONGEST
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.signals import tones
from polyrate.estimators.signals.health import only_noise
from polyrate.estimators.signals.matching import Correction
from polyrate.estimators.signals.phases import Misalignment, misalignments, phase_residuals

TONE = 100.0  # in log posterior: what taking a tone out must gain, since a mode gains a little too
SILENT = 0.1  # of a white sensor's power: if the model explains less, it holds only noise


class Change(NamedTuple):
    """Of the channels. It is kept if a fit of its `setup` bears it out."""

    setup: LinearSetup
    corrections: ChannelCorrections
    is_borne_out: Callable[[LinearPosterior], bool] = lambda _: True
    refits: bool = True  # or else only its `corrections` differ


def steady_tones(search: Search) -> Iterator[Start]:
    if change := without_tones(Fit(search.rough, search.corrections)):
        start = _restarted(search, change.setup)
        yield Start(
            "the sensors without their steady tones", start, change.corrections, change.is_borne_out
        )


def without_tones(fit: LinearFit) -> Change | None:
    """With a machine's tones taken out of the sensors, which must make the fit decisively better.

    An unknown load's spectrum is taken to be smooth, so a tone in it would draw a mode to itself.
    A lightly damped mode looks like a tone too, but the fit explains that about as well as it is.
    """
    setup, (first, last) = fit.likelihood.setup, fit.likelihood.longest.segment.span
    if not setup.unknown_inputs:
        return None
    hertz: list[float] = []
    for sensor in sorted(filter(None, setup.sensors), key=lambda sensor: sensor.interval):
        near = np.flatnonzero(sensor.time >= min(first, sensor.time[-LONGEST:][0]))[:LONGEST]
        found = tones.find_tones(sensor.time[near], sensor.values[near])
        hertz += [f for f in found if all(abs(f - other) > 1 / (last - first) for other in hertz)]
    if not hertz:
        return None
    sensors = [
        replace(s, values=tones.without_tones(s.time, s.values, hertz)) if s else s
        for s in setup.sensors
    ]
    removed = [a.variance - b.variance for a, b in zip(setup.sensors, sensors, strict=True)]
    needed = TONE * len(hertz) * burstiness(fit.likelihood.parts)
    return Change(
        replace(setup, sensors=sensors),
        replace(
            fit.corrections, tones=tuple(sorted(hertz)), tone_variances=np.clip(removed, 0, None)
        ),
        lambda end: exact_cost(end) < exact_cost(fit.posterior) - needed,
    )


def without_silent_sensors(fit: LinearFit) -> Change | None:
    """Without the sensors that are white noise of which the model explains nothing, unless all are.

    A slow camera's aliased motion looks white too, but the model explains that.
    """
    setup, shares = fit.likelihood.setup, explained(fit.likelihood.parts)
    silent = tuple(
        i for i, s in enumerate(setup.sensors) if s and shares[i] < SILENT and only_noise(s.values)
    )
    if not silent:
        return None
    sensors = [s.emptied() if i in silent else s for i, s in enumerate(setup.sensors)]
    corrections = replace(fit.corrections, silent=silent)
    return Change(replace(setup, sensors=sensors), corrections, refits=any(sensors))


def signs_and_lags(search: Search) -> Iterator[Start]:
    """With the reversed signs and the lags undone that the cross-spectra show.

    They are taken against the start that then agrees best. A fit would have bent to the fault.
    """
    rough, setup = search.rough, search.spectra.setup
    if rough.likelihood.output_errors.max() < NOTABLE:
        return

    def examined(start: LinearPosterior) -> tuple[list[Misalignment], float, LinearPosterior]:
        residuals = phase_residuals(*cross_spectra(part := start.likelihood.longest))
        return *misalignments(residuals, 1 / part.segment.duration, _groups(setup)), start

    misaligned, _, start = max(map(examined, search.starts[:3]), key=lambda each: each[1])
    part, n = start.likelihood.longest, len(setup.sensors)
    faults, x = dict[int, Correction](), start.x.copy()
    for group, sign, lag in misaligned:
        is_gross = abs(lag) > DELAY * setup.interval
        if is_gross or sign < 0:
            faults |= dict.fromkeys(group, Correction(sign, lag * is_gross))
        if not is_gross:  # the fit's own delays can hold it. A load's is the sensors' reversed
            x[start.unknowns["delay"]] += lag * (np.isin(range(n), group) - 1.0 * (group[0] >= n))
    delays, is_fixed = x[start.unknowns["delay"]], start.unknowns.sd[start.unknowns["delay"]] == 0
    delays[:] = (delays - delays[is_fixed & setup.used].sum()) * ~is_fixed
    # Halving a sensor's residual gains log 4 at each of its frequencies. A load concerns them all.
    counts = part.segment.present.sum(axis=0)
    least = np.log(4) * sum(counts[i] if i < n else counts.max() for i in faults)

    def is_borne_out(end: LinearPosterior) -> bool:
        return _explains(end, rough) or exact_cost(end) < exact_cost(rough) - least

    label = "the signs and lags that the cross-spectra show"
    if faults:
        yield _undoing(Fit(rough, search.corrections), label, faults, x)._replace(
            is_borne_out=is_borne_out
        )
    elif not np.array_equal(x, start.x):
        yield Start(label, heavily_damped(search.spectra, x), is_refinement=True)


def gains_and_clocks(search: Search) -> Iterator[Start]:
    """With the gross faults undone that show once every sensor's gain and clock are left open."""
    if not _is_suspect(search):
        return
    # A sign or a lag that left the fit poor may have been wrongly blamed, so this begins anew.
    poor = search.uncorrected or Fit(search.rough, search.corrections)
    setup = poor.likelihood.setup
    loose = replace(
        setup, sensors=[replace(s, free_gain=True, free_delay=True) for s in setup.sensors]
    )
    corrections, blocks, _ = matched(loose, search.trace)
    # That fit rests on one sensor's spectrum, which no other channel can have led astray.
    if np.any(abs(blocks["parameters"] - search.rough["parameters"])[setup.stiffness] > 2 * REACH):
        x = search.spectra.unknowns.from_blocks({"parameters": blocks["parameters"]})
        yield search.at("that fit, with all sensors", x)

    def is_borne_out(end: LinearPosterior) -> bool:
        after, before = (np.linalg.norm(p.likelihood.output_errors) for p in (end, search.rough))
        return (
            _explains(end, poor.posterior if search.uncorrected else search.rough)
            and after < before
        )

    spectra = on_strongest_window(with_corrections(loose, corrections))
    places = spectra.unknowns.from_blocks(blocks), spectra.unknowns.mean
    first = min((heavily_damped(spectra, x) for x in places), key=lambda start: start.cost)
    trial = search.trace.climb("every gain and clock left open", first, ROUNDS, ROUGHLY)
    (faults, delays), x = _faults(trial, corrections), trial.x.copy()
    # A delay in the fit only turns the phase, which is wrong for aliases. So such samples move.
    aliased = [i for i in np.flatnonzero(setup.used).tolist() if setup.sensors[i].aliases]
    moved = {i: Correction(delay=delays[i]) for i in aliased if abs(delays[i]) > setup.interval / 2}
    x[trial.unknowns["delay"]] = delays * ~np.isin(range(len(delays)), list(moved))
    if is_borne_out(trial) and (faults or moved):
        start = _undoing(poor, "the gains and clocks that were far off", faults, x, moved)
        yield start._replace(is_borne_out=is_borne_out)
    else:
        search.trace.judge("worse")


def swaps(search: Search) -> Iterator[Start]:
    """Two sensors of one type exchanged, among the four that fit worst, if that suits a start."""
    rough, setup = search.rough, search.spectra.setup
    if not _is_suspect(search) or search.corrections.faulty:
        return
    kinds = list(setup.model.derivatives.values())
    worst = [int(i) for i in np.argsort(-rough.likelihood.output_errors) if setup.used[i]][:4]
    lowest, starts = _restarted(search, setup).cost, []
    for a, b in (
        sorted(pair) for pair in combinations(worst, 2) if kinds[pair[0]] == kinds[pair[1]]
    ):
        sensors, each = list(setup.sensors), list(search.corrections.each)
        sensors[a], sensors[b], each[a], each[b] = sensors[b], sensors[a], each[b], each[a]
        starts.append(
            Start(
                f"{setup.model.sensors[a]} and {setup.model.sensors[b]} exchanged",
                _restarted(search, replace(setup, sensors=sensors)),
                replace(search.corrections, each=each, swapped=(a, b)),
                lambda end: mends(end, rough) and exact_cost(end) < exact_cost(rough),
            )
        )
    starts.sort(key=lambda start: start.posterior.cost)
    yield from (start for start in starts[:2] if start.posterior.cost < lowest)


def _explains(end: LinearPosterior, poor: LinearPosterior) -> bool:
    """Whether corrections mend a poor fit. If no sensor is then fitted well, they prove nothing."""
    errors = end.likelihood.output_errors[end.likelihood.setup.used]
    return mends(end, poor) and errors.min() < ROUGH


def _is_suspect(search: Search) -> bool:
    """Whether the full fit is poor, or is good only by large errors of the study."""
    best = search.best.posterior
    if all(is_open(sensor) for sensor in best.likelihood.setup.sensors if sensor):
        return False
    return best.likelihood.output_errors.max() > NOTABLE or needs_large_errors(best, "scale")


def _restarted(search: Search, setup: LinearSetup) -> LinearPosterior:
    """With other channels on the same window, at the study's values."""
    spectra = Spectra(setup, search.spectra.stretches)
    return heavily_damped(spectra, search.with_delays(spectra.unknowns.mean))


def _undoing(
    poor: LinearFit,
    label: str,
    faults: dict[int, Correction],
    x: np.ndarray,
    moved: dict[int, Correction] | None = None,
) -> Start:
    """The start with these faults undone, by channel, at the parameters and delays of `x`.

    `moved` has more corrections, which are too small to be faults.
    """
    setup, before = poor.likelihood.setup, poor.corrections
    each = [((moved or {}) | faults).get(i, Correction()) for i in range(len(setup.channels))]
    channels = [opened(c, fault) for c, fault in zip(setup.channels, each, strict=True)]
    spectra = Spectra(
        with_corrections(setup.with_channels(channels), each), poor.likelihood.spectra.stretches
    )
    unknowns = spectra.unknowns
    values = np.where(unknowns.mask(["parameters", "delay"]), x, unknowns.mean)
    both = [
        replace(old, gain=old.gain * new.gain, delay=old.delay + new.delay)
        for old, new in zip(before.each, each, strict=True)
    ]
    faulty = tuple(sorted({*before.faulty, *faults}))
    corrections = replace(before, each=both, faulty=faulty)
    return Start(label, heavily_damped(spectra, values), corrections, has_other_data=True)


def _groups(setup: LinearSetup) -> list[list[int]]:
    """Channels that may be wrong together: each alone, the sensors of a type, those of a logger.

    Of two groups that are each other's rest, the first gets the blame.
    """
    n, used = len(setup.sensors), np.flatnonzero(setup.used).tolist()
    kinds = list(setup.model.derivatives.values())
    clocks = [(len(s.time), *s.time[:1]) for s in setup.sensors]
    groups = [[i] for i in sorted(used, key=lambda i: len(setup.sensors[i].time))]
    groups += [[n + j] for j in np.flatnonzero(setup.measured).tolist()]
    for keys in (kinds, clocks):
        groups += [[i for i in used if keys[i] == key] for key in sorted({keys[i] for i in used})]
    return [group for k, group in enumerate(groups) if group not in groups[:k]]


def _faults(
    trial: LinearPosterior, before: list[Correction]
) -> tuple[dict[int, Correction], np.ndarray]:
    """By channel, the gains, signs and delays that are far out of line; and each sensor's
    delay that is not.

    A measured load is the reference, unless two or more sensors all say the same against it.
    With no such load, the median sensor is.
    """
    setup = trial.likelihood.setup
    totals = total_corrections(trial, before)
    gains, delays = np.array([(total.gain, total.delay) for total in totals]).T
    used, loads = np.flatnonzero(setup.used), len(setup.sensors) + np.flatnonzero(setup.measured)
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
    small = np.where(setup.used, (values - lags)[: len(setup.sensors)], 0.0)
    return {
        int(i): Correction(float(np.exp(sizes[i]) * (-1 if flips[i] else 1)), float(lags[i]))
        for i in np.r_[used, loads]
        if sizes[i] or flips[i] or lags[i]
    }, small
