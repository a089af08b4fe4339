"""Every channel on one timeline: the union of their own times. Nothing is resampled."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.series import LoadSamples, Samples, Series
from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_CELLS, MAX_STEPS
from polyrate.schemas.record import Record
from polyrate.schemas.study import Input, Sensor, Study
from polyrate.tasks.alignment.screening import Screened, Use, interval, screen
from polyrate.tasks.alignment.sizes import implausible
from polyrate.tasks.model import load_inputs

ROUNDING = 1e-3  # of the fastest interval: times closer than this are one step
GAP = 1.75  # of a channel's usual interval; jitter stays below it
FEWEST_STEPS = 20


@dataclass(frozen=True)
class Timeline:
    series: Series
    record: Record
    channels: dict[str, Screened]  # sensors and measured inputs
    rates: dict[str, float]  # in Hz, as used
    findings: list[Finding]

    @property
    def time(self) -> np.ndarray:
        return self.series.time

    @property
    def warnings(self) -> list[str]:
        return [finding.text for finding in self.findings]


def align(study: Study, record: Record) -> Timeline:
    specs: dict[str, Sensor | Input] = {**study.sensors}
    specs |= {name: spec for name, spec in study.inputs.items() if spec.measured}
    return merge(study, record, {n: screen(n, s, record.channels[n]) for n, s in specs.items()})


def merge(study: Study, record: Record, channels: dict[str, Screened]) -> Timeline:
    findings = [finding for channel in channels.values() for finding in channel.findings]
    if study.structure.type != "python":  # a model of the user's own may have any units
        specs: dict[str, Sensor | Input] = {**study.sensors, **study.inputs}
        calibrated = (name for name in channels if specs[name].gain is None)
        findings += [f for name in calibrated for f in implausible(name, record.channels[name])]
    times = {name: channel.time for name, channel in channels.items()}
    intervals = {name: interval(time) for name, time in times.items()}
    heard = [name for name in study.sensors if np.any(channels[name].use == Use.used)]
    if not heard:
        raise InputError(
            f"{study.path}: no sensor is left to filter on: {', '.join(study.sensors)} are all "
            "held out or dead. Check the columns, and `holdout`."
        )
    span = min(t[0] for t in times.values()), max(t[-1] for t in times.values())
    # An unknown load turns at the samples of the fastest sensor.
    fastest = min(heard, key=intervals.__getitem__)
    clocks = {name: name if spec.measured else fastest for name, spec in study.inputs.items()}
    holds = {c: _filled(study, c, channels[c], span) for c in dict.fromkeys(clocks.values())}

    time = _union([*times.values(), *holds.values()], ROUNDING * min(intervals.values()))
    _check_size(study, len(time), len(channels))

    def placed(name: str) -> Samples:
        used = channels[name].use == Use.used
        channel = channels[name].channel
        return Samples(step_of(time, channel.time[used]), channel.values[used])

    loads = []
    for name, spec in study.inputs.items():
        steps = np.unique(step_of(time, holds[clocks[name]]))
        if spec.measured:
            loads.append(_measured(steps, placed(name)))
            findings += _gaps(study, name, loads[-1], time)
        else:
            unknown = LoadSamples(steps, np.full(len(steps), np.nan), measured=False)
            loads += [unknown] * list(load_inputs(study).values()).count(name)
    series = Series(time, [placed(name) for name in study.sensors], loads)
    return Timeline(series, record, channels, {n: 1 / dt for n, dt in intervals.items()}, findings)


def step_of(timeline: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each step is the earliest of the times that were merged into it."""
    return np.searchsorted(timeline, times, side="right") - 1


def _union(clocks: list[np.ndarray], rounding: float) -> np.ndarray:
    distinct: list[np.ndarray] = []
    for clock in clocks:
        if not any(np.array_equal(clock, other) for other in distinct):
            distinct.append(clock)
            # Two samples of one channel are never one step.
            rounding = min(rounding, np.diff(clock).min(initial=np.inf) / len(clocks))
    merged = np.sort(np.concatenate(distinct), kind="stable")
    return merged[np.diff(merged, prepend=-np.inf) > rounding]


def _filled(study: Study, name: str, channel: Screened, span: tuple[float, float]) -> np.ndarray:
    """A channel's times, carried on at its usual rate through gaps and to the record's ends."""
    time = channel.time
    if len(time) < 2:
        raise InputError(f"{channel.channel.source}: {name} has too few samples. Check its `rate`.")
    usual = interval(time)
    before, after = (
        int((end - ROUNDING * usual) // usual) + 1
        for end in (time[0] - span[0], span[1] - time[-1])
    )
    steps = np.diff(time) / usual
    counts = np.where(steps > GAP, np.round(steps), 1)
    _check_size(study, int(before + counts.sum() + after), 1)
    places = np.concatenate([[0], np.cumsum(counts)])
    inside = np.interp(np.arange(places[-1] + 1), places, time)
    lead, tail = (
        time[0] - usual * np.arange(before, 0, -1),
        time[-1] + usual * np.arange(1, after + 1),
    )
    filled = np.concatenate([lead, inside, tail])
    filled[[0, -1]] = span
    return filled


def _measured(steps: np.ndarray, samples: Samples) -> LoadSamples:
    values = np.full(len(steps), np.nan)
    values[np.searchsorted(steps, samples.steps)] = samples.values
    missing = np.isnan(values)
    if not missing.any() or not samples.values.any():
        return LoadSamples(steps, values)
    # What happened in a gap may be as strong as the record at large, or as the motion around it.
    around = ndimage.maximum_filter1d(missing, 101) & ~missing
    sd = float(np.sqrt(max(np.mean(samples.values**2), np.mean(values[around] ** 2))))
    ar_coefficient = np.exp(
        -np.sqrt(np.mean(np.diff(samples.values) ** 2) / np.mean(samples.values**2))
    )
    return LoadSamples(steps, values, True, min(float(ar_coefficient), 0.999), sd)


def _gaps(study: Study, name: str, load: LoadSamples, time: np.ndarray) -> list[Finding]:
    missing = np.isnan(load.values)
    share = missing.mean()
    if not missing[3:-3].any():
        return []
    first = time[load.steps[missing.argmax()]]
    text = f"The input {name} is missing for {share:.2%} of the record, first at {first:.6g} s."
    if share > 0.5:
        raise InputError(
            f"{study.path}: {text} Set record.window to the part that it covers, or check its "
            "file and `delay`."
        )
    note = " It was treated as unknown there, not bridged."
    return [Finding("doubtful" if share > 0.1 else "good", text + note)]


def _check_size(study: Study, steps: int, channels: int) -> None:
    if steps < FEWEST_STEPS:
        raise InputError(
            f"{study.path}: the record has only {steps} steps, too few to estimate anything. "
            "Check record.window and the channels' `rate`."
        )
    if steps > MAX_STEPS or steps * channels > MAX_CELLS:
        raise InputError(
            f"{study.path}: {steps:,} steps of {channels} channels are beyond the limits of "
            f"{MAX_STEPS:,} steps and {MAX_CELLS:,} steps times channels. Split the record, set "
            "record.window or a lower `rate`, and check that the files' clocks agree."
        )
