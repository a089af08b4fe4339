"""Every channel on one timeline: the union of their own times. Nothing is resampled."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from polyrate.estimators.channels.screening import median_interval, sound_samples, step_times
from polyrate.estimators.series import LoadHold
from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_CELLS, MAX_STEPS
from polyrate.schemas.record import GAP, Channel, Use

ROUNDING = 1e-3  # of the fastest interval: times closer than this are one step
FEWEST_STEPS = 20  # with fewer, not even one mode could be fitted
NEAR_GAP = 101  # samples around a gap, whose size is a guess at what was lost


@dataclass(frozen=True)
class Timeline:
    time: np.ndarray  # of each step, in seconds
    channels: dict[str, Channel]  # screened: the sensors, then the measured inputs
    sensor_names: list[str]
    load_inputs: list[str]  # for each of the model's loads, the input that it is one of
    holds: list[LoadHold]  # for each load
    rates: dict[str, float]  # by channel, in Hz, as used

    @property
    def interval(self) -> float:
        """The fastest channel's, in seconds."""
        return 1 / max(self.rates.values())

    def sensors(self, held_out: bool = False) -> list[Channel]:
        """Each sensor's sound samples. One that is held out has none, unless they are asked for."""
        channels = (self.channels[name] for name in self.sensor_names)
        return [sound_samples(c) if held_out or not c.held_out else c.emptied() for c in channels]

    def loads(self) -> list[Channel]:
        """Each load's sound samples. One that nobody measured has none."""
        return [
            sound_samples(self.channels[name])
            if name in self.channels
            else Channel(np.zeros(0), np.zeros(0), input=name)
            for name in self.load_inputs
        ]

    def placed(self, channel: Channel) -> Channel:
        """The channel with the step of each of its samples."""
        return replace(channel, steps=step_of(self.time, channel.time))


def merge(
    channels: dict[str, Channel], sensor_names: list[str], load_inputs: list[str]
) -> Timeline:
    """The timeline of screened channels. Raises InputError if they cannot be filtered."""
    times = {name: step_times(channel) for name, channel in channels.items()}
    intervals = {name: median_interval(time) for name, time in times.items()}
    used = [name for name in sensor_names if np.any(channels[name].use == Use.used)]
    if not used:
        raise InputError(
            f"no sensor is left to filter on: {', '.join(sensor_names)} are all held out or "
            "dead. Check the columns, and `holdout`."
        )
    span = min(t[0] for t in times.values()), max(t[-1] for t in times.values())
    # An unknown load changes its slope at the samples of the fastest sensor.
    fastest = min(used, key=intervals.__getitem__)
    clocks = {name: name if name in channels else fastest for name in load_inputs}
    filled = {c: _filled(c, channels[c], span) for c in dict.fromkeys(clocks.values())}

    time = union([*times.values(), *filled.values()], ROUNDING * min(intervals.values()))
    _check_size(len(time), len(channels))
    holds = {}
    for name, clock in clocks.items():
        steps = np.unique(step_of(time, filled[clock]))
        unknown = LoadHold(steps, np.full(len(steps), np.nan), measured=False)
        holds[name] = _measured(name, channels[name], time, steps) if name in channels else unknown
    rates = {name: 1 / interval for name, interval in intervals.items()}
    each_load = [holds[name] for name in load_inputs]
    return Timeline(time, channels, sensor_names, load_inputs, each_load, rates)


def step_of(timeline: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each step is the earliest of the times that were merged into it."""
    return np.searchsorted(timeline, times, side="right") - 1


def union(clocks: list[np.ndarray], rounding: float) -> np.ndarray:
    """All of these times in order, with those closer than `rounding` seconds as one."""
    distinct: list[np.ndarray] = []
    for clock in clocks:
        if len(clock) and not any(np.array_equal(clock, other) for other in distinct):
            distinct.append(clock)
            # Two samples of one channel are never one step.
            rounding = min(rounding, (clock[1:] - clock[:-1]).min(initial=np.inf) / len(clocks))
    return merged(distinct, rounding)


def merged(clocks: list[np.ndarray], rounding: float) -> np.ndarray:
    """The same, for times of which no two of one clock are so close."""
    time = np.concatenate(clocks)
    time.sort(kind="stable")
    return np.concatenate([time[:1], time[1:][time[1:] - time[:-1] > rounding]])


def gap_correlation(values: np.ndarray) -> float:
    """The AR(1) coefficient of a process that changes as quickly as these samples do."""
    roughness = np.sqrt(np.mean(np.diff(values) ** 2) / np.mean(values**2))
    return min(float(np.exp(-roughness)), 0.999)


def missing_share(hold: LoadHold) -> float:
    """Of a measured load's samples. A few at either end come of clocks that differ, and pass."""
    missing = np.isnan(hold.values)
    return float(missing.mean()) if hold.measured and missing[3:-3].any() else 0.0


def _filled(name: str, channel: Channel, span: tuple[float, float]) -> np.ndarray:
    """A channel's times, carried on at its usual rate through gaps and to the record's ends."""
    time = step_times(channel)
    if len(time) < 2:
        raise InputError(f"{channel.source}: {name} has too few samples. Check its `rate`.")
    usual = median_interval(time)
    before, after = (
        int((end - ROUNDING * usual) // usual) + 1
        for end in (time[0] - span[0], span[1] - time[-1])
    )
    steps = np.diff(time) / usual
    counts = np.where(steps > GAP, np.round(steps), 1)
    _check_size(int(before + counts.sum() + after), 1)
    places = np.concatenate([[0], np.cumsum(counts)])
    inside = np.interp(np.arange(places[-1] + 1), places, time)
    lead = time[0] - usual * np.arange(before, 0, -1)
    tail = time[-1] + usual * np.arange(1, after + 1)
    filled = np.concatenate([lead, inside, tail])
    filled[[0, -1]] = span
    return filled


def _measured(name: str, channel: Channel, time: np.ndarray, steps: np.ndarray) -> LoadHold:
    used = channel.rows(channel.use == Use.used)
    values = np.full(len(steps), np.nan)
    values[np.searchsorted(steps, step_of(time, used.time))] = used.values
    hold, missing = LoadHold(steps, values), np.isnan(values)
    if (share := missing_share(hold)) > 0.5:
        raise InputError(
            f"The input {name} is missing for {share:.2%} of the record, first at "
            f"{time[steps[missing.argmax()]]:.6g} s. Set record.window to the part that it covers, "
            "or check its file and `delay`."
        )
    if not missing.any() or not used.values.any():
        return hold
    # What happened in a gap may be as strong as the record at large, or as the motion around it.
    around = ndimage.maximum_filter1d(missing, NEAR_GAP) & ~missing
    sd = float(np.sqrt(max(np.mean(used.values**2), np.mean(values[around] ** 2))))
    return hold._replace(ar_coefficient=gap_correlation(used.values), sd=sd)


def _check_size(steps: int, channels: int) -> None:
    if steps < FEWEST_STEPS:
        raise InputError(
            f"the record has only {steps} steps, too few to estimate anything. "
            "Check record.window and the channels' `rate`."
        )
    if steps > MAX_STEPS or steps * channels > MAX_CELLS:
        raise InputError(
            f"{steps:,} steps of {channels} channels are beyond the limits of "
            f"{MAX_STEPS:,} steps and {MAX_CELLS:,} steps times channels. Split the record, set "
            "record.window or a lower `rate`, and check that the files' clocks agree."
        )
