"""RTKLIB's solutions: text whose time, and sometimes each angle, has one name for several cells."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from polyrate.readers.tables.table import Column, Rows, Table
from polyrate.readers.text.rows import head_lines, opener, text_table
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

HEADING = re.compile(r"%\s*(GPST|UTC|JST)[\s,;]+((?:latitude|x-ecef|e-baseline)\(.*)")
GPS_EPOCH = np.datetime64("1980-01-06", "ns")
WEEK = 604_800
AXIS, ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3  # of WGS 84
LOCAL = ("east", "north", "up")


def is_rtklib(head: list[str]) -> bool:
    return any(map(HEADING.match, head[:200]))


def open_rtklib(path: Path, spec: FileSpec) -> list[Table]:
    open_ = opener(path, spec)
    head = head_lines(open_, path)
    line, heading = next(
        (i, found) for i, text in enumerate(head) if (found := HEADING.match(text))
    )
    first = next((text for text in head[line + 1 :] if re.match(r"\s*\d", text)), "")
    cells = re.split(r"[\s,;]+", first.strip())
    by_week = cells[0].isdigit()
    apart = by_week or not re.search("[,;]", first)  # else day and time are one cell
    names = ["week" if by_week else "date"] * apart + [f"time ({heading[1]})"]
    for name in re.split(r"[\s,;]+", heading[2].strip()):
        angle = name.partition("(d'")
        names += [f"{angle[0]}_{part}" for part in ("d", "m", "s")] if angle[1] else [name]
    table = text_table(path, open_, spec.model_copy(update={"names": names}), format="RTKLIB")
    if len(cells) != len(names) + (not apart):
        raise InputError(f"{path}: its rows do not match the heading on line {line + 1}.")

    columns, time = list(table.columns), int(apart)
    week = int(cells[0]) if by_week else 0
    # A study that names the seconds as its `time` gets them as a bare count.
    date = GPS_EPOCH + np.timedelta64(week * WEEK, "s") if by_week and spec.time is None else None
    columns = [replace(c, date=date, hints=()) for c in columns]
    columns[time] = replace(columns[time], label=heading[1])
    position = list(range(time + 1, [c.name for c in columns].index("Q")))
    if columns[position[0]].name != "e-baseline":
        columns += [Column(name, name, "m", date=date) for name in LOCAL]
    own = len(table.columns)

    def load(wanted: Sequence[int]) -> Rows:
        local = [index for index in wanted if index >= own]
        needed = {*wanted, *position * bool(local), *[0] * by_week} - set(local)
        rows = table.load(sorted(needed))
        if by_week and time in needed:
            rows.cells[time] = rows.cells[time] + WEEK * (np.asarray(rows.cells[0]) - week)
        if local:
            moved = _local(columns[position[0]].name, np.array([rows.cells[i] for i in position]))
            rows.cells.update({index: moved[index - own] for index in local})
        return rows

    return [replace(table, columns=columns, load=load)]


def _local(first: str, position: np.ndarray) -> np.ndarray:
    """Metres east, north and up of the median position."""
    if first == "x-ecef":
        x, y, z = centre = np.nanmedian(position, axis=1)
        latitude = np.arctan2(z, np.hypot(x, y) * (1 - ECCENTRICITY_SQUARED))
        east = np.array([-y, x, 0]) / np.hypot(x, y)
        up = np.r_[np.cos(latitude) * np.array([x, y]) / np.hypot(x, y), np.sin(latitude)]
        return np.array([east, np.cross(up, east), up]) @ (position - centre[:, None])
    if first != "latitude":  # degrees, minutes and seconds, with the sign on the degrees
        angles = [
            np.copysign(abs(d) + m / 60 + s / 3600, d) for d, m, s in position[:6].reshape(2, 3, -1)
        ]
        position = np.array([*angles, position[6]])
    centre = np.nanmedian(position, axis=1)
    north, east, up = position - centre[:, None]
    latitude = np.radians(centre[0])
    w = np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    parallel = (AXIS / w + centre[2]) * np.cos(latitude)
    meridian = AXIS * (1 - ECCENTRICITY_SQUARED) / w**3 + centre[2]
    return np.array([np.radians(east) * parallel, np.radians(north) * meridian, up])
