"""Long series read from Parquet in bounded memory, and thinned without losing a peak."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

BINS = 800  # about one to a pixel
BATCH_CELLS = 1_000_000

Span = tuple[float, float]


class Envelope:
    """The least and the greatest value of each column within each of equal bins of time."""

    def __init__(self, span: Span, columns: list[str]) -> None:
        self.span, self.columns = span, {name: i for i, name in enumerate(columns)}
        self.first, self.last = np.full((2, BINS), np.nan)  # times
        self.low, self.high = np.full((2, len(columns), BINS), np.nan)
        self.rising = np.zeros((len(columns), BINS), dtype=bool)

    def add(self, time: np.ndarray, values: np.ndarray) -> None:
        """Takes increasing times, and a row of values per column."""
        if not len(time):
            return
        place = (time - self.span[0]) / (self.span[1] - self.span[0])
        index = (BINS * place).clip(0, BINS - 1).astype(int)
        starts = np.flatnonzero(np.diff(index, prepend=-1))
        ends, at = np.append(starts[1:], len(time)) - 1, index[starts]
        values = np.where(np.isfinite(values), values, np.nan)
        self.first[at], self.last[at] = np.fmin(self.first[at], time[starts]), time[ends]
        self.low[:, at] = np.fmin(self.low[:, at], np.fmin.reduceat(values, starts, axis=1))
        self.high[:, at] = np.fmax(self.high[:, at], np.fmax.reduceat(values, starts, axis=1))
        self.rising[:, at] = values[:, starts] <= values[:, ends]

    def line(self, column: str, gap: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Two points to a bin, with NaN wherever samples are more than `gap` seconds apart."""
        i, filled = self.columns[column], np.isfinite(self.first)
        extremes = np.array([self.low[i], self.high[i]])
        values = np.where(self.rising[i], extremes, extremes[::-1]).T[filled].ravel()
        time = np.column_stack([self.first, self.last])[filled].ravel()
        breaks = 2 + 2 * np.flatnonzero(time[2::2] - time[1:-1:2] > gap)
        return np.insert(time, breaks, np.nan), np.insert(values, breaks, np.nan)

    def peak(self, column: str) -> float:
        """The greatest magnitude, or NaN where there is no value."""
        return float(np.fmax.reduce(self._magnitude(column)))

    def peak_time(self, column: str) -> float:
        """The start of the bin that holds the peak."""
        return float(self.first[np.argmax(np.nan_to_num(self._magnitude(column), nan=-1.0))])

    def at_peak(self, column: str, of: str) -> float:
        """One column's greatest magnitude in the bin that holds another's peak."""
        return float(self._magnitude(column)[np.argmax(np.nan_to_num(self._magnitude(of), nan=-1))])

    def _magnitude(self, column: str) -> np.ndarray:
        return np.fmax(-self.low[self.columns[column]], self.high[self.columns[column]])


def column_names(file: Path) -> list[str]:
    return [name for name in pq.read_schema(file).names if name != "time"]


def batches(file: Path, columns: list[str], span: Span | None = None) -> Iterator[pa.RecordBatch]:
    """The time and some columns, a piece at a time. With a span, only the rows within it."""
    strings = [field.name for field in pq.read_schema(file) if "string" in str(field.type)]
    size = max(1000, BATCH_CELLS // (len(columns) + 1))
    with pq.ParquetFile(file, read_dictionary=strings, pre_buffer=False) as parquet:
        at = parquet.schema_arrow.get_field_index("time")
        for group in range(parquet.num_row_groups):
            known = parquet.metadata.row_group(group).column(at).statistics
            if (
                span
                and known
                and known.has_min_max
                and (known.max < span[0] or known.min > span[1])
            ):
                continue
            for batch in parquet.iter_batches(size, [group], ["time", *columns], use_threads=False):
                if span:
                    time = batch["time"].to_numpy()
                    batch = batch.filter(pa.array((time >= span[0]) & (time <= span[1])))
                if len(batch):
                    yield batch


def numbers(batch: pa.RecordBatch, columns: list[str]) -> np.ndarray:
    """A row per column."""
    rows = [batch[name].to_numpy(zero_copy_only=False) for name in columns]
    return np.array(rows, dtype=float).reshape(len(columns), len(batch))


def time_span(file: Path) -> Span:
    start, end = np.inf, -np.inf
    for batch in batches(file, []):
        time = batch["time"].to_numpy()
        start, end = min(start, time.min()), max(end, time.max())
    return float(start), float(end if end > start else start + 1)
