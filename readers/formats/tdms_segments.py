"""What the segments of a TDMS file say of a channel in turn. npTDMS keeps only the last word."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from nptdms.reader import TdmsReader

from polyrate.readers.arrays import attributes as stated

TIMING = ("wfincrement", "wfstarttime", "wfstartoffset")
STAMP = 2e-6  # seconds; each start is rounded to the microsecond
Changes = list[tuple[int, dict[str, Any]]]  # the samples so far, and the properties that change


class _Reader(TdmsReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.changes: dict[str, Changes] = {}

    def _read_segment_metadata(self, *args: Any, **keys: Any) -> Any:
        segment, properties = super()._read_segment_metadata(*args, **keys)
        for name, listed in (properties or {}).items():
            known = self.object_metadata.get(name)
            before = known.properties if known else {}
            new = {k: _plain(v) for k, v in listed if _differ(v, before.get(k))}
            if new:
                self.changes.setdefault(name, []).append((known.num_values if known else 0, new))
        return segment, properties


def _differ(one: Any, other: Any) -> bool:
    return type(one) is not type(other) or one != other  # a timestamp compares with no other type


def _plain(value: Any) -> Any:
    return value.as_datetime64() if hasattr(value, "as_datetime64") else value


def read_changes(path: Path) -> dict[str, Changes]:
    """By the channel's path in the file."""
    reader = _Reader(path)
    try:
        reader.read_metadata()
    finally:
        reader.close()
    return reader.changes


def rescaled(changes: Changes, length: int) -> str | None:
    """A unit or scaling that changes among the samples, in words."""
    seen: set[str] = set()
    for done, properties in changes:
        keys = {key for key, value in properties.items() if value != "" and _scales(key)}
        if 0 < done < length and keys & seen:
            return f"its {min(keys & seen)} changes after sample {done:,}"
        seen |= keys
    return None


@lru_cache(maxsize=4096)
def _scales(key: str) -> bool:
    return key.startswith("NI_Scale[") or stated.is_unit_key(key)


@dataclass(frozen=True)
class Stretches:
    """A channel's runs of evenly spaced samples."""

    first: tuple[int, ...]  # each one's first sample
    start: tuple[float, ...]  # seconds after the first one's wf_start_time
    step: tuple[float, ...]

    def times(self, length: int) -> np.ndarray:
        counts = np.diff([*self.first, length])
        first, start, step = (np.repeat(v, counts) for v in (self.first, self.start, self.step))
        return start + (np.arange(length) - first) * step

    def _misses(self) -> np.ndarray:
        """By how many seconds each start misses the first stretch's grid."""
        return np.subtract(self.start, self.start[0]) - np.multiply(self.first, self.step[0])

    def is_steady(self) -> bool:
        near = np.abs(self._misses()) <= 0.5 * self.step[0] + STAMP
        return bool(near.all() and np.allclose(self.step, self.step[0], rtol=1e-9, atol=0))

    def jitter(self) -> float | None:
        """The error of stamps that scatter about one grid. Only an overlap proves it an error."""
        misses, shortest = self._misses(), np.diff(self.first).min(initial=2**62) * self.step[0]
        overlap = (np.diff(misses) <= -self.step[0]).any()
        small = len(set(self.step)) == 1 and np.abs(misses).max() < shortest / 4
        return float(np.abs(misses).max()) if overlap and small else None


def stretches(changes: Changes, length: int, seconds: float) -> tuple[Stretches, Any]:
    """The stretches and the first one's wf_start_time. The time axis counts in `seconds`."""
    first, states = _states(changes, length)
    zero = states[0].get("wfstarttime")
    steps = [float(state["wfincrement"]) * seconds for state in states]
    stamps = [
        _since(state.get("wfstarttime"), zero) + float(state.get("wfstartoffset", 0)) * seconds
        for state in states
    ]
    starts = stamps[:1]
    for k in range(1, len(states)):  # a stretch with no start of its own follows on
        end = starts[-1] + (first[k] - first[k - 1]) * steps[k - 1]
        starts.append(end if stamps[k] == stamps[k - 1] else stamps[k])
    return Stretches(tuple(first), tuple(starts), tuple(steps)), zero


def _since(stamp: Any, zero: Any) -> float:
    if isinstance(stamp, np.datetime64) and isinstance(zero, np.datetime64):
        return float((stamp - zero) / np.timedelta64(1, "s"))
    return float(stamp - zero) if isinstance(stamp, float) and isinstance(zero, float) else 0.0


def _states(changes: Changes, length: int) -> tuple[list[int], list[dict[str, Any]]]:
    """The samples at which the timing changes, and the timing from each on."""
    at: dict[int, dict[str, Any]] = {}
    state: dict[str, Any] = {}
    initial: dict[str, Any] = {}
    for done, properties in changes:
        new = {key: v for k, v in properties.items() if (key := stated.squash(k)) in TIMING}
        if new.get("wfincrement") == 0:  # not set yet
            del new["wfincrement"]
        if new:
            state = at[done] = state | new
            initial = new | initial | {"wfstartoffset": 0.0}
    first, states = list(at), [initial | state for state in at.values()]
    if first[-1] == length and first[0]:  # properties were written after the samples they describe
        return [0, *first[:-1]], states
    if first[-1] == length:  # as the file was closed: a correction, if there is but one stretch
        return first[:-1], states[1:] if len(first) == 2 else states[:-1]
    return [0, *first[1:]], states
