"""For every sample of a sensor: what the estimate says that it read, and how it was used."""

import numpy as np

from polyrate.estimators.channels.corrections import CorrectedRecord
from polyrate.estimators.motion.columns import Stretch
from polyrate.schemas.record import Channel, Use


class SensorEstimates:
    """Each array goes with the samples of `channel`, in that channel's own scale.

    Attributes:
        use: The screening's, with the spikes that the filter rejected.
        innovations: In standard deviations.
    """

    def __init__(self, channel: Channel, corrected: Channel, gain: float, start: float) -> None:
        """`corrected` has the sound samples as the filter got them. The first step is `start`."""
        self.channel, self.gain, self.use = channel, gain, channel.use.copy()
        # The estimate begins as what the corrections took out, and `add` adds the filter's part.
        self.estimated = np.where(self.use == Use.outside, np.nan, 0.0)
        sound = (self.use == Use.used) | (self.use == Use.held_out)
        self.estimated[sound] = channel.values[sound] - gain * corrected.values
        self.estimated[channel.time < start] = np.nan
        self.innovations, self.sd = np.full((2, len(channel.time)), np.nan, np.float32)

    def add(self, stretch: Stretch, column: int, timeline: np.ndarray) -> None:
        """Takes this sensor's `column` of the next block of the whole `timeline`."""
        track, time = stretch.track, self.channel.time
        readings, sd = (x[:, column] for x in stretch.sensors)
        after = np.searchsorted(timeline, track.time[-1]) + 1
        until = timeline[after] if after < len(timeline) else np.inf
        part = slice(*np.searchsorted(time, [track.time[0], until]))
        rows, use = np.searchsorted(track.time, time[part], side="right") - 1, self.use[part]
        # Samples that `rate` left out are not steps, so theirs is read between the steps.
        between = np.interp(time[part], track.time, readings)
        self.estimated[part] += self.gain * np.where(use == Use.left_out, between, readings[rows])
        self.sd[part] = np.where(use < Use.left_out, abs(self.gain) * sd[rows], np.nan)
        used = use == Use.used
        self.innovations[part][used] = track.innovations[rows[used], column]
        use[used & track.rejected[rows, column]] = Use.rejected


def sensor_estimates(record: CorrectedRecord) -> dict[str, SensorEstimates]:
    timeline = record.timeline
    return {
        name: SensorEstimates(timeline.channels[name], sensor, gain, timeline.time[0])
        for name, sensor, gain in zip(
            timeline.sensor_names, record.sensors, record.gains, strict=False
        )
    }
