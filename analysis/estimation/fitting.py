"""Fits a study's model to one record, with the likelihood that the model and the data call for."""

from dataclasses import replace

import numpy as np

from polyrate.analysis.estimation.memory import check_memory
from polyrate.analysis.estimation.setups import linear_setup, nonlinear_setup
from polyrate.estimators.channels.clocks import is_open, matches, opened
from polyrate.estimators.channels.corrections import ChannelCorrections, corrected_record
from polyrate.estimators.channels.timeline import Timeline
from polyrate.estimators.inference import nonlinear
from polyrate.estimators.inference.fit import Fit, Known
from polyrate.estimators.inference.gross_errors import CLEARLY, ROUGH, gross_part
from polyrate.estimators.inference.linear.infer import infer, infer_from
from polyrate.estimators.inference.linear.search import LinearFit
from polyrate.estimators.inference.trace import Trace
from polyrate.estimators.likelihoods.innovations import yielding
from polyrate.estimators.likelihoods.innovations.likelihood import InnovationsLikelihood
from polyrate.estimators.likelihoods.innovations.setup import NonlinearSetup
from polyrate.estimators.likelihoods.innovations.unknowns import NonlinearUnknowns
from polyrate.estimators.motion.base import Progress
from polyrate.estimators.signals.health import only_noise
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.study import Study
from polyrate.schemas.warm_start import WarmStart

EXACT = 0.02  # a linear model's output error that leaves no room for yielding
ALL_NOISE = 0.9  # of a white sensor's variance: if its noise is more, it holds nothing else


def fit_record(
    study: Study,
    timeline: Timeline,
    biased: list[str],
    progress: Progress,
    start: WarmStart | Known | None = None,
) -> Fit:
    """A structure is first fitted as a linear one. That fit stands unless yielding does better.

    Args:
        biased: The channels whose bias is estimated unasked.
        start: Another record's result, to climb from before any search. What is `Known` is the
            prior too, and then nothing is searched.
    """
    linear, known = None, start if isinstance(start, Known) else None
    trace = Trace(progress)
    if study.structure.type != "python":
        setup = linear_setup(study, timeline, biased)
        check_memory(study, setup)
        if isinstance(start, Known):
            linear = infer_from(setup, start, trace)
        else:
            linear = infer(setup, trace, start)
        if not study.built_in.hysteresis:
            return linear
    before = len(trace.climbs)
    if fit := _nonlinear(study, timeline, biased, linear, known, trace):
        return fit
    trace.judge("worse", since=before)
    assert linear is not None
    return linear


def _nonlinear(
    study: Study,
    timeline: Timeline,
    biased: list[str],
    linear: LinearFit | None,
    known: Known | None,
    trace: Trace,
) -> Fit[InnovationsLikelihood] | None:
    """For a structure, None unless yielding explains what its `linear` fit misses."""
    missed = linear.likelihood.output_errors.max() if linear else np.inf
    if missed < EXACT or (linear and linear.corrections.swapped):
        return None
    count = len(timeline.sensor_names + timeline.load_inputs)
    each = known.corrections if known else [Correction()] * count
    each = list(linear.corrections.each if linear else each)
    faults = {i: each[i] for i in (linear.corrections.faulty if linear else ())}

    def mended() -> NonlinearSetup:
        setup = nonlinear_setup(study, corrected_record(timeline, each), biased)
        channels = [opened(*pair) for pair in zip(setup.channels, each, strict=True)]
        return replace(setup, learnt=known.prior if known else None).with_channels(channels)

    setup = mended()
    values = linear_start(setup, linear) if linear else None
    first = nonlinear.starting(_without_open_sensors(setup), values)
    if linear and yielding.is_far_from_yield(first.likelihood):
        return None
    label = "the linear fit, with yielding" if linear else "the study's values"
    first = nonlinear.quick("the calibration" if known else label, first, trace)
    # Where the linear model is nearly right, no other start would do better than its own.
    searches = missed > ROUGH and not known
    if searches and not nonlinear.is_close(first) and (flip := nonlinear.flipped(first, trace)):
        i, first = flip
        each[i] = faults[i] = replace(each[i], gain=-each[i].gain)
    fits = nonlinear.search(first, trace, thorough=searches)
    best = fits[0].likelihood
    if linear and (yielding.is_elastic(best) or best.output_errors.max() > missed):
        return None

    before, (left_open, gross) = list(each), _matched(timeline, best)
    faults |= {i: fault for i, fault in gross.items() if i not in left_open}
    if known:  # its gains stand, and only a clock that is left open is set anew
        left_open = {i: replace(c, gain=each[i].gain) for i, c in left_open.items()}
    each[:] = [(left_open | faults).get(i, correction) for i, correction in enumerate(each)]
    if each != before or not np.array_equal(setup.used, best.setup.used):
        start = nonlinear.starting(mended(), fits[0].parameters())
        again = nonlinear.quick("that fit, with the channels matched to it", start, trace)
        fits = nonlinear.search(again, trace, thorough=False)
    posterior, *secondary = nonlinear.full(fits, trace)
    best = posterior.likelihood
    if linear and (yielding.is_elastic(best) or best.output_errors.max() > missed / 2):
        return None
    corrections = ChannelCorrections(each, tuple(faults), silent=_silent(best))
    return Fit(posterior, corrections, secondary, searched=not known, climbs=trace.climbs)


def linear_start(setup: NonlinearSetup, linear: LinearFit) -> np.ndarray:
    """Parameters with a linear fit's stiffnesses. Not its damping, which stood in for yielding."""
    theirs = linear.likelihood.setup
    rows = zip(
        theirs.model.parameters, linear.posterior.parameters(0), theirs.stiffness, strict=True
    )
    fitted = {name: value for name, value, is_stiffness in rows if is_stiffness}
    unknowns = NonlinearUnknowns(setup)
    learnt = unknowns.to_values(unknowns.mean[unknowns["parameters"]])
    pairs = zip(setup.model.parameters, learnt if setup.learnt else setup.prior.start, strict=True)
    return np.array([fitted.get(name, start) for name, start in pairs])


def _without_open_sensors(setup: NonlinearSetup) -> NonlinearSetup:
    """A sensor that may be far off joins once the others say what it should have read."""
    if all(is_open(sensor) for sensor in setup.sensors if sensor):
        return setup
    return replace(setup, sensors=[s.emptied() if is_open(s) else s for s in setup.sensors])


def _matched(
    timeline: Timeline, likelihood: InnovationsLikelihood
) -> tuple[dict[int, Correction], dict[int, Correction]]:
    """By sensor, the gains and clocks that the study leaves open; and the gross faults.

    A sensor has a gross fault if the fit misses it while it explains another, and a correction
    lays it clearly over what the fit predicts.
    """
    sensors = dict(enumerate(timeline.sensors(held_out=True)))
    errors, (time, readings) = likelihood.output_errors, likelihood.predicted()
    left_open = {i: one.correction for i, one in matches(sensors, time, readings, []).items()}
    missed = np.flatnonzero((errors > ROUGH) & (errors.min(where=errors > 0, initial=1) < ROUGH))
    loose = {i: replace(sensors[i], free_gain=True, free_delay=True) for i in missed.tolist()}
    faults = {}
    for i, one in matches(loose, time, readings, []).items():
        fault = gross_part(one.correction, likelihood.setup.interval)
        if fault and one.left < CLEARLY * min(errors[i], 1):
            faults[i] = fault
    return left_open, faults


def _silent(likelihood: InnovationsLikelihood) -> tuple[int, ...]:
    setup, noise = likelihood.setup, likelihood.filter.noise.sensors
    return tuple(
        i
        for i, sensor in enumerate(setup.sensors)
        if sensor and noise[i] > ALL_NOISE * setup.variances[i] and only_noise(sensor.values)
    )
