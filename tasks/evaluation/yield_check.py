"""Whether a structure that was taken as linear has in fact yielded."""

import numpy as np

from polyrate.estimators.calibration.residuals import output_errors
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.diagnostics.model_checks import NOTABLE, ROUGH
from polyrate.estimators.nonlinear import yielding
from polyrate.estimators.nonlinear.calibrate import is_settled, quick, starting
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.structure import Law
from polyrate.schemas.study import Estimation, Study
from polyrate.structures.bouc_wen import TINY
from polyrate.structures.hysteresis import link_rows
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.estimation.corrections import with_corrections
from polyrate.tasks.estimation.linear import Estimate
from polyrate.tasks.estimation.nonlinear_fit import setup_for, stiffened
from polyrate.tasks.model import untied_structure

TRANSIENT = 1.5  # the motion's amplitude at its peak over its mean, in an event
SLIGHT = 0.05  # the least output error, and the least set as a share of the peak, that count
MOST_TRIED = 12  # elements, and two for each sensor: more would take minutes and prove little
DUCTILE = 1.5  # a ductility that is beyond doubt


def signs_of_yield(study: Study, estimate: Estimate) -> Finding | None:
    """After an event that a linear model fits poorly: a permanent set, or a law that mends it."""
    setup, problem = estimate.calibration.fit.setup, estimate.problem
    errors = output_errors(estimate.calibration.fit)
    if errors.max() < SLIGHT or problem.envelope[1].max() < TRANSIENT:
        return None
    sign = _permanent_set(study, estimate, errors)
    if not sign and np.median(errors[setup.used]) > ROUGH and setup.measured.all():
        sign = _mending_law(study, estimate)
    if not sign:
        return None
    advice = "Give its storeys, bars or springs `hysteresis`"
    if study.built_in.hysteresis:
        advice = "Check that `hysteresis` names every element that may yield, and their start"
    return Finding(
        "doubtful",
        f"The structure probably yielded: a linear model misses the sensors by up to "
        f"{errors.max():.0%}, and {sign}. These stiffnesses and displacements are then wrong. "
        f"{advice}, under [structure].",
    )


def _permanent_set(study: Study, estimate: Estimate, errors: np.ndarray) -> str:
    """A static sensor's zero that moved in the strong motion and stayed, if the others miss too."""
    times, level = estimate.problem.envelope
    onset = times[np.argmax(level > level.max() / 2)] - 2 * estimate.problem.period
    late = max(times[level.argmax()], np.interp(0.7, [0, 1], times[[0, -1]]))
    used = estimate.calibration.fit.setup.used
    for i, (name, sensor) in enumerate(study.sensors.items()):
        if not sensor.is_static or np.delete(errors * used, i).max(initial=0) < SLIGHT:
            continue
        r = estimate.readings[name]
        time, misses = (x[r.use < Use.left_out] for x in (r.time, r.measured - r.estimated))
        before, after = misses[time < onset], misses[time > late]
        if len(before) < 4 or len(after) < 8:
            continue
        first, last = (half.mean() - before.mean() for half in np.array_split(after, 2))
        least = max(SLIGHT * np.ptp(r.measured) / 2, 4 * before.std() / np.sqrt(len(before)))
        if min(abs(first), abs(last)) > least and first * last > 0:
            return f"{name} keeps a permanent set"
    return ""


def _mending_law(study: Study, estimate: Estimate) -> str:
    """A quick fit in which every storey, bar and spring may yield, from half of its peak."""
    structure, problem = untied_structure(study), estimate.problem
    most = min(MOST_TRIED, 2 * estimate.calibration.fit.setup.used.sum())
    if not 0 < len(structure.links) <= most or not study.inputs or study.built_in.hysteresis:
        return ""
    rows = link_rows(structure, list(structure.links)) @ problem.model.expansion
    peaks = np.full(len(rows), TINY)
    for track in problem.forward(problem.filter()):
        peaks = np.maximum(peaks, np.abs(track.means[:, problem.model.u] @ rows.T).max(axis=0))
    laws = {n: Law(yield_deformation=x / 2) for n, x in zip(structure.links, peaks, strict=True)}
    spec = study.structure.model_copy(update={"hysteresis": laws})
    trial = study.model_copy(update={"structure": spec, "estimation": Estimation()})
    timeline, none = estimate.record.timeline, [Correction()] * len(estimate.record.gains)
    try:
        setup = setup_for(trial, with_corrections(trial, timeline, none), [])
        fit = quick(starting(setup, stiffened(setup, estimate.calibration.fit)))
    except Breakdown:
        return ""
    ductility, lost = yielding.extent(fit)[1:]
    names = [
        n for n, x, y in zip(laws, ductility, lost, strict=True) if x > DUCTILE and y > NOTABLE
    ]
    if not names or not is_settled(fit):
        return ""
    return f"a model in which {', '.join(names)} can yield fits them"
