"""Gains and clocks that may be far off.

The posterior has a mode at each sign of a gain and at each cycle of a delay. So such a channel is
first matched to what a fit without it says that it should have read, and only then joins the fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators.channels.clocks import as_allowed, corrected, is_open, matches
from polyrate.estimators.inference.linear import starts
from polyrate.estimators.inference.linear.climbs import LinearPosterior, begin, on_strongest_window
from polyrate.estimators.inference.linear.search import Search
from polyrate.estimators.inference.trace import Trace
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra
from polyrate.estimators.likelihoods.whittle.residuals import predicted
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.signals.matching import Correction, match
from polyrate.estimators.signals.statistics import predictable
from polyrate.schemas.record import Channel

LAG = 0.9  # on the evidence, for each lag that it needs: a rough fit may favour one by a little


class Matched(NamedTuple):
    corrections: list[Correction]
    blocks: dict[str, np.ndarray]  # of the fit that the channels were matched to
    evidence: float  # in log-likelihood, for the matches


def with_corrections(setup: LinearSetup, corrections: list[Correction]) -> LinearSetup:
    pairs = zip(setup.channels, corrections, strict=True)
    return setup.with_channels([corrected(channel, correction) for channel, correction in pairs])


def matched(setup: LinearSetup, trace: Trace) -> Matched:
    """Fits the channels that are not open, and matches the others to that."""
    n, used = len(setup.sensors), np.flatnonzero(setup.used).tolist()
    fixed = [i for i in used if not is_open(setup.sensors[i])]
    # If all are open, one sensor's spectrum gives the frequencies, whatever its gain and clock.
    anchors = fixed or [max(used, key=lambda i: _richness(setup.sensors[i]))]
    without_loads = not fixed or any(is_open(load) for load in setup.loads if load)
    kept = [
        replace(channel, free_gain=False, free_delay=False)
        if (i in anchors if i < n else not without_loads)
        else channel.emptied()
        for i, channel in enumerate(setup.channels)
    ]
    names = ", ".join(setup.model.sensors[i] for i in anchors[:3]) + ", ..." * (len(anchors) > 3)
    with trace.noting(f"with {names} alone"):
        search = Search(on_strongest_window(setup.with_channels(kept)), trace)
        search.run([starts.first_starts, starts.scaled, starts.sharp_peaks])
    # To a lone sensor a far softer model may seem as good, having more modes for its peaks. So
    # the matches decide between the maxima.
    fits = [search.rough, *(end for end in search.ends if end is not search.rough)][:3]
    each = (_matched_to(fit, setup, anchors, without_loads) for fit in fits)
    return max(
        each, key=lambda one: one.evidence * LAG ** sum(c.delay != 0 for c in one.corrections)
    )


def _matched_to(
    first: LinearPosterior, setup: LinearSetup, anchors: list[int], without_loads: bool
) -> Matched:
    n, used = len(setup.sensors), np.flatnonzero(setup.used)
    fixed = [i for i in used if not is_open(setup.sensors[i])]
    open_loads = [n + j for j, load in enumerate(setup.loads) if load and is_open(load)]
    forced_only = without_loads and bool(setup.measured.any())
    if forced_only:
        with_loads = replace(first.likelihood.setup, loads=setup.loads)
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
    chosen = matches(others, time, readings, setup.loads)
    for i, one in chosen.items():
        corrections[i] = one.correction
    return Matched(corrections, first.blocks, sum(one.evidence for one in chosen.values()))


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
