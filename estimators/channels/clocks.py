"""Matching channels to what they should have read, where a gain or a clock may be far off."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from polyrate.estimators.signals.matching import Correction, Match, match
from polyrate.schemas.record import Channel

SAME_TIMES = 0.9  # of their samples: channels that share so many times share a logger


def is_open(channel: Channel) -> bool:
    return channel.free_gain or channel.free_delay


def corrected(channel: Channel, correction: Correction) -> Channel:
    time, values = correction.true_times(channel.time), channel.values / correction.gain
    return replace(channel, time=time, values=values)


def opened(channel: Channel, fault: Correction) -> Channel:
    """With its gain and its clock left open, as far as this fault concerns them."""
    gain, delay = channel.free_gain or fault.gain != 1, channel.free_delay or fault.delay != 0
    return replace(channel, free_gain=gain, free_delay=delay)


def as_allowed(correction: Correction, channel: Channel) -> Correction:
    """Only the part of a correction that the channel leaves open."""
    clock = correction if channel.free_delay else Correction()
    return replace(clock, gain=correction.gain if channel.free_gain else 1.0)


def matches(
    sensors: Mapping[int, Channel], time: np.ndarray, readings: np.ndarray, loads: list[Channel]
) -> dict[int, Match]:
    """The likeliest correction of each of these sensors that is open.

    Channels with the same sample times most likely share a clock. So a sensor first tries that of
    such a load, or else that of the sensor among them whose match is the clearest.

    Args:
        sensors: By their row in `readings`.
        time, readings: Evenly spaced times, and what the sensors should read, as (sensors, times).
    """

    def matched(i: int, like: Correction | None = None) -> Match:
        s = sensors[i]
        return match(s.time, s.values, time, readings[i], s.free_gain, s.free_delay, like)

    alone = {i: matched(i) for i, sensor in sensors.items() if is_open(sensor)}
    chosen = {}
    for i, best in alone.items():
        alike = [k for k in alone if _same_times(sensors[k], sensors[i])]
        leader = max(alike, key=lambda k: (sensors[k].free_delay, alone[k].evidence), default=i)
        if any(load and not load.free_delay and _same_times(load, sensors[i]) for load in loads):
            best = matched(i, Correction())
        elif leader != i:
            best = matched(i, alone[leader].correction)
        chosen[i] = best._replace(correction=as_allowed(best.correction, sensors[i]))
    return chosen


def _same_times(first: Channel, second: Channel) -> bool:
    shared = len(np.intersect1d(first.time, second.time, assume_unique=True))
    return shared > SAME_TIMES * max(len(first.time), len(second.time))
