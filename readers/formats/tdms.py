"""NI TDMS, through npTDMS. The channels of a group that have one length make a table."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from nptdms import TdmsFile
from nptdms.log import log_manager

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


def open_tdms(path: Path, spec: FileSpec) -> list[Table]:
    file = TdmsFile.read_metadata(path)
    alike: dict[tuple[str, int], list[Any]] = {}
    for group in file.groups():
        for channel in group.channels():
            if len(channel) and channel.dtype.kind in "biufM":
                alike.setdefault((group.name, len(channel)), []).append(channel)
    cut_off = file.file_status.incomplete_final_segment
    notes = [f"{path}: the file is cut off, and was read as far as it goes."] if cut_off else []
    return [_table(path, group, channels, notes) for (group, _), channels in alike.items()]


def _table(path: Path, group: str, channels: list[Any], notes: list[str]) -> Table:
    def load(wanted: Sequence[int]) -> Rows:
        check_size(path, len(channels[0]), len(wanted))
        with TdmsFile.open(path) as file:
            cells = {i: _cells(file[group][channels[i].name][:]) for i in wanted}
        return Rows(cells, warnings=notes)

    return Table(path, "NI TDMS", [_column(path, channel) for channel in channels], load, group)


def _cells(data: np.ndarray) -> Cells:
    if data.dtype.kind == "M":
        return pa.chunked_array([pa.array(data, pa.timestamp("us", "UTC"))])
    return data if data.dtype == np.float32 else data.astype(float)


def _column(path: Path, channel: Any) -> Column:
    about = channel.properties
    unit = about.get("unit_string") or about.get("NI_UnitDescription")
    found = column(channel.name, str(unit or ""), "date" if channel.dtype.kind == "M" else "number")
    if not about.get("wf_increment") or about.get("wf_xunit_string") == "Hz":
        return found
    step, date = float(about["wf_increment"]), about.get("wf_start_time")
    if not 0 < step < np.inf:
        raise InputError(f"{path}: channel '{channel.name}' has a wf_increment of {step}.")
    start = float(about.get("wf_start_offset", 0))
    return replace(found, step=step, start=start, date=header_date(str(date)))
