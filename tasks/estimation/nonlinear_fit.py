"""From a study and its timeline to a nonlinear model's calibration, with its channels mended."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polyrate.estimators.calibration import posterior
from polyrate.estimators.calibration.calibrate import Calibration as LinearCalibration
from polyrate.estimators.calibration.channels import gross_part, matches
from polyrate.estimators.calibration.residuals import output_errors as linear_errors
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.diagnostics.model_checks import ROUGH
from polyrate.estimators.nonlinear import yielding
from polyrate.estimators.nonlinear.calibrate import (
    Calibration,
    calibrate,
    is_settled,
    quick,
    search,
    starting,
)
from polyrate.estimators.nonlinear.posterior import Fit
from polyrate.estimators.nonlinear.residuals import output_errors, predicted
from polyrate.estimators.nonlinear.setup import Setup
from polyrate.estimators.series import Samples, Series
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.study import Study
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.corrections import CorrectedRecord, own_samples, with_corrections
from polyrate.tasks.estimation.setup import biased_channels, given_levels
from polyrate.tasks.model import build_model, load_inputs, parameter_table
from polyrate.tasks.priors import prior
from polyrate.tasks.progress import Progress

EXACT = 0.02  # a linear model's output error that leaves no room for yielding


class Fitted(NamedTuple):
    calibration: Calibration
    record: CorrectedRecord  # as the calibration got it
    faults: dict[int, Correction]  # by channel: those that were undone unasked
    findings: list[Finding]


def fitted(
    study: Study, timeline: Timeline, linear: LinearCalibration | None, progress: Progress
) -> Fitted | None:
    """For a structure, None unless yielding explains what its `linear` calibration misses."""
    missed = linear_errors(linear.fit).max() if linear else np.inf
    if missed < EXACT or (linear and linear.channels.swapped):
        return None
    drifting, findings = biased_channels(study, timeline) if linear else ([], [])
    count = len(study.sensors) + len(load_inputs(study))
    corrections = list(linear.channels.corrections if linear else [Correction()] * count)
    faults = {i: corrections[i] for i in (linear.channels.faulty if linear else ())}

    def mended() -> Setup:
        setup = setup_for(study, with_corrections(study, timeline, corrections), drifting)
        for i, fault in faults.items():
            setup.free_gain[i] |= abs(fault.gain) != 1
            setup.free_delay[i] |= fault.delay != 0
        return setup

    setup = mended()
    fit = starting(_trusted(setup), stiffened(setup, linear.fit) if linear else None)
    if linear and yielding.is_far_from_yield(fit):
        return None
    fit = quick(fit)
    if missed > ROUGH and not is_settled(fit) and (flip := _flipped(_trusted(setup), fit)):
        i, fit = flip
        corrections[i] = faults[i] = replace(corrections[i], gain=-corrections[i].gain)
    # Where the linear model is nearly right, no other start would do better than its own.
    found = search(fit) if missed > ROUGH else search(fit, more=0)
    if linear and (yielding.is_elastic(found[0]) or output_errors(found[0]).max() > missed):
        return None
    progress("calibrating", 0.3)

    before, (opened, gross) = list(corrections), _matched(study, timeline, found[0])
    faults |= {i: fault for i, fault in gross.items() if i not in opened}
    corrections[:] = [(opened | faults).get(i, own) for i, own in enumerate(corrections)]
    if corrections != before or not np.array_equal(setup.used, found[0].problem.setup.used):
        found = search(quick(starting(mended(), found[0].unknowns.values(found[0].x))), more=0)
    progress("calibrating", 0.5)
    calibration = calibrate(found)
    if linear and (
        yielding.is_elastic(calibration.fit) or calibration.output_errors.max() > missed / 2
    ):
        return None
    return Fitted(calibration, with_corrections(study, timeline, corrections), faults, findings)


def stiffened(setup: Setup, fit: posterior.Fit) -> np.ndarray:
    """A start with a linear fit's stiffnesses. Its damping stands in for the yielding."""
    own = zip(fit.setup.model.parameters, fit["parameters"], fit.setup.stiffness, strict=True)
    known = {name: np.exp(value) for name, value, stiff in own if stiff}
    pairs = zip(setup.model.parameters, setup.prior.start, strict=True)
    return np.array([known.get(name, start) for name, start in pairs])


def setup_for(study: Study, record: CorrectedRecord, drifting: list[str]) -> Setup:
    owners = list(load_inputs(study).values())
    specs = [*study.sensors.values(), *(study.inputs[name] for name in owners)]
    given = given_levels(study, record.timeline, record.gains)
    return Setup(
        build_model(study, 1 / max(record.timeline.rates.values()), drifting),
        record.series,
        prior(study, parameter_table(study)),
        bounded=study.estimation.filter == "cgukf",
        given=np.r_[given.sensors, given.loads],
        inputs=owners,
        free_gain=np.array([spec.gain == "estimate" for spec in specs]),
        free_delay=np.array([spec.delay == "estimate" for spec in specs]),
        process_noise=given.process,
        mass_uncertainty=getattr(study.structure, "mass_uncertainty", None),
    )


def _trusted(setup: Setup) -> Setup:
    """A sensor that may be far off joins once the others say what it should have read."""
    waiting = (setup.free_gain | setup.free_delay)[: len(setup.used)]
    waiting &= np.any(setup.used & ~waiting)
    kept = [
        Samples(own.steps[:0], own.values[:0]) if gone else own
        for own, gone in zip(setup.series.sensors, waiting, strict=True)
    ]
    return replace(setup, series=replace(setup.series, sensors=kept))


def _flipped(setup: Setup, fit: Fit) -> tuple[int, Fit] | None:
    """The channel whose sign, once changed, halves a poor fit's error; and the fit then."""

    def negated(i: int) -> Setup:
        own = [c._replace(values=-c.values) if k == i else c for k, c in enumerate(channels)]
        return replace(setup, series=Series(setup.series.time, own[:n], own[n:]))

    channels: list[Any] = [*setup.series.sensors, *setup.series.loads]
    n, places = len(setup.used), np.flatnonzero(np.r_[setup.used, setup.series.measured]).tolist()
    try:
        best = min([-1, *places], key=lambda i: starting(negated(i)).cost)
    except Breakdown:
        return None
    if best < 0:
        return None
    trial = quick(starting(negated(best)))
    return (best, trial) if output_errors(trial).max() < output_errors(fit).max() / 2 else None


def _matched(
    study: Study, timeline: Timeline, fit: Fit
) -> tuple[dict[int, Correction], dict[int, Correction]]:
    """By sensor, the gains and clocks that are open. Then the gross faults of those that the fit
    gave up on, but that it does predict."""
    signals = {i: own_samples(study, timeline, name) for i, name in enumerate(study.sensors)}
    errors, (time, readings) = output_errors(fit), predicted(fit)
    opened = {i: own.correction for i, own in matches(signals, time, readings, []).items()}
    lost = (errors > ROUGH) & (errors.min(where=errors > 0, initial=1) < ROUGH)
    loose = {
        i: replace(signals[i], free_gain=True, free_delay=True)
        for i in np.flatnonzero(lost).tolist()
    }
    faults = {}
    for i, found in matches(loose, time, readings, []).items():
        fault = gross_part(found.correction, fit.filter.model.interval)
        if fault and found.left < min(errors[i], 1) / 3:
            faults[i] = fault
    return opened, faults
