"""Stretches of a record without long gaps, and their channels' Fourier transforms."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import fft, signal

from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.signals.sampling import even_times, hold_correction, second_derivative
from polyrate.schemas.record import Channel

LONGEST = 2**16  # samples of the fastest channel in a segment
MOST = 8  # segments in a fit
FEWEST = 8  # samples of a sensor in a segment
BEFORE_IMPACT = 0.05  # of the energy: with less before its peak, a record is a free decay
SHORTEST = 10  # periods in a segment, below which its ends would dominate it
ORDERS = 7  # of a load's derivatives, from 0, that give the response of modes beyond the data
Span = tuple[float, float]


class Clock:
    """The times that some sensors share, and the transform of values at those times.

    It is scaled so that its mean square is the two-sided spectral density per Hz. If `levelled`, a
    straight line is taken off so that the two ends meet.
    """

    def __init__(
        self,
        time: np.ndarray,
        interval: float,
        span: Span,
        hertz: np.ndarray,
        levelled: bool = False,
    ) -> None:
        self.time, self.sensors, self.bins = time, list[int](), len(hertz)
        self.levelled = levelled
        grid, duration = even_times(time, interval), span[1] - span[0]
        self.count = int(np.sum(hertz < 0.499 / interval))
        self._even = len(grid) == len(time) and np.abs(grid - time).max() < 1e-3 * interval
        self._exact = self._even and np.abs(grid - time).max() < 1e-6 * interval
        self._since, self._interval = time - span[0], interval
        place = np.interp(grid, time, np.arange(len(time)))
        self._below = np.minimum(place.astype(int), len(time) - 2)
        self._share = place - self._below
        phase = np.exp(-2j * np.pi * hertz[: self.count] * (time[0] - span[0]))
        self._factor = interval / np.sqrt(duration) * phase
        self._size, self._chirp = round(duration / interval), None
        if abs(duration / interval - self._size) > 1e-3 or len(grid) > self._size:
            turn = np.exp(-2j * np.pi * interval / duration)
            self._chirp = signal.CZT(len(grid), self.count + 1, turn)

    def decays(self, poles: np.ndarray) -> np.ndarray:
        """(poles, times): exp(pole * t), from the segment's start."""
        if not self._exact:
            return np.exp(np.outer(poles, self._since.clip(0)))
        # On an even clock, products of two short tables spare most of the exponentials.
        steps = np.arange(int(len(self.time) ** 0.5) + 1) * self._interval
        coarse, fine = (
            np.exp(np.outer(poles, t)) for t in (steps * len(steps) + self._since[0], steps)
        )
        return (coarse[:, :, None] * fine[:, None]).reshape(len(poles), -1)[:, : len(self.time)]

    def transform(self, rows: np.ndarray) -> np.ndarray:
        """Of each row, less its mean, and linear across short gaps. Zero beyond Nyquist."""
        if not self._even:
            rows = rows[:, self._below] * (1 - self._share) + rows[:, self._below + 1] * self._share
        if self.levelled:
            rows = rows - (rows[:, -1:] - rows[:, :1]) * np.linspace(0, 1, rows.shape[1])
        rows = rows - rows.mean(axis=1, keepdims=True)
        whole = self._chirp(rows) if self._chirp else fft.rfft(rows, self._size)
        out = np.zeros((len(rows), self.bins), complex)
        np.multiply(whole[:, 1 : self.count + 1], self._factor, out=out[:, : self.count])
        return out


@dataclass(frozen=True)
class HeldLoad:
    """A measured load on an even grid that covers a segment."""

    start: float
    interval: float
    values: np.ndarray

    @cached_property
    def correction(self) -> "HeldLoad":
        """What to add, for the first-order hold to be nearest to a band-limited load."""
        return HeldLoad(self.start, self.interval, hold_correction(self.values))

    def direct(self, time: np.ndarray) -> np.ndarray:
        """(ORDERS, times): the load and its derivatives."""
        grid = self.start + self.interval * np.arange(len(self.values))
        rows = [self.values, np.gradient(self.values, self.interval)]
        while len(rows) < ORDERS:
            rows.append(second_derivative(rows[-2]) / self.interval**2)
        return np.array([np.interp(time, grid, values) for values in rows])


class Segment:
    """Every channel at its own rate, at the same frequencies: the multiples of 1 / duration."""

    def __init__(self, setup: LinearSetup, span: Span) -> None:
        self.duration = fast_duration(setup, span[1] - span[0])
        self.span = span = span[0], span[0] + self.duration
        self.epoch = sum(bool(change.time < np.mean(span)) for change in setup.changes)
        self.hertz = np.arange(1, max(int(setup.top * self.duration), 1) + 1) / self.duration
        self.clocks: list[Clock] = []
        self.data = np.zeros((len(self.hertz), len(setup.sensors)), complex)
        self.present = np.zeros(self.data.shape, bool)
        self.initial = np.full(len(setup.sensors), np.inf)  # mean square of the first samples
        orders = list(setup.model.derivatives.values())
        for i, sensor in enumerate(setup.sensors):
            rows = slice(*np.searchsorted(sensor.time, np.subtract(span, 1e-3 * setup.interval)))
            time, values = sensor.time[rows], sensor.values[rows]
            if len(time) < FEWEST or np.ptp(time) < self.duration / 2:
                continue
            # A load that lasts beyond one end, or a drift, would leak into every frequency.
            level = bool(setup.unknown_inputs and orders[i] == 0)
            alike = (c for c in self.clocks if c.levelled == level and np.array_equal(c.time, time))
            if (clock := next(alike, None)) is None:
                self.clocks.append(clock := Clock(time, sensor.interval, span, self.hertz, level))
            clock.sensors.append(i)
            low, high = sensor.passband
            self.present[: clock.count, i] = True
            self.present[:, i] &= (low <= self.hertz) & (self.hertz <= high)
            self.data[:, i] = clock.transform(values[None])[0]
            self.initial[i] = np.mean(values[:FEWEST] ** 2)
        self.presence_steps = np.diff(self.present, axis=0).any(axis=1)  # between frequencies
        self.loads = [_held(load, span) for load in setup.loads if load]

    @cached_property
    def direct(self) -> list[list[np.ndarray]]:
        """By clock and measured load, the transforms of the load and its derivatives."""
        return [[c.transform(load.direct(c.time)) for load in self.loads] for c in self.clocks]

    @cached_property
    def load_spectra(self) -> np.ndarray:
        """(measured loads, frequencies)."""
        spectra = np.zeros((len(self.loads), len(self.hertz)), complex)
        for row, load in zip(spectra, self.loads, strict=True):
            time = load.start + load.interval * np.arange(len(load.values) - 1)
            clock = Clock(time, load.interval, self.span, self.hertz)
            row[:] = clock.transform(load.values[None, :-1])[0]
        return spectra


def fast_duration(setup: LinearSetup, seconds: float) -> float:
    """The longest duration within `seconds` whose number of samples suits the FFT."""
    return setup.interval * fft.prev_fast_len(max(round(seconds / setup.interval), 1), real=True)


def _held(load: Channel, span: Span) -> HeldLoad:
    near = load.time[min(int(np.searchsorted(load.time, span[0])), len(load.time) - 1)]
    start = near - load.interval * np.ceil((near - span[0]) / load.interval - 1e-3)
    grid = start + load.interval * np.arange(max(int((span[1] - start) / load.interval) + 2, 5))
    return HeldLoad(start, load.interval, np.interp(grid, load.time, load.values))


def spans(setup: LinearSetup) -> list[Span]:
    """The stretches between changes and long gaps in which every measured load is known.

    Of a long record, they are those with the most energy in each of MOST equal parts.
    """
    channels = [channel for channel in setup.channels if channel]
    driving = [load for load in setup.loads if load] or channels
    first = min(channel.time[0] for channel in driving)
    last = max(channel.time[-1] + setup.interval for channel in driving)
    if setup.unknown_inputs and not setup.measured.any():
        first = _after_impact(min(channels, key=lambda channel: channel.interval), first)
    holes = [(change.time - change.margin, change.time + change.margin) for change in setup.changes]
    cuts = [first, last]
    for index, channel in enumerate(setup.channels):
        if channel:
            time = np.r_[first, channel.time[channel.time > first], last]
            wide = np.diff(time) > max(setup.period, FEWEST * channel.interval)
            gaps = list(zip(time[:-1][wide], time[1:][wide], strict=True))
            cuts += [edge for gap in gaps for edge in gap]
            holes += gaps if index >= len(setup.sensors) else []
    stretches: list[Span] = []
    for a, b in pairwise(np.unique([*cuts, *np.ravel(holes)]).clip(first, last)):
        if not any(low <= (a + b) / 2 <= high for low, high in holes):
            count = int((b - a) / setup.model.interval / LONGEST) + 1
            stretches += pairwise(np.linspace(a, b, count + 1))
    longest = max(b - a for a, b in stretches)
    stretches = [(a, b) for a, b in stretches if b - a >= min(longest, SHORTEST * setup.period)]
    parts = np.array_split(np.array(stretches), min(len(stretches), MOST))
    return [tuple(max(part, key=lambda span: energy(setup, span)[-1])) for part in parts]


def _after_impact(sensor: Channel, first: float) -> float:
    """The time from which to fit: just after an impact, if the record begins with one.

    An impact is not stationary, as the likelihood takes an unknown load to be.
    """
    squares = (sensor.values - sensor.values.mean()) ** 2
    peak = int(squares.argmax())
    quiet = squares[: max(peak - FEWEST, 0)].sum() < squares.sum() * BEFORE_IMPACT
    return (
        float(sensor.time[peak + FEWEST]) if quiet and peak + 4 * FEWEST < len(squares) else first
    )


def energy(setup: LinearSetup, edges: "np.ndarray | Span") -> np.ndarray:
    """The energy from the first of these times to each. Each sensor's whole record counts 1."""
    total = np.zeros(len(edges))
    for sensor in filter(None, setup.sensors):
        rows = np.searchsorted(sensor.time, edges)
        values = sensor.values[rows[0] : rows[-1]]
        if len(values):
            sums = np.r_[0, np.cumsum((values - values.mean()) ** 2)]
            total += sums[rows - rows[0]] / (sensor.variance * len(sensor.values))
    return total


def strongest_window(setup: LinearSetup, samples: int) -> Span:
    """The window with the most energy, of about so many samples and at least 40 periods."""
    a, b = max(spans(setup), key=lambda span: energy(setup, span)[-1])
    length = max(samples * setup.interval, 40 * setup.period)
    if b - a < 1.25 * length:
        return a, b
    starts = np.linspace(a, b - length, 50)
    edges = np.unique(np.r_[starts, starts + length])
    before, after = np.interp([starts, starts + length], edges, energy(setup, edges))
    # The first that is nearly the best holds the motion's onset.
    start = starts[np.argmax(after - before >= 0.97 * np.max(after - before))]
    start = a + setup.interval * round((start - a) / setup.interval)
    return start, start + length


def cut(setup: LinearSetup, stretches: list[Span]) -> list[Segment]:
    return [s for span in stretches if (s := Segment(setup, span)).present.any()]
