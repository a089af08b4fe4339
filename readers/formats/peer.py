"""PEER ground motions (AT2, VT2, DT2): four lines of header, then several values a line."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from polyrate.readers.formats.signatures import SUFFIXES
from polyrate.readers.tables.cells import numbers
from polyrate.readers.tables.table import Column, Table, check_loadable, in_memory
from polyrate.readers.text.rows import opener
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

STEP = r"(\d*\.?\d+(?:E[-+]?\d+)?)"
COUNT_AND_STEP = re.compile(
    rf"NPTS *= *(\d+)[ ,]*DT *= *{STEP}|^ *(\d+) +{STEP} +NPTS[ ,]+DT", re.I | re.M
)


def open_peer(path: Path, spec: FileSpec) -> list[Table]:
    check_loadable(path, path.stat().st_size)
    with opener(path, spec)() as file:
        text = file.read()
    found = COUNT_AND_STEP.search(text[:4000])
    if not found:
        raise InputError(f"{path}: found no line with NPTS and DT, which a PEER record has.")
    count, step = int(found[1] or found[3]), float(found[2] or found[4])
    # In fixed-width print, a minus sign may be all that parts two values.
    body = re.sub(r"(?<=\d)-(?=\d*\.)", " -", text[found.end() :].partition("\n")[2])
    cells = pa.array(body.rstrip("\x1a").split(), pa.string())
    values = numbers(cells, ".", spec.missing, lambda row: f"{path}, value {row + 1}")
    if len(values) < count or np.any(values[count:]):  # zeros may fill up the last line
        raise InputError(
            f"{path}: the header gives NPTS = {count}, but there are {len(values)} values. "
            "Fetch the file again, or correct NPTS if you have edited it."
        )
    title = text[: found.start()]
    quantity = re.search(r"\b(ACCELERATION|VELOCITY|DISPLACEMENT) TIME", title, re.I)
    name = quantity[1].lower() if quantity else "acceleration"
    unit = re.search(r"UNITS OF +([\w/^*]+)", title, re.I)
    # Such a file can pass for plain text, and a study may have converted it with `scale`.
    noted = SUFFIXES.get(path.suffix.lower()) != "peer" and not text.startswith("PEER ")
    column = Column(name, name, unit[1].lower() if unit else "g", step=step, noted=noted)
    return [Table(path, "PEER", [column], in_memory([values[:count]]))]
