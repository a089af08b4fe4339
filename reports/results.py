"""What a run's Parquet files hold, cut down to what a page can show."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from polyrate.reports.series import Envelope, Span, batches, column_names, numbers, time_span
from polyrate.schemas.summary import Summary

FILES = ("states.parquet", "parameters.parquet", "sensors.parquet")
FIT = ["measured", "estimated", "residual"]
Z95 = 1.96
GAP = 2.5  # usual intervals
INTERVAL_SAMPLES = 2000
MOST_LOOPS = 12
CLOSE_PERIODS, CLOSE_SAMPLES = 4, (40, 400)


@dataclass
class SensorTrace:
    """`all` has the columns of FIT, blank where a sample was rejected. The rest have `measured`."""

    all: Envelope
    heard: Envelope  # every sample but those that `rate` left out
    rejected: Envelope
    intervals: dict[str, float] = field(default_factory=dict)  # the usual one of all and of heard
    _first_times: dict[str, np.ndarray] = field(default_factory=dict)

    def note_interval(self, samples: str, time: np.ndarray) -> None:
        """The first samples settle it. Their mean, gaps aside, is not upset by jitter."""
        known = self._first_times.get(samples, time[:0])
        if len(known) < INTERVAL_SAMPLES:
            self._first_times[samples] = known = np.append(known, time[:INTERVAL_SAMPLES])
            if len(steps := np.diff(known)):
                self.intervals[samples] = steps[steps <= GAP * np.median(steps)].mean()

    def gap(self, samples: str) -> float:
        return GAP * self.intervals.get(samples, np.inf)

    @property
    def rate(self) -> float:
        """In Hz, as the filter heard it."""
        return 1 / self.intervals.get("heard", np.nan)


@dataclass(frozen=True)
class Results:
    span: Span
    states: Envelope  # with drift_<dof> where the structure has storeys
    parameters: Envelope  # each with its band, as <name>:low and <name>:high
    sensors: dict[str, SensorTrace]
    close: Span  # the close-up: a short stretch about the strongest response
    close_states: pd.DataFrame
    close_sensors: pd.DataFrame
    spectra: pd.DataFrame | None  # like the next, absent from the results of earlier releases
    modes: pd.DataFrame | None
    loops: dict[str, np.ndarray]  # by element: its deformations and forces
    corrected: set[str]  # the sensors whose gain or delay was estimated


def read_results(drifts: dict[str, np.ndarray], summary: Summary, out: Path) -> Results | None:
    """None for a run that stopped before it had results. `drifts` are the structure's."""
    states, parameters, sensors = (out / name for name in FILES)
    if not (summary.steps and all((out / name).is_file() for name in FILES)):
        return None
    span = time_span(sensors)
    traces = _sensors(sensors, span)
    columns = column_names(states)
    motion = _states(states, span, columns, drifts)
    close = _close_up(motion, traces, summary.frequencies_hz)
    return Results(
        span,
        motion,
        _parameters(parameters, span, list(summary.parameters)),
        traces,
        close,
        _rows(states, columns, close),
        _rows(sensors, ["sensor", "measured", "estimated", "use"], close),
        _whole(out / "spectra.parquet"),
        _whole(out / "modes.parquet"),
        _loops(states, summary),
        {name for name, sensor in summary.sensors.items() if sensor.gain or sensor.delay},
    )


def _loops(file: Path, summary: Summary) -> dict[str, np.ndarray]:
    """Of the elements that deformed most for their yield, the steps that bring something new."""
    ductility = {n: e.ductility.value if e.ductility else 0.0 for n, e in summary.elements.items()}
    chosen, loops = sorted(ductility, key=lambda name: -ductility[name])[:MOST_LOOPS], {}
    for name in (name for name in summary.elements if name in chosen):
        columns, parts = [f"deformation_{name}", f"force_{name}"], []
        grain = summary.elements[name].peak_deformation.value / 200 or 1.0
        for batch in batches(file, columns):
            pairs = numbers(batch, columns)
            parts.append(pairs[:, np.diff(pairs[0] // grain, prepend=np.inf) != 0])
        loops[name] = np.hstack(parts)
    return loops


def _whole(file: Path) -> pd.DataFrame | None:
    return pd.read_parquet(file) if file.is_file() else None


def _states(file: Path, span: Span, columns: list[str], storeys: dict[str, np.ndarray]) -> Envelope:
    envelope = Envelope(span, columns + [f"drift_{dof}" for dof in storeys])
    floors = [f"u_{dof}" for dof in storeys]
    rows = np.reshape(list(storeys.values()), (len(floors), len(floors)))
    for batch in batches(file, columns):
        drifts = rows @ numbers(batch, floors) if floors else np.zeros((0, len(batch)))
        envelope.add(batch["time"].to_numpy(), np.vstack([numbers(batch, columns), drifts]))
    return envelope


def _parameters(file: Path, span: Span, names: list[str]) -> Envelope:
    stored = set(column_names(file))
    names = [name for name in names if name in stored]
    sds = [f"{name}_sd" for name in names]
    envelope = Envelope(span, [name + edge for edge in ("", ":low", ":high") for name in names])
    for batch in batches(file, names + sds):
        value, half = numbers(batch, names), Z95 * numbers(batch, sds)
        envelope.add(batch["time"].to_numpy(), np.vstack([value, value - half, value + half]))
    return envelope


def _by_sensor(file: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Pieces of each sensor's name; time, measured and estimated; rejected; and left out."""
    for batch in batches(file, ["sensor", "measured", "estimated", "use"]):
        values, use = numbers(batch, ["time", "measured", "estimated"]), batch["use"]
        rejected, left_out = (
            np.equal(use.dictionary.to_pylist(), word)[use.indices.to_numpy()]
            for word in ("rejected", "left_out")
        )
        codes = batch["sensor"].indices.to_numpy()
        order = np.argsort(codes, kind="stable")
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(codes[order]))):
            yield batch["sensor"][rows[0]].as_py(), values[:, rows], rejected[rows], left_out[rows]


def _sensors(file: Path, span: Span) -> dict[str, SensorTrace]:
    traces: dict[str, SensorTrace] = {}
    for name, values, rejected, left_out in _by_sensor(file):
        if name not in traces:
            heard, outliers = Envelope(span, ["measured"]), Envelope(span, ["measured"])
            traces[name] = SensorTrace(Envelope(span, FIT), heard, outliers)
        trace, time = traces[name], values[0]
        for key, times in (("all", time), ("heard", time[~left_out])):
            trace.note_interval(key, times)
        measured = np.where(rejected, np.nan, values[1])
        trace.all.add(time, np.array([measured, values[2], measured - values[2]]))
        trace.heard.add(time[~left_out], values[1:2, ~left_out])
        trace.rejected.add(time[rejected], values[1:2, rejected])
    return traces


def _close_up(motion: Envelope, traces: dict[str, SensorTrace], frequencies: list[float]) -> Span:
    """A few periods of the first mode, but no more samples than a panel can show."""
    span = motion.span
    interval = min(trace.intervals.get("all", span[1] - span[0]) for trace in traces.values())
    periods = CLOSE_PERIODS / frequencies[0] if frequencies and frequencies[0] > 0 else np.inf
    width = min(np.clip(periods, *np.multiply(CLOSE_SAMPLES, interval)), span[1] - span[0])
    speeds = [name for name in motion.columns if name.startswith("v_") and name[-3:] != "_sd"]
    speeds = speeds or [next(iter(motion.columns))]
    peak = np.nan_to_num(motion.peak_time(max(speeds, key=motion.peak)), nan=span[0])
    start = max(span[0], min(peak - width / 4, span[1] - width))
    return float(start), float(start + width)


def _rows(file: Path, columns: list[str], span: Span) -> pd.DataFrame:
    pieces = [batch.to_pandas() for batch in batches(file, columns, span)]
    return pd.concat(pieces) if pieces else pd.DataFrame(columns=["time", *columns], dtype=float)
