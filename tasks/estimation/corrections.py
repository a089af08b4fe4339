"""The record as the filter gets it: with the gains and clocks that the calibration found."""

from dataclasses import dataclass, replace

import numpy as np

from polyrate.estimators.calibration import channels
from polyrate.estimators.calibration.calibrate import Calibration
from polyrate.estimators.calibration.residuals import predicted
from polyrate.estimators.calibration.setup import Signal
from polyrate.estimators.series import Samples, Series
from polyrate.estimators.signals.matching import Correction
from polyrate.estimators.signals.sampling import advanced, hold_correction
from polyrate.schemas.study import Study
from polyrate.tasks.alignment.screening import Screened, Use
from polyrate.tasks.alignment.timeline import Timeline, merge, step_of
from polyrate.tasks.estimation.setup import signal_of
from polyrate.tasks.model import load_inputs


@dataclass(frozen=True)
class CorrectedRecord:
    """By channel: the sensors, then the loads."""

    timeline: Timeline  # on the corrected clocks
    series: Series
    gains: np.ndarray
    delays: np.ndarray
    slips: np.ndarray
    values: list[np.ndarray]  # each sensor's corrected samples, whether used or held out


def correct(study: Study, timeline: Timeline, calibration: Calibration) -> CorrectedRecord:
    """A clock that was far off moves its samples. A small delay is taken out of their values,
    so that channels which share their times still do."""
    fit, model = calibration.fit, calibration.fit.setup.model
    names = [*model.sensors, *(load.input for load in fit.setup.loads)]
    corrections = _with_held_out(study, timeline, calibration)
    gains, delays = channels.totals(fit, corrections)
    swapped = [names[i] for i in calibration.channels.swapped]
    timeline = retimed(study, timeline, dict(zip(names, corrections, strict=True)), swapped)

    time, loads, added = timeline.time, list(timeline.series.loads), []
    on_a, on_loads = model.split()[2:]
    for j in np.flatnonzero(fit.setup.measured):
        values, place = loads[j].values.copy(), len(model.sensors) + j
        values[np.isfinite(values)] = signal_of(study, timeline, names[place]).values / gains[place]
        extra = fit["hold"] * np.nan_to_num(hold_correction(values))
        loads[j] = loads[j]._replace(values=values + extra, sd=loads[j].sd / abs(gains[place]))
        added.append((on_a @ model.push[:, j] + on_loads[:, j], time[loads[j].steps], extra))

    sensors, corrected = [], []
    for i, (name, spec) in enumerate(study.sensors.items()):
        signal = own_samples(study, timeline, name)
        values, delay = signal.values / gains[i], fit["delay"][i]
        if signal and abs(delay) > 1e-3 * fit.setup.interval:
            values = advanced(signal.time, values, delay)
        # An accelerometer feels a force itself, and not what its hold was given beyond that.
        values = values + sum(row[i] * np.interp(signal.time, *x) for row, *x in added if row[i])
        corrected.append(values)
        sensors.append(Samples(step_of(time, signal.time), values * (not spec.holdout)))
    slips = np.array([c.slip for c in corrections])
    return CorrectedRecord(timeline, Series(time, sensors, loads), gains, delays, slips, corrected)


def retimed(
    study: Study, timeline: Timeline, corrections: dict[str, Correction], swapped: list[str]
) -> Timeline:
    clocks = {name: c for name, c in corrections.items() if c.delay or c.slip}
    if not (clocks or swapped):
        return timeline
    exchanged = {a: timeline.channels[b] for a, b in zip(swapped, swapped[::-1], strict=True)}
    return merge(study, timeline.record, _retimed(timeline.channels | exchanged, clocks))


def with_corrections(
    study: Study, timeline: Timeline, corrections: list[Correction]
) -> CorrectedRecord:
    """With these gains and clocks undone, and the loggers' filters."""
    names = [*study.sensors, *load_inputs(study).values()]
    timeline = retimed(study, timeline, dict(zip(names, corrections, strict=True)), [])
    gains, delays, slips = np.array([(c.gain, c.delay, c.slip) for c in corrections]).T
    sensors, loads, corrected = [], [], []
    for (name, spec), gain in zip(study.sensors.items(), gains, strict=False):
        signal = own_samples(study, timeline, name)
        corrected.append(signal.values / gain)
        count = 0 if spec.holdout else len(signal.time)
        sensors.append(Samples(step_of(timeline.time, signal.time[:count]), corrected[-1][:count]))
    for place, load in enumerate(timeline.series.loads, len(sensors)):
        values = load.values.copy()
        values[np.isfinite(values)] = signal_of(study, timeline, names[place]).values / gains[place]
        loads.append(load._replace(values=values, sd=load.sd / abs(gains[place])))
    series = Series(timeline.time, sensors, loads)
    return CorrectedRecord(timeline, series, gains, delays, slips, corrected)


def own_samples(study: Study, timeline: Timeline, name: str) -> Signal:
    """A sensor's, whether they are used or held out."""
    return signal_of(
        study, timeline, name, Use.held_out if study.sensors[name].holdout else Use.used
    )


def _with_held_out(study: Study, timeline: Timeline, calibration: Calibration) -> list[Correction]:
    """A held-out sensor's open gain and clock are fitted to its prediction alone."""
    corrections = list(calibration.channels.corrections)
    specs = dict(enumerate(study.sensors.items()))
    held = [
        i
        for i, (_, spec) in specs.items()
        if spec.holdout and "estimate" in (spec.gain, spec.delay)
    ]
    if held:
        # The sensors in the fit come along, to lend a clock that they share.
        signals = {i: own_samples(study, timeline, name) for i, (name, _) in specs.items()}
        found = channels.matches(
            signals, *predicted(calibration.fit.main), calibration.fit.setup.loads
        )
        for i in held:
            corrections[i] = found[i].correction
    return corrections


def _retimed(screened: dict[str, Screened], clocks: dict[str, Correction]) -> dict[str, Screened]:
    """Samples that move beyond the span of the channels that stay are left out."""
    fixed = [c.time for name, c in screened.items() if name not in clocks]
    first, last = (
        min((t[0] for t in fixed), default=-np.inf),
        max((t[-1] for t in fixed), default=np.inf),
    )
    moved = dict(screened)
    for name, clock in clocks.items():
        own = screened[name]
        time = clock.true_times(own.channel.time)
        use = np.where((first <= time) & (time <= last), own.use, Use.outside).astype(np.int8)
        moved[name] = replace(own, channel=replace(own.channel, time=time), use=use)
    return moved
