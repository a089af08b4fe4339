"""The record as the filter gets it: with its channels' gains and clocks undone."""

from dataclasses import dataclass, replace

import numpy as np

from polyrate.estimators.channels.timeline import Timeline, merge
from polyrate.estimators.series import LoadHold
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.record import Channel, Use


@dataclass(frozen=True)
class ChannelCorrections:
    """What a search did to the channels before it fitted them.

    Channels are numbered as the sensors, and then the loads.
    """

    each: list[Correction]  # of a gain or a clock that was far off, or that the study leaves open
    faulty: tuple[int, ...] = ()  # the channels that were corrected unasked
    swapped: tuple[int, ...] = ()  # two sensors that were exchanged
    silent: tuple[int, ...] = ()  # sensors that hold only noise, and are left out
    tones: tuple[float, ...] = ()  # in Hz, taken out of every sensor
    tone_variances: np.ndarray | None = None  # by sensor

    def is_empty(self) -> bool:
        untouched = all(correction == Correction() for correction in self.each)
        return untouched and not (self.swapped or self.silent or self.tones)


@dataclass(frozen=True)
class CorrectedRecord:
    timeline: Timeline  # on the corrected clocks
    corrections: list[Correction]  # by channel, in total
    sensors: list[Channel]  # the sound samples in true units, placed on it; held-out ones too
    holds: list[LoadHold]  # in true units

    @property
    def gains(self) -> np.ndarray:
        return np.array([correction.gain for correction in self.corrections])


def corrected_record(
    timeline: Timeline, corrections: list[Correction], swapped: tuple[int, ...] = ()
) -> CorrectedRecord:
    """With these gains and clocks undone, and the loggers' filters. Samples move, where need be."""
    timeline, count = _retimed(timeline, corrections, swapped), len(timeline.sensor_names)
    sensors = [
        timeline.placed(replace(sensor, values=sensor.values / correction.gain))
        for sensor, correction in zip(timeline.sensors(held_out=True), corrections, strict=False)
    ]
    holds = []
    for hold, load, c in zip(timeline.holds, timeline.loads(), corrections[count:], strict=True):
        if hold.measured:
            values = hold.values.copy()
            values[np.isfinite(values)] = load.values / c.gain
            hold = hold._replace(values=values, sd=hold.sd / abs(c.gain))
        holds.append(hold)
    return CorrectedRecord(timeline, corrections, sensors, holds)


def _retimed(
    timeline: Timeline, corrections: list[Correction], swapped: tuple[int, ...]
) -> Timeline:
    """Samples that move beyond the span of the channels that stay are left out."""
    names = timeline.sensor_names + timeline.load_inputs
    clocks = {name: c for name, c in zip(names, corrections, strict=True) if c.delay or c.slip}
    if not (clocks or swapped):
        return timeline
    channels = dict(timeline.channels)
    for a, b in zip(swapped, swapped[::-1], strict=True):
        channels[names[a]] = timeline.channels[names[b]]
    fixed = [c.time[c.use < Use.left_out] for name, c in channels.items() if name not in clocks]
    first = min((time[0] for time in fixed), default=-np.inf)
    last = max((time[-1] for time in fixed), default=np.inf)
    for name, clock in clocks.items():
        time = clock.true_times(channels[name].time)
        use = np.where((first <= time) & (time <= last), channels[name].use, Use.outside)
        channels[name] = replace(channels[name], time=time, use=use.astype(np.int8))
    return merge(channels, timeline.sensor_names, timeline.load_inputs)
