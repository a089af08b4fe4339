"""The timeline of samples that are still arriving: `timeline.py`, without a look ahead.

Each channel's samples wait in a lane. A step is complete once every lane is closed beyond it,
because its logger has passed that time or has been silent for too long. So the steps do not depend
on how the samples were cut into chunks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyrate.estimators.channels.logger_filters import CausalInverse
from polyrate.estimators.channels.timeline import ROUNDING, merged, step_of
from polyrate.estimators.series import LoadHold, Series
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.channels import ChannelSpec
from polyrate.schemas.online import LaneState, StreamState
from polyrate.schemas.record import GAP, Channel

MOST_WAITING = 2**20  # samples in a lane, beyond which a logger that lags is no longer waited for
RESTART = 5000  # of the fastest interval: after so long with no sample, the filter starts afresh
SLOW_LOGGER = 3.0  # of its intervals, for which a logger is waited for in any case
BATCHED = 1.5  # times the longest chunk, likewise: loggers that deliver in batches lag by one


class Steps(NamedTuple):
    series: Series  # from the step before these, to each load's next sample after them
    rows: slice  # these steps
    before: float  # the time of the step before, or minus infinity
    fresh: bool  # whether the filter starts anew here


class Lane:
    """One channel's samples, corrected as they arrive. `LaneState` explains the attributes."""

    def __init__(
        self, spec: ChannelSpec, correction: Correction, interval: float, logged_interval: float
    ) -> None:
        """The correction's origin counts from the channel's first sample."""
        self.spec, self.correction, self.interval = spec, correction, interval
        self.logged_interval, self.inverse = logged_interval, CausalInverse(spec.filters, interval)
        self.restore(LaneState())

    def restore(self, state: LaneState) -> None:
        self.time, self.values = np.array(state.time), np.array(state.values)
        self.first, self.heard_at, self.node = state.first, state.heard_at, state.node
        self.until, self.closed = (-np.inf if x is None else x for x in (state.until, state.closed))
        self.span, self.tick, self.late, self.silent = (
            state.span,
            state.tick,
            state.late,
            state.silent,
        )
        self.inverse.memory.flat[: len(state.memory)] = state.memory
        self.room = MOST_WAITING

    def snapshot(self) -> LaneState:
        plain = {
            key: getattr(self, key)
            for key in ("first", "heard_at", "node", "span", "tick", "late", "silent")
        }
        until, closed = (x if np.isfinite(x) else None for x in (self.until, self.closed))
        arrays = {"time": self.time, "values": self.values, "memory": self.inverse.memory.ravel()}
        lists = {key: x.tolist() for key, x in arrays.items()}
        return LaneState(**plain, **lists, until=until, closed=closed)  # type: ignore[arg-type]

    def add(self, time: np.ndarray, values: np.ndarray, slack: float) -> None:
        """Takes a logger's next rows. NaN is no sample, but shows how far the logger has come."""
        present = np.isfinite(values)
        if self.first is None and present.any():
            self.first = float(time[present.argmax()])
        since = time - (time[0] if self.first is None else self.first)
        clock = self.correction
        time = time - clock.delay - self.inverse.delay - clock.slip * (since - clock.origin)
        present &= time > self.until + slack  # rows that were sent before are no loss
        self.span, self.until = float(time[-1] - time[0]), max(self.until, float(time[-1]))
        time, since, values = time[present], since[present], values[present]
        if (rate := self.spec.rate) and rate * self.logged_interval < 0.999 and len(time):
            # The sample nearest to each tick is the first within half an interval of it.
            ticks = np.floor((since + 0.499 * self.logged_interval) * rate)
            kept = np.diff(ticks, prepend=self.tick) > 0
            time, values, self.tick = time[kept], values[kept], float(ticks[-1])
        values = self.inverse(values) / clock.gain
        late = int(time.searchsorted(self.closed + slack))
        self.late += late
        self.time = np.concatenate([self.time, time[late:]])
        self.values = np.concatenate([self.values, values[late:]])
        self.room = max(MOST_WAITING, 2 * len(time))

    def nodes(self, stop: float, end: float, slack: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and values at which a load that follows this channel changes its slope.

        They run from `node` to the first at or after `stop`, as far as they are settled by there
        being no other sample before `end`. A gap is filled at the usual rate, with NaN.
        """
        count = int(self.time.searchsorted(stop - slack)) + 1
        time, values = self.time[:count], self.values[:count]
        if self.node is not None:
            time, values = np.concatenate([[self.node], time]), np.concatenate([[np.nan], values])
        edges = np.concatenate([time, [end]]) if count > len(self.time) else time
        for k in np.flatnonzero(edges[1:] - edges[:-1] > GAP * self.interval)[::-1]:
            limit = min(edges[k + 1] - (GAP - 1) * self.interval, stop + self.interval + slack)
            filling = edges[k] + self.interval * np.arange(
                1, np.ceil((limit - edges[k]) / self.interval)
            )
            time = np.insert(time, k + 1, filling)
            values = np.insert(values, k + 1, np.full(len(filling), np.nan))
        return time, values


class Stream:
    def __init__(
        self,
        lanes: dict[str, Lane],
        sensors: list[str],
        holds: list[tuple[str, LoadHold]],
        patience: float,
    ) -> None:
        """
        Args:
            lanes: By name, those of the sensors and inputs that are in use.
            sensors: All of the model's.
            holds: For each load, its input's name and how a gap in it is bridged.
            patience: The seconds for which a silent logger is waited for.
        """
        self.lanes, self.sensors, self.patience = lanes, sensors, patience
        interval = min(lane.interval for lane in lanes.values())
        self.slack, self.longest_gap = ROUNDING * interval, RESTART * interval
        # An unknown load changes its slope at the samples of the fastest sensor.
        fastest = min((name for name in sensors if name in lanes), key=lambda n: lanes[n].interval)
        self.holds = [(name if hold.measured else fastest, hold) for name, hold in holds]
        self.clocks = {name: lanes[name] for name, _ in self.holds}
        self.zero: float | None = None
        self.last: float | None = None
        self.fresh = True
        self._heard: list[Lane] = []

    def snapshot(self) -> StreamState:
        lanes = {name: lane.snapshot() for name, lane in self.lanes.items()}
        return StreamState(lanes=lanes, zero=self.zero, last=self.last, fresh=self.fresh)

    def restore(self, state: StreamState) -> None:
        self.zero, self.last, self.fresh = state.zero, state.last, state.fresh
        for name, lane in self.lanes.items():
            lane.restore(state.lanes[name])

    def restart(self) -> None:
        self.fresh = True

    def add(self, name: str, time: np.ndarray, values: np.ndarray) -> None:
        self.lanes[name].add(time, values, self.slack)
        self._heard.append(self.lanes[name])

    def completed(self, final: bool, most: int) -> Iterator[Steps]:
        """The steps that no later sample can alter, about `most` at a time. If `final`, all."""
        horizon = self._close(final)
        while self._is_ready(horizon) and (steps := self._next(horizon, final, most)):
            yield steps

    def _close(self, final: bool) -> float:
        """Closes each lane as far as can be, and gives the time up to which all are closed."""
        lanes = self.lanes.values()
        newest = max(lane.until for lane in lanes)
        if newest == -np.inf:
            return newest
        for lane in self._heard:
            lane.heard_at = newest
        self._heard = []
        patience = max(self.patience, BATCHED * max(lane.span for lane in lanes))
        crowded = [lane.time[-lane.room] for lane in lanes if len(lane.time) > lane.room]
        forced = newest if final else max(crowded, default=-np.inf)
        earliest = min((lane.time[0] for lane in lanes if len(lane.time)), default=newest)
        for lane in lanes:
            if lane.heard_at is None:  # it is waited for from the start of the others
                since = until = earliest if self.zero is None else self.zero
            else:
                since, until = lane.heard_at, lane.until
            overdue = newest - since - max(patience, SLOW_LOGGER * lane.interval)
            lane.silent = bool(overdue > 0)
            lane.closed = max(lane.closed, forced, until + overdue if lane.silent else lane.until)
        return min(lane.closed for lane in lanes)

    def _is_ready(self, horizon: float) -> bool:
        return any(len(x.time) and x.time[0] < horizon + self.slack for x in self.lanes.values())

    def _next(self, horizon: float, final: bool, most: int) -> Steps | None:
        lanes, slack = self.lanes, self.slack
        stop = min(
            [horizon, *(lane.time[most] for lane in lanes.values() if len(lane.time) > most)]
        )
        ready = [lane.time[: lane.time.searchsorted(stop + slack)] for lane in lanes.values()]
        time = merged(ready, slack)
        if self.last is not None and time[0] - self.last > self.longest_gap:
            self.fresh = True
        gaps = np.flatnonzero(time[1:] - time[:-1] > self.longest_gap)
        stop = time[gaps[0] if len(gaps) else -1]
        if self.fresh:  # a load that starts later is unknown until then
            for lane in self.clocks.values():
                lane.node = (
                    None if len(lane.time) and lane.time[0] < time[0] + slack else float(time[0])
                )

        nodes = {
            name: lane.nodes(stop, lane.closed + 2 * lane.interval * final, slack)
            for name, lane in self.clocks.items()
        }
        stop = min([stop, *(times[-1] for times, _ in nodes.values())])
        start = -np.inf if self.fresh or self.last is None else self.last
        ahead = {
            name: (t[t > start - slack], x[t > start - slack]) for name, (t, x) in nodes.items()
        }
        parts = [time[time < stop + slack], *(t[t > start + slack] for t, _ in ahead.values())]
        grid = (
            merged(parts, slack) if self.fresh else np.concatenate([[start], merged(parts, slack)])
        )
        rows = slice(int(not self.fresh), int(grid.searchsorted(stop + slack)))
        if rows.stop <= rows.start:
            return None

        if self.zero is None:  # as in a record, a channel that has a `delay` does not set it
            heard = [lane for lane in lanes.values() if lane.first is not None]
            punctual = [lane for lane in heard if not lane.spec.delay] or heard
            self.zero = min(lane.first for lane in punctual if lane.first is not None)
        sensors = self._taken(grid, float(grid[rows.stop - 1]))
        holds = []
        for name, hold in self.holds:
            times, values = ahead[name]
            values = values if hold.measured else np.full(len(times), np.nan)
            holds.append(hold._replace(steps=step_of(grid, times + slack), values=values))
        before = -np.inf if self.last is None else self.last - self.zero
        steps = Steps(Series(grid - self.zero, sensors, holds), rows, before, self.fresh)
        self.last, self.fresh = float(grid[rows.stop - 1]), False
        for name, (times, _) in nodes.items():
            self.clocks[name].node = float(times[times.searchsorted(self.last + slack) - 1])
        return steps

    def _taken(self, grid: np.ndarray, last: float) -> list[Channel]:
        """Takes the samples up to the `last` step out of the lanes, and gives the sensors'."""
        taken, none = {}, np.zeros(0)
        for name, lane in self.lanes.items():
            count = lane.time.searchsorted(last + self.slack, side="right")
            taken[name] = lane.time[:count], lane.values[:count]
            lane.time, lane.values = lane.time[count:], lane.values[count:]
        samples = (taken.get(name, (none, none)) for name in self.sensors)
        return [Channel(time, values, steps=step_of(grid, time)) for time, values in samples]
