"""The estimation step: fit the model, then pass the filter over the record."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from polyrate.analysis.alignment import Aligned
from polyrate.analysis.estimation import setups
from polyrate.analysis.estimation.fitting import fit_record
from polyrate.analysis.estimation.histories import Histories, follow_record
from polyrate.analysis.estimation.yield_signs import YieldSigns, signs_of_yield
from polyrate.analysis.saved import Saved
from polyrate.estimators.channels.corrections import corrected_record
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.inference.comparison import Change, changes_since, released
from polyrate.estimators.inference.fit import Fit, Known
from polyrate.estimators.likelihoods.whittle.likelihood import WhittleLikelihood
from polyrate.estimators.motion.base import Motion, Progress
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.estimators.motion.nonlinear import NonlinearMotion
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.study import Study
from polyrate.schemas.warm_start import WarmStart


@dataclass(frozen=True)
class Estimate:
    """All that was learnt from one record. The checks read this, and fit nothing."""

    aligned: Aligned
    fit: Fit
    motion: Motion
    histories: Histories
    drifting: list[str]  # the accelerometers whose bias was estimated unasked
    yield_signs: YieldSigns | None  # in a structure that was taken as linear
    passes: float  # the filter's steps, forward and backward, divided by the record's number
    calibration: Saved | None  # that was applied
    changes: list[Change]  # since then

    @property
    def study(self) -> Study:
        return self.aligned.study


class Diverged(EstimationError):
    """The arithmetic broke down. `fit` is there if that happened after it."""

    def __init__(self, text: str, fit: Fit | None = None) -> None:
        super().__init__(text)
        self.fit = fit


@threadpool_limits.wrap(1, "blas")  # the matrices are small, and more threads only spin
def estimate(
    aligned: Aligned,
    folder: Path | None = None,
    progress: Progress = lambda *_: None,
    start: WarmStart | Known | None = None,
    calibration: Saved | None = None,
) -> Estimate:
    """Raises Diverged if the filter or the fit breaks down.

    Args:
        folder: Where the Parquet tables are written as they come. With none, they are not kept.
        progress: Is told each stage, and the share of it that is done.
        start: Another record's result, to climb from before any search. What is `Known` is the
            prior too, and then nothing is searched.
        calibration: One to apply, in place of a `start`.
    """
    study, timeline, fit = aligned.study, aligned.timeline, None
    drifting = setups.drifting_channels(study, timeline)
    biased, changes = setups.biased_channels(study, drifting), list[Change]()
    try:
        if calibration:
            fit, changes = _applied(aligned, biased, calibration, progress)
        else:
            fit = fit_record(study, timeline, biased, progress, start)
        motion = _motion(aligned, fit)
        histories = follow_record(aligned, motion, folder, progress)
    except np.linalg.LinAlgError as error:
        raise Diverged(f"The calibration broke down ({error}).") from None
    except MemoryError:
        raise EstimationError(
            "The machine ran out of memory. Use fewer sensors or a shorter record.window, or run "
            "fewer workers at a time."
        ) from None
    except Breakdown as error:
        raise Diverged(str(error), fit) from None
    signs = signs_of_yield(study, motion, histories) if isinstance(motion, LinearMotion) else None
    passes = motion.work / len(motion.record.timeline.time)
    return Estimate(aligned, fit, motion, histories, drifting, signs, passes, calibration, changes)


def fit_with(aligned: Aligned, known: Known) -> Fit:
    """The fit alone, with what other records have shown as its prior."""
    study, timeline = aligned.study, aligned.timeline
    biased = setups.biased_channels(study, setups.drifting_channels(study, timeline))
    return fit_record(study, timeline, biased, lambda *_: None, known)


def _applied(
    aligned: Aligned, biased: list[str], saved: Saved, progress: Progress
) -> tuple[Fit, list[Change]]:
    """The fit with a calibration as its prior, and what has changed since that."""
    study, timeline, calibrated = aligned.study, aligned.timeline, saved.calibrated
    names = timeline.sensor_names + timeline.load_inputs
    corrections = [Correction(c.gain, c.delay, c.slip, c.origin) for c in saved.channels(study)]
    known = Known(released(calibrated), names, corrections, saved.content.start)
    fit = fit_record(study, timeline, biased, progress, known)
    changes = changes_since(calibrated, fit.posterior)
    if not all(change.is_of_parameters for change in changes):
        # While a gain or a mass that had changed was held, the stiffness made up for it.
        known = known._replace(prior=released(calibrated, changes))
        fit = fit_record(study, timeline, biased, progress, known)
        changes = changes_since(calibrated, fit.posterior)
    return fit, changes


def _motion(aligned: Aligned, fit: Fit) -> Motion:
    study, timeline = aligned.study, aligned.timeline
    wanted = setups.wanted_columns(study)
    if isinstance(fit.likelihood, WhittleLikelihood):
        given = setups.given_levels(study, timeline)
        return LinearMotion(fit, timeline, given, wanted, setups.zeroed_sensors(study))
    return NonlinearMotion(fit, corrected_record(timeline, fit.corrections.each), wanted)
