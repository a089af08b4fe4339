"""Which of a channel's samples the filter gets, and why the others are kept from it."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.signals import health
from polyrate.schemas.record import Channel
from polyrate.schemas.study import Input, Sensor


class Use(IntEnum):
    used = 0
    rejected = 1
    held_out = 2
    left_out = 3
    outside = 4  # of the record, once its clock is corrected


@dataclass(frozen=True)
class Screened:
    channel: Channel
    use: np.ndarray  # a Use per sample
    spikes: int
    findings: list[Finding]

    @property
    def time(self) -> np.ndarray:
        """The samples that are steps of the timeline: all but those left out."""
        return self.channel.time[self.use < Use.left_out]


def interval(time: np.ndarray) -> float:
    """The usual time from one sample to the next."""
    return float(np.median(np.diff(time))) if len(time) > 1 else np.inf


def screen(name: str, spec: Sensor | Input, channel: Channel) -> Screened:
    time, values, sensor = channel.time, channel.values, isinstance(spec, Sensor)
    findings, spikes = [], np.zeros(len(time), bool)
    if len(values) > 8 and values.min() == values.max():
        bad = np.full(len(time), sensor)
        if sensor:
            findings.append(
                Finding(
                    "doubtful",
                    f"{name} is dead: it reads one value throughout, and was left out. Check its "
                    "wiring and its column.",
                )
            )
    else:
        # A force may be a plateau, a rest between impacts or a single tap, in all honesty.
        clipped = health.clipped(values, least_runs=1 if sensor else 3)
        stuck = health.stuck(values) & ~clipped
        if not sensor:
            stuck &= (spec.type == "ground_acceleration") & (np.abs(values + channel.offset) > 0)
        if sensor or spec.type == "ground_acceleration":
            spikes = health.spikes(values) & ~clipped
        for fault, where in (("clipped", clipped), ("stuck", stuck)):
            if where.any():
                findings.append(
                    Finding(
                        "doubtful",
                        f"{name} is {fault} in {where.sum()} samples, first at "
                        f"{time[where.argmax()]:.6g} s. They were left out.",
                    )
                )
        bad = clipped | stuck | spikes

    held_out = isinstance(spec, Sensor) and spec.holdout
    use = np.where(bad, Use.rejected, Use.held_out if held_out else Use.used).astype(np.int8)
    if spec.rate is not None:
        kept = _at_rate(time, spec.rate)
        use[~kept], spikes = Use.left_out, spikes & kept
    return Screened(channel, use, int(spikes.sum()), findings)


def _at_rate(time: np.ndarray, rate: float) -> np.ndarray:
    """The samples nearest to the ticks of a slower clock. None is moved or averaged."""
    if rate * interval(time) > 0.999:
        return np.ones(len(time), bool)
    ticks = (time - time[0]) * rate
    tick = np.round(ticks)
    miss = np.abs(ticks - tick)
    order = np.lexsort((miss.round(6), tick))
    kept = np.zeros(len(time), bool)
    kept[order[np.diff(tick[order], prepend=-1) > 0]] = True
    return kept & (miss <= rate * interval(time))
