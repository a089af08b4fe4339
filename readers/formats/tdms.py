"""NI TDMS, through npTDMS. The channels of a group that have one length make a table."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from nptdms import TdmsFile
from nptdms.log import log_manager

from polyrate.readers.arrays import attributes as stated
from polyrate.readers.arrays.descriptions import with_descriptions
from polyrate.readers.arrays.vectors import is_time_name
from polyrate.readers.formats.tdms_segments import (
    Changes,
    Stretches,
    read_changes,
    rescaled,
    stretches,
)
from polyrate.readers.tables import units
from polyrate.readers.tables.table import (
    Cells,
    Column,
    Rows,
    Table,
    check_size,
    column,
    header_date,
)
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

log_manager.set_level(logging.ERROR)  # it prints to the terminal; a cut-off file is told below


@dataclass
class Channel:
    name: str
    column: Column
    uneven: Stretches | None = None  # where one start and one step do not give its times
    fault: str | None = None
    waveform: bool = True  # it has an axis of its own, be that time or not
    notes: list[str] = field(default_factory=list)


def open_tdms(path: Path, spec: FileSpec) -> list[Table]:
    file, changes = TdmsFile.read_metadata(path), read_changes(path)
    alike: dict[tuple[str, int], list[Channel]] = {}
    for group in file.groups():
        for found in group.channels():
            if len(found) and found.dtype.kind in "biufM":
                channel = _channel(path, found, group.properties, changes.get(found.path, []))
                alike.setdefault((group.name, len(found)), []).append(channel)
    cut_off = file.file_status.incomplete_final_segment
    notes = [f"{path}: the file is cut off, and was read as far as it goes."] if cut_off else []
    tables = []
    for (group, length), channels in alike.items():
        timed = any(c.column.dates or is_time_name(c.column.name) for c in channels)
        # A rate cannot be told to hold for channels of several lengths.
        if not timed and sum(name == group for name, _ in alike) == 1:
            one = len({length for _, length in alike}) == 1
            _inherit_rate(channels, [file[group].properties, file.properties if one else {}])
        by_times: dict[Stretches | None, list[Channel]] = {}
        for channel in channels:
            by_times.setdefault(None if timed else channel.uneven, []).append(channel)
        for uneven, same in by_times.items():
            own = [file[group][channel.name].properties for channel in same]
            shared = [file[group].properties, file.properties]
            columns = with_descriptions([channel.column for channel in same], own, shared)
            columns += [Column("wf_start_time", "time", "s", order=math.inf)] if uneven else []
            load = partial(_load, path, group, length, uneven, same, notes)
            tables.append(Table(path, "NI TDMS", columns, load, group))
    return tables


def _load(
    path: Path,
    group: str,
    length: int,
    uneven: Stretches | None,
    channels: list[Channel],
    notes: list[str],
    wanted: Sequence[int],
) -> Rows:
    check_size(path, length, len(wanted))
    rows = Rows({}, warnings=list(notes))
    with TdmsFile.open(path) as file:
        for index in wanted:
            if uneven and index == len(channels):
                rows.cells[index] = uneven.times(length)
                continue
            channel = channels[index]
            where = f"{path} ({group}), channel '{channel.name}'"
            if channel.fault:
                raise InputError(f"{where}: {channel.fault}. Save each part by itself.")
            rows.cells[index] = _cells(file[group][channel.name][:])
            rows.warnings.extend(f"{where}: {note}" for note in channel.notes)
    return rows


def _cells(data: np.ndarray) -> Cells:
    if data.dtype.kind == "M":
        return pa.chunked_array([pa.array(data, pa.timestamp("us", "UTC"))])
    return data if data.dtype == np.float32 else data.astype(float)


def _channel(path: Path, found: Any, group: dict[str, Any], changes: Changes) -> Channel:
    about = found.properties
    channel = Channel(found.name, _column(found, group), fault=rescaled(changes, len(found)))
    if not stated.find(about, ["wfincrement"]):
        return replace(channel, column=replace(channel.column, step=_rate(about)), waveform=False)
    if not (seconds := _axis_seconds(about)):
        return channel
    runs, zero = stretches(changes, len(found), seconds)
    if bad := [step for step in runs.step if not 0 < step < np.inf]:
        raise InputError(f"{path}: channel '{found.name}' has a wf_increment of {bad[0]}.")
    channel.column = replace(channel.column, date=header_date(str(zero)))
    if jitter := runs.jitter():
        channel.notes.append(
            f"its segments' start times overlap, and scatter by up to {jitter:.2g} s. They were "
            "taken to follow on without gaps."
        )
    if jitter or runs.is_steady():
        channel.column = replace(channel.column, step=runs.step[0], start=runs.start[0])
    else:
        channel.uneven = runs
    return channel


def _column(channel: Any, group: dict[str, Any]) -> Column:
    about, holds = channel.properties, "date" if channel.dtype.kind == "M" else "number"
    standard = about.get("unit_string") or about.get("NI_UnitDescription")
    found = column(channel.name, str(standard or ""), holds)
    if standard or found.dates or (found.unit and units.is_known(found.unit)):
        return found
    unit = stated.unit(about) or (None if is_time_name(found.name) else stated.unit(group))
    return replace(found, unit=column("", unit).unit, noted=True) if unit else found


def _axis_seconds(about: dict[str, Any]) -> float | None:
    """Seconds in one unit of a waveform's axis; None if that is no time, as in a spectrum."""
    name, label = ("".join(stated.texts(about, [key])) for key in ("wfxname", "wfxunitstring"))
    if label.lower() in ("", "-", "time", "zeit"):
        if re.match("freq|order|angle|dist", name, re.I):
            return None
        label = column(name).unit or "s"
    return units.factor(column(label).unit or label.strip("[]() "), "s")


def _rate(properties: dict[str, Any]) -> float | None:
    step = stated.step(properties)
    return step if step and math.isfinite(step) else None


def _inherit_rate(channels: list[Channel], outer: list[dict[str, Any]]) -> None:
    step = next(filter(None, map(_rate, outer)), None)
    for channel in channels:
        if not (channel.waveform or channel.column.step):
            channel.column = replace(channel.column, step=step)
