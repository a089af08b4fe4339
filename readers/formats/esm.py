"""ESM, ITACA and AFAD text (DYNA): lines of `KEY: value`, then one channel."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from polyrate.readers.formats import strong_motion
from polyrate.readers.tables.cells import numbers
from polyrate.readers.tables.table import Column, Table
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

HEADER_LINES = 100  # at most; version 1.2 has 64


def open_esm(path: Path, spec: FileSpec) -> list[Table]:
    lines = strong_motion.read_lines(path, spec)
    keyed = {
        row: line.split(":", 1) for row, line in enumerate(lines[:HEADER_LINES]) if ":" in line
    }
    header = {key.strip().upper(): value.strip() for key, value in keyed.values()}
    quantity = header.get("DATA_TYPE", "")
    if "SPECTR" in quantity.upper():
        raise strong_motion.spectra(path, "ESM")
    try:
        step, count = float(header["SAMPLING_INTERVAL_S"]), int(header["NDATA"])
    except (KeyError, ValueError):
        raise InputError(
            f"{path}: SAMPLING_INTERVAL_S and NDATA must be numbers. Fetch the file again."
        ) from None

    def values() -> np.ndarray:
        # Old ITACA files have several values a line, which only a minus sign may part.
        body = re.sub(r"(?<=\d)-", " -", " ".join(lines[max(keyed) + 1 :]))
        cells = pa.array(body.split(), pa.string())
        read = numbers(cells, spec.decimal or ".", spec.missing, lambda i: f"{path}, value {i + 1}")
        if len(read) != count:
            raise InputError(
                f"{path}: the header gives NDATA: {count}, but there are {len(read)} values. "
                "Fetch the file again, or correct NDATA if you have edited it."
            )
        return read

    name = strong_motion.quantity_name(header.get("STREAM") or "acceleration", quantity)
    name = name.removeprefix("acceleration_")
    station = [header.get(key, "") for key in ("NETWORK", "STATION_CODE", "LOCATION")]
    label = ".".join([*station, name]) if any(station) else name
    unit = strong_motion.unit_name(header.get("UNITS", "")) or None
    column = Column(label, name, unit, step=step, date=_start(header), noted=True)
    return [strong_motion.channel_table(path, "ESM", column, values)]


def _start(header: dict[str, str]) -> np.datetime64 | None:
    written = re.sub("[-/:_ T]", "", header.get("DATE_TIME_FIRST_SAMPLE_YYYYMMDD_HHMMSS", ""))
    found = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d\.?\d*)", written)
    return strong_motion.utc_date(*map(float, found.groups())) if found else None
