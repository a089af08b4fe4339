"""From a study and its timeline to a nonlinear model's calibration, with its channels mended."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators.calibration import channels, posterior
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.diagnostics.model_checks import ROUGH
from polyrate.estimators.nonlinear import yielding
from polyrate.estimators.nonlinear.calibrate import Calibration, calibrate, search
from polyrate.estimators.nonlinear.posterior import Fit
from polyrate.estimators.nonlinear.residuals import output_errors, predicted
from polyrate.estimators.nonlinear.setup import Setup
from polyrate.estimators.series import Samples
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.structure import PythonModel
from polyrate.schemas.study import Study
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.corrections import CorrectedRecord, own_samples, with_corrections
from polyrate.tasks.estimation.setup import biased_channels, build_setup, given_levels
from polyrate.tasks.model import build_model, load_inputs, parameter_table
from polyrate.tasks.priors import prior
from polyrate.tasks.progress import Progress


class Fitted(NamedTuple):
    calibration: Calibration
    record: CorrectedRecord  # as the calibration got it
    faults: dict[int, Correction]  # by sensor: those that were undone unasked
    findings: list[Finding]


def fitted(study: Study, timeline: Timeline, progress: Progress) -> Fitted | None:
    """None for a structure that stayed elastic."""
    own = isinstance(study.structure, PythonModel)
    drifting, findings = ([], []) if own else biased_channels(study, timeline)
    specs = [*study.sensors.values(), *(study.inputs[n] for n in load_inputs(study).values())]
    is_open, n = np.array(["estimate" in (s.gain, s.delay) for s in specs]), len(study.sensors)
    # A sensor that may be far off joins once the others say what it should have read.
    heard = np.array([not sensor.holdout for sensor in study.sensors.values()])
    waiting = is_open[:n] & np.any(heard & ~is_open[:n])
    linear = None if own else channels.synchronised(build_setup(study, timeline)[0])
    corrections = linear.corrections if linear else [Correction()] * len(specs)
    record = with_corrections(study, timeline, corrections)
    setup = setup_for(study, record, drifting)
    found = search(_without(setup, waiting), stiffened(setup, linear.fit) if linear else None)
    if not own and yielding.is_elastic(found[0]):
        return None
    progress("calibrating", 0.3)

    matched, faults = _matched(study, timeline, found[0], corrections)
    if faults or is_open[:n].any():
        record, theta = (
            with_corrections(study, timeline, matched),
            found[0].unknowns.values(found[0].x),
        )
        setup = setup_for(study, record, drifting)
        setup.free_gain[list(faults)] = setup.free_delay[list(faults)] = True
        found = search(setup, theta, more=0)
    progress("calibrating", 0.5)
    calibration = calibrate(found)
    if not own and yielding.is_elastic(calibration.fit):
        return None
    return Fitted(calibration, record, faults, findings)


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


def _without(setup: Setup, sensors: np.ndarray) -> Setup:
    kept = [
        Samples(own.steps[:0], own.values[:0]) if gone else own
        for own, gone in zip(setup.series.sensors, sensors, strict=True)
    ]
    return replace(setup, series=replace(setup.series, sensors=kept))


def _matched(
    study: Study, timeline: Timeline, fit: Fit, corrections: list[Correction]
) -> tuple[list[Correction], dict[int, Correction]]:
    """The gains and clocks of the open sensors, and of those that the fit gave up on but that
    it does predict, but for a gross fault. The latter come second too."""
    signals = {i: own_samples(study, timeline, name) for i, name in enumerate(study.sensors)}
    errors, (time, readings) = output_errors(fit), predicted(fit)
    suspects = {
        i: replace(signals[i], free_gain=True, free_delay=True)
        for i in np.flatnonzero(
            (errors > ROUGH) & (errors.min(where=errors > 0, initial=1) < ROUGH)
        ).tolist()
    }
    corrections, faults = list(corrections), {}
    for i, found in channels.matches(signals, time, readings, []).items():
        corrections[i] = found.correction
    for i, found in channels.matches(suspects, time, readings, []).items():
        fault = channels.gross_part(found.correction, fit.filter.model.interval)
        if found.left < min(errors[i], 1) / 3 and fault and corrections[i] == Correction():
            corrections[i] = faults[i] = fault
    return corrections, faults
