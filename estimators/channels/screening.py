"""Which of a channel's samples the filter gets, and why the others are kept from it."""

from dataclasses import replace

import numpy as np

from polyrate.estimators.channels.logger_filters import passband, unfiltered
from polyrate.estimators.signals import health
from polyrate.schemas.channels import Input, Sensor
from polyrate.schemas.record import Channel, Use

FEWEST_DEAD = 8  # so few samples may be equal by chance
# A force may well be a plateau or a single tap, so it must reach its limit this often to clip.
INPUT_CLIPS = 3


def median_interval(time: np.ndarray) -> float:
    return float(np.median(np.diff(time))) if len(time) > 1 else np.inf


def screen(name: str, spec: Sensor | Input, channel: Channel) -> Channel:
    """The channel with a use for each sample, its faults, and what the study says of it."""
    faults = _faults(spec, channel)
    held_out = isinstance(spec, Sensor) and spec.holdout
    use = np.full(len(channel.time), Use.held_out if held_out else Use.used, np.int8)
    for faulty in faults.values():
        use[faulty] = Use.rejected
    if spec.rate is not None:
        kept = _at_rate(channel.time, spec.rate)
        use[~kept] = Use.left_out
        if "spikes" in faults:
            faults["spikes"] &= kept
    thinned = bool(np.any(use == Use.left_out))
    return replace(
        channel,
        use=use,
        faults={kind: channel.time[faulty] for kind, faulty in faults.items() if faulty.any()},
        held_out=held_out,
        aliases=thinned or (spec.type != "acceleration" and not spec.lowpass),
        filters=spec.filters,
        passband=passband(spec.filters),
        free_gain=spec.gain == "estimate",
        free_delay=spec.delay == "estimate",
        input=name,
    )


def sound_samples(channel: Channel) -> Channel:
    """A screened channel's samples that are used or held out, with its logger's filters undone."""
    kept = channel.use == (Use.held_out if channel.held_out else Use.used)
    sound = channel if kept.all() else channel.rows(kept)
    return replace(sound, values=unfiltered(channel.filters, sound.time, sound.values))


def step_times(channel: Channel) -> np.ndarray:
    """The times of a screened channel that are steps of the timeline."""
    return channel.time[channel.use < Use.left_out]


def _faults(spec: Sensor | Input, channel: Channel) -> dict[str, np.ndarray]:
    """By kind of fault, a flag for each sample."""
    values, is_sensor = channel.values, isinstance(spec, Sensor)
    if len(values) > FEWEST_DEAD and values.min() == values.max():
        return {"dead": np.full(len(values), is_sensor)}
    clipped = health.clipped(values, least_runs=1 if is_sensor else INPUT_CLIPS)
    if not is_sensor and spec.type != "ground_acceleration":  # a force may rest, or be one tap
        return {"clipped": clipped}
    stuck = health.stuck(values) & ~clipped
    if not is_sensor:  # a ground motion is often padded with zeros
        stuck &= np.abs(values + channel.offset) > 0
    return {"clipped": clipped, "stuck": stuck, "spikes": health.spikes(values) & ~clipped}


def _at_rate(time: np.ndarray, rate: float) -> np.ndarray:
    """Flags the samples nearest to the ticks of a slower clock. None is moved or averaged."""
    if rate * median_interval(time) > 0.999:
        return np.ones(len(time), bool)
    ticks = (time - time[0]) * rate
    tick = np.round(ticks)
    miss = np.abs(ticks - tick)
    order = np.lexsort((miss.round(6), tick))
    kept = np.zeros(len(time), bool)
    kept[order[np.diff(tick[order], prepend=-1) > 0]] = True
    return kept & (miss <= rate * median_interval(time))
