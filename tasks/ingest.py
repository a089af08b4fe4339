"""Ingest: from a record's files to channels in SI, on one clock."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from polyrate.readers.columns import Place
from polyrate.readers.folder import Folder, is_data_file
from polyrate.readers.search import Search
from polyrate.readers.series import Series, read_series
from polyrate.readers.store import read_record, write_record
from polyrate.readers.table import Table, check_size
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Channel, Record
from polyrate.schemas.study import Study
from polyrate.tasks.folders import owned
from polyrate.tasks.ingest_channel import combine, trim
from polyrate.tasks.ingest_clocks import Samples, check_overlap, common_times, join, shifted
from polyrate.tasks.ingest_units import si_unit, to_si

__all__ = ["ingest", "is_data_file", "read_record", "record_files", "write_record"]


@dataclass(frozen=True)
class Sources:
    """A channel's columns, each in one part or several. If there is a `minus`, it is the last."""

    places: list[list[Place]]
    minus: bool


def record_files(study: Study, record_path: Path) -> list[Path]:
    """The data files that `ingest` may read. None is opened."""
    folder = _folder(study, record_path)
    globs = {spec.file for spec in study.channels.values()}
    if any(spec.minus is not None for spec in study.channels.values()):
        globs.add(None)
    return sorted({file for glob in globs for file in folder.files(glob)})


def ingest(study: Study, record_path: Path) -> Record:
    """Read every sensor and measured input of a study from a record: a folder, or one file."""
    folder, warnings = _folder(study, record_path), list[str]()
    search = Search(folder)
    sources = {key: _sources(study, key, search) for key in study.channels}
    places = [parts for source in sources.values() for parts in source.places]
    series = _read(folder, [place for parts in places for place in parts], warnings)
    times = common_times([[series[place] for place in parts] for parts in places], warnings)
    digest = _digest({table.path for table, _ in series})

    starts = {
        key: min(times[id(series[place].clock)][0] for place in source.places[0])
        for key, source in sources.items()
    }
    zero = _zero(study, starts)
    times = {clock: shifted(time, -zero) for clock, time in times.items()}
    channels = {}
    for key, source in sources.items():
        columns = [[series[place] for place in parts] for parts in source.places]
        channels[key] = _channel(study, key, columns, source.minus, times, warnings)
    check_overlap({key: (c.time[0], c.time[-1]) for key, c in channels.items()}, folder.path)
    trimmed = {key.split(".", 1)[1]: trim(study, key, channels.pop(key)) for key in sources}
    pa.default_memory_pool().release_unused()
    return Record(trimmed, digest, list(dict.fromkeys(warnings)))


def _folder(study: Study, record_path: Path) -> Folder:
    return Folder(study, Path(record_path), owned(Path(record_path)))


def _sources(study: Study, key: str, search: Search) -> Sources:
    spec = study.channels[key]
    si_unit(study, key)  # a wrong unit is refused before any file is read
    named = key.split(".", 1)[1] if spec.column is None else spec.column
    columns = named if isinstance(named, list) else [named]
    places = [search.find(key, column, spec.file, spec.column is None) for column in columns]
    if spec.minus is not None:
        places.append(search.find_near(f"{key}.minus", spec.minus, spec.file, places[0]))
    return Sources(places, spec.minus is not None)


def _read(folder: Folder, places: list[Place], warnings: list[str]) -> dict[Place, Series]:
    wanted: dict[Table, set[int]] = {}
    for table, index in places:
        wanted.setdefault(table, set()).add(index)
    series, total = {}, 0
    for table, indices in wanted.items():
        read = read_series(table, sorted(indices), folder.spec(table.path), warnings)
        for index, found in read.items():
            if not len(found.values):
                raise InputError(f"{found}: there are no rows with a time.")
            series[table, index] = found
            total += len(found.values)
        check_size(folder.path, total // len(places), len(places))
    return series


def _zero(study: Study, starts: dict[str, float]) -> float:
    """The record's first sample. A `delay` moves its own channel, and not the others' times."""
    punctual = [start for key, start in starts.items() if not study.channels[key].delay]
    return min(punctual or [start - study.channels[key].delay for key, start in starts.items()])


def _channel(
    study: Study,
    key: str,
    columns: list[list[Series]],
    minus: bool,
    times: dict[int, np.ndarray],
    warnings: list[str],
) -> Channel:
    """A channel over the whole record, before its offset is taken off."""
    spec, first = study.channels[key], columns[0][0]
    si = si_unit(study, key, first.table.columns[first.index].unit)
    samples: list[Samples] = []
    factor = 1.0
    for number, parts in enumerate(columns):
        scaled = []
        for part in parts:
            # `minus` is in the channel's unit, unless its own file says otherwise.
            inherits = minus and number == len(columns) - 1
            if not inherits or part.table.columns[part.index].unit:
                factor = to_si(key, spec, si, part, warnings)
            values = part.values if factor == 1 else part.values * factor
            scaled.append((part, (times[id(part.clock)], values)))
        samples.append(join(scaled))
    base = samples.pop() if minus else None
    time, values, subtracted = combine(samples, base)
    source = "; ".join(_describe(parts) for parts in columns[: len(samples)])
    if not len(time):
        raise InputError(f"{first}: there are no values for {key}.")
    return Channel(shifted(time, -spec.delay), values, source, base=subtracted, unit=si)


def _describe(parts: list[Series]) -> str:
    more = f" and {len(parts) - 1} more" if len(parts) > 1 else ""
    return f"{parts[0].table.path.name}{more}, {parts[0].table.title(parts[0].index)}"


def _digest(files: Iterable[Path]) -> str:
    """A hash of the files' content, whatever their names and places."""
    digests = []
    for file in files:
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()
