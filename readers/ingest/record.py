"""Reads all of a study's channels from a record's files."""

import hashlib
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from polyrate.readers.discovery.folder import Folder
from polyrate.readers.discovery.names import is_zip
from polyrate.readers.discovery.search import Search
from polyrate.readers.frames import Frames
from polyrate.readers.ingest.channel import assemble, check_quiet, trim
from polyrate.readers.ingest.clocks import check_overlap, check_time_units, common_times, shifted
from polyrate.readers.ingest.columns import Finder, Sources, places, read_columns
from polyrate.readers.ingest.conditions import conditions_within
from polyrate.readers.ingest.units import si_unit
from polyrate.readers.tables.columns import Place
from polyrate.schemas.channels import leads_outside
from polyrate.schemas.record import Channel, Record
from polyrate.schemas.study import Study


def record_files(study: Study, record_path: Path) -> list[Path]:
    """The data files that `ingest` may read. A zip is one file, and is not looked into."""
    folder = Folder(study, Path(record_path))
    specs = [*study.channels.values(), *study.conditions.values()]
    globs = {spec.file for spec in specs if not leads_outside(spec.file or "")}
    if any(spec.minus is not None for spec in specs):
        globs.add(None)
    files: set[Path] = set()
    for glob in globs:
        files.update(found := folder.files(glob))
        if glob and not (found and found[0].name == glob):
            files.update(filter(is_zip, folder.zips(glob)[0]))
    return sorted(files)


def ingest(study: Study, record_path: Path) -> Record:
    """Read every sensor and measured input of a study from a record: a folder, a zip or a file.

    The result's `channels` hold, by name, `time` in seconds after the record's first sample and
    `values` in SI, each of shape (samples,). Bad input raises InputError.
    """
    with closing(Search(Folder(study, Path(record_path)))) as search:
        sources = _sources(search)
        search.warnings += _idle_tables(search)
        files = {table.path for table, _ in places(sources)}
        record = _ingest(search, sources, _digest(map(search.unpacker.plain, files)))
        channels = zip(record.channels.items(), sources.values(), strict=True)
        return replace(record, channels={n: _with_zip(c, x, search) for (n, c), x in channels})


def ingest_frames(study: Study, record: Any, argument: str = "record") -> Record:
    """As `ingest`, from a DataFrame, a list of them, or a dict of them by file name.

    Messages call them by the name of the `argument`.
    """
    frames = Frames(study, record, argument)
    sources = _sources(frames)
    frames.warnings += frames.idle_settings()
    return _ingest(frames, sources, frames.digest)


def _ingest(search: Finder, sources: dict[str, Sources], digest: str) -> Record:
    study, warnings = search.study, search.warnings
    warnings += _shared_columns(study, sources)
    columns = read_columns(search, sources, warnings)

    check_time_units([part for key in columns for parts in columns[key] for part in parts])
    delays = {p.clock: study.channels[key].known_delay for key in columns for p in columns[key][0]}
    times, origin = common_times([p for key in columns for p in columns[key]], warnings, delays)
    starts = {key: min(times[part.clock][0] for part in columns[key][0]) for key in columns}
    zero = _zero(study, starts)
    times = {clock: shifted(time, -zero) for clock, time in times.items()}
    # Each stage gives up its arrays as it goes, so that a long record is not held twice.
    whole = {key: assemble(study, key, columns.pop(key), times, warnings) for key in sources}
    check_overlap({key: (c.time[0], c.time[-1]) for key, c in whole.items()}, search.path)
    check_quiet(study, whole)
    channels = {key.split(".", 1)[1]: trim(study, key, whole.pop(key), warnings) for key in sources}
    record = Record(channels, digest, start=None if origin is None else origin + float(zero))
    means = conditions_within(search, record, warnings)
    pa.default_memory_pool().release_unused()
    return replace(record, warnings=list(dict.fromkeys(warnings)), conditions=means)


def _sources(search: Finder) -> dict[str, Sources]:
    for key in search.study.channels:
        si_unit(search.study, key)  # a wrong unit is refused before any file is read
    return {key: search.sources(key, spec) for key, spec in search.study.channels.items()}


def _with_zip(channel: Channel, columns: Sources, search: Search) -> Channel:
    """A member's name alone does not tell where it is."""
    file = columns[0][0][0].path
    if file not in search.unpacker.listed():
        return channel
    within = file.parent.relative_to(search.folder.root).as_posix()
    return replace(channel, source=f"{within}/{channel.source}")


def _idle_tables(search: Search) -> list[str]:
    folder = search.folder
    files = record_files(folder.study, folder.path) + search.unpacker.listed()
    files += [folder.root / Path(c.file).name for c in folder.study.conditions.values() if c.file]
    return [
        f'{folder.study.path}: [files."{glob}"] matches no file of this record, and does nothing.'
        for glob in folder.study.files
        if not any(folder.matches(file, glob) for file in files)
    ]


def _shared_columns(study: Study, sources: dict[str, Sources]) -> list[str]:
    first: dict[tuple[Place, ...], str] = {}
    notes = []
    for key, columns in sources.items():
        if not getattr(study.channels[key], "holdout", False):
            other = first.setdefault(tuple(places({key: columns})), key)
            if other != key:
                notes.append(f"{other} and {key} read the same column. Check `column` and `file`.")
    return notes


def _zero(study: Study, starts: dict[str, float]) -> float:
    """The record's first sample. A `delay` moves its own channel, and not the others' times."""
    punctual = [start for key, start in starts.items() if not study.channels[key].delay]
    return min(
        punctual or [start - study.channels[key].known_delay for key, start in starts.items()]
    )


def _digest(files: Iterable[Path]) -> str:
    """A hash of the files' content, whatever their names and places."""
    digests = []
    for file in files:
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()
