"""Whether a structure that was taken as linear has in fact yielded."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.analysis.estimation.fitting import linear_start
from polyrate.analysis.estimation.histories import Histories
from polyrate.analysis.estimation.setups import nonlinear_setup
from polyrate.analysis.model.build import untied_structure
from polyrate.estimators.channels.corrections import corrected_record
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.inference import nonlinear
from polyrate.estimators.inference.gross_errors import NOTABLE, ROUGH
from polyrate.estimators.inference.linear.search import LinearFit
from polyrate.estimators.inference.optimiser import maximise
from polyrate.estimators.likelihoods.innovations import yielding
from polyrate.estimators.likelihoods.innovations.setup import NonlinearSetup
from polyrate.estimators.likelihoods.whittle.residuals import kurtosis
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.record import Use
from polyrate.schemas.structure import Law
from polyrate.schemas.study import Estimation, Study
from polyrate.structures.bouc_wen import TINY
from polyrate.structures.hysteresis import link_rows

TRANSIENT = 1.5  # the motion's amplitude at its peak over its mean: steady motion does not yield
SLIGHT = 0.05  # a smaller output error is ignored, as is a permanent set below this of the peak
MOST_TRIED = 12  # elements, and two for each sensor: more would take minutes and prove little
HELPS = 0.7  # of the linear fit's output error: a law that soon does no better will not mend it
DUCTILE = 1.5  # a ductility that is beyond doubt


class YieldSigns(NamedTuple):
    """One of the two is given."""

    permanent_set: str = ""  # the sensor that keeps one
    elements: tuple[str, ...] = ()  # whose yielding mends the fit


def signs_of_yield(study: Study, motion: LinearMotion, histories: Histories) -> YieldSigns | None:
    """After an event that a linear model fits poorly: a permanent set, or a law that mends it."""
    setup, errors = motion.fit.likelihood.setup, motion.fit.likelihood.output_errors
    if errors.max() < SLIGHT or motion.envelope[1].max() < TRANSIENT:
        return None
    if sensor := _permanent_set(study, motion, histories):
        return YieldSigns(permanent_set=sensor)
    worth_trying = np.median(errors[setup.used]) > ROUGH and setup.measured.all()
    # Yielding leaves its residual in the strong motion. One that is steady has another cause.
    worth_trying = worth_trying and kurtosis(motion.fit.likelihood.parts) > 1
    elements = _mending_elements(study, motion) if worth_trying else ()
    return YieldSigns(elements=elements) if elements else None


def _permanent_set(study: Study, motion: LinearMotion, histories: Histories) -> str:
    """A static sensor whose zero moved in the strong motion and stayed, if others miss too."""
    (times, level), likelihood = motion.envelope, motion.fit.likelihood
    onset = times[np.argmax(level > level.max() / 2)] - 2 * motion.period
    late = max(times[level.argmax()], np.interp(0.7, [0, 1], times[[0, -1]]))
    errors = likelihood.output_errors * likelihood.setup.used
    for i, (name, spec) in enumerate(study.sensors.items()):
        if not spec.is_static or np.delete(errors, i).max(initial=0) < SLIGHT:
            continue
        sensor = histories.sensors[name]
        measured, kept = sensor.channel.values, sensor.use < Use.left_out
        time, misses = sensor.channel.time[kept], (measured - sensor.estimated)[kept]
        before, after = misses[time < onset], misses[time > late]
        if len(before) < 4 or len(after) < 8:
            continue
        first, last = (half.mean() - before.mean() for half in np.array_split(after, 2))
        least = max(SLIGHT * np.ptp(measured) / 2, 4 * before.std() / np.sqrt(len(before)))
        if min(abs(first), abs(last)) > least and first * last > 0:
            return name
    return ""


def _mending_elements(study: Study, motion: LinearMotion) -> tuple[str, ...]:
    """Those that yield in a quick fit which lets every storey, bar and spring do so, if it fits."""
    structure, passes = untied_structure(study), motion.passes
    most = min(MOST_TRIED, 2 * passes.setup.used.sum())
    if not 0 < len(structure.links) <= most or not study.inputs or study.built_in.hysteresis:
        return ()
    rows = link_rows(structure, list(structure.links)) @ passes.model.expansion
    peaks = np.full(len(rows), TINY)
    for track in passes.forward(passes.filter()):
        peaks = np.maximum(peaks, np.abs(track.means[:, passes.model.u] @ rows.T).max(axis=0))
    laws = {n: Law(yield_deformation=x / 2) for n, x in zip(structure.links, peaks, strict=True)}
    spec = study.structure.model_copy(update={"hysteresis": laws})
    trial = study.model_copy(update={"structure": spec, "estimation": Estimation()})
    record = corrected_record(motion.record.timeline, [Correction()] * len(motion.record.gains))
    try:
        setup = nonlinear_setup(trial, record, [])
        posterior = _with_yielding(setup, motion.fit)
    except Breakdown:
        return ()
    _, ductility, lost = yielding.extent(posterior.likelihood)
    names = tuple(np.array(list(laws))[(ductility > DUCTILE) & (lost > NOTABLE)].tolist())
    return names if names and nonlinear.is_close(posterior) else ()


def _with_yielding(setup: NonlinearSetup, linear: LinearFit) -> nonlinear.NonlinearPosterior:
    """A short fit of the stiffnesses and the laws. Each unknown costs a pass in every round."""
    start = nonlinear.starting(setup, linear_start(setup, linear))
    structure, free = yielding.hysteretic(start.likelihood).structure, start.free.copy()
    free[start.unknowns["parameters"]] &= (structure.is_stiffness() | structure.is_of_law())[
        setup.model.estimated
    ]
    posterior = maximise(replace(start, free=free), rounds=3, tolerance=3.0)
    if posterior.likelihood.output_errors.max() > HELPS * linear.likelihood.output_errors.max():
        return posterior
    return maximise(replace(posterior, free=start.free), rounds=10, tolerance=3.0)
