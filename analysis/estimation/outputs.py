"""The study's [outputs]: what sensors would read that are not there, and their statistics."""

import numpy as np
import rainflow

from polyrate.estimators.motion.columns import Band
from polyrate.schemas.study import Output, Study
from polyrate.schemas.summary import OutputResult, Rainflow

BINS = 32


class Outputs:
    """The statistics are of every step, whatever `output_rate` keeps."""

    def __init__(self, study: Study, time: np.ndarray) -> None:
        self.time, self.done = time, 0
        self.tallies = {name: Tally(spec) for name, spec in study.outputs.items()}

    def add(self, band: Band) -> None:
        """Counts the next steps in. The band has a column for each output."""
        time = self.time[self.done : self.done + len(band.values)]
        # Steps are uneven, so each weighs as much as it lasts.
        seconds = np.diff(time, prepend=self.time[max(self.done - 1, 0)])
        self.done += len(time)
        for i, tally in enumerate(self.tallies.values()):
            tally.add(time, seconds, band.values[:, i], band.sd[:, i])

    def results(self) -> dict[str, OutputResult]:
        return {name: tally.result() for name, tally in self.tallies.items()}


class Tally:
    """One output's running sums. Of a strain's history it keeps the turning points."""

    def __init__(self, spec: Output) -> None:
        self.spec, self.seconds, self.squares = spec, 0.0, np.zeros(2)
        self.peak, self.turns = (0.0, 0.0, 0.0), list[np.ndarray]()

    def add(
        self, time: np.ndarray, seconds: np.ndarray, values: np.ndarray, sd: np.ndarray
    ) -> None:
        self.seconds += seconds.sum()
        self.squares += np.array([values, sd]) ** 2 @ seconds
        k = np.abs(values).argmax()
        self.peak = max(self.peak, (abs(values[k]), sd[k], time[k]))
        if self.spec.type.endswith("strain"):
            rises = np.diff(values, prepend=values[0], append=values[-1])
            self.turns.append(values[rises[:-1] * rises[1:] <= 0])

    def result(self) -> OutputResult:
        (rms, band), (peak, sd, time) = np.sqrt(self.squares / self.seconds), self.peak
        return OutputResult(
            peak=peak,
            peak_sd=sd,
            peak_time=time,
            rms=rms,
            band_percent=100 * band / rms if rms else None,
            rainflow=self._rainflow() if self.turns else None,
        )

    def _rainflow(self) -> Rainflow:
        """By ASTM E1049, with what is left at the end as half cycles."""
        cycles = rainflow.extract_cycles(np.concatenate(self.turns))
        ranges, counts = np.reshape([(size, count) for size, _, count, *_ in cycles], (-1, 2)).T
        largest, exponent = ranges.max(initial=0.0) or 1.0, self.spec.wohler_exponent
        histogram, edges = np.histogram(ranges, BINS, (0, largest), weights=counts)
        damage = counts @ (ranges / largest) ** exponent / self.seconds
        return Rainflow(
            edges=edges.tolist(),
            counts=histogram.tolist(),
            wohler_exponent=exponent,
            equivalent_range=largest * damage ** (1 / exponent),
        )
