"""The marks that `polyrate init` leaves in a study, where only its user knows the value."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

from polyrate.readers.study_limits import STRING_OR_COMMENT
from polyrate.schemas.errors import InputError

MARK = "FILL IN"
MOST_LISTED = 40  # keys of one kind
# What goes there, by table and key, or by key alone.
WANTED = {
    "structure.type": 'The kind of structure: "shear_frame" for a stack of masses on springs. '
    "`polyrate example` writes studies of a beam, a truss and a frame",
    "mass": "Each floor's mass in kg, from the ground up, such as [2000, 1500]",
    "stiffness": "Each storey's stiffness in N/m, such as [3e6, 2e6]. A rough start will do",
    "type": 'What it measures: "acceleration", "velocity", "displacement", "tilt" or a kind '
    "of strain. A force goes under [inputs]",
    "inputs.at": 'Where the force acts: a floor\'s number from 1, or a DOF such as "3_y"',
    "at": "Where the sensor is: a floor's number from 1, a DOF such as \"3_y\", or a gauge's place",
    "direction": 'The axis along which the ground moved: "x", "y" or "z"',
    "inputs.column": "The column of the ground's acceleration. Delete its line under [sensors]",
    "column": "The column's name, or its position from 1",
    "file": "The file that holds that column",
    "conditions.unit": 'The unit of the temperature: "degC", "degF" or "K"',
    "unit": 'The unit of the numbers, after any `scale`, such as "g", "m/s^2" or "mm"',
    "scale": "The calibration: how many of `unit` one volt or count stands for",
    "rate": "The file's sampling rate in Hz",
    "time_unit": 'The unit of the file\'s time column, such as "s", "ms" or "day"',
    "time": "The name of the file's time column",
    "wrapped": "true if the file holds one channel, with several values a line; else false",
    "channel": "The column that tells which sensor a row is of; false if all are of one",
    "date_order": '"dmy" if the day comes first in the file\'s dates, and "mdy" if the month does',
    "start": "The time of the file's first row, on the other files' clock",
}


def check_filled_in(text: str, path: Path) -> None:
    """Refuses a study in valid TOML that still has marks, and says what belongs in each."""
    by_wish: dict[str, list[str]] = {}
    for keys, line in _marks(tomllib.loads(_numbered(text)), ()) if MARK in text else ():
        wish = WANTED.get(f"{keys[0]}.{keys[-1]}") or WANTED.get(keys[-1], "A value")
        by_wish.setdefault(wish, []).append(f"  line {line}: {'.'.join(keys)[:200]}")
    if not by_wish:
        return
    lines = [
        f'{path} is not filled in yet. Replace each "{MARK}", or delete the line of a channel '
        "that you do not need."
    ]
    for wish, places in by_wish.items():
        places = list(dict.fromkeys(places))
        lines += [f"{wish}.", *places[:MOST_LISTED]]
        if len(places) > MOST_LISTED:
            lines.append(f"  and {len(places) - MOST_LISTED:,} more")
    raise InputError("\n".join(lines))


def _numbered(text: str) -> str:
    """With each mark's line written into it, since tomllib keeps no places."""
    line, last = 1, 0

    def numbered(found: re.Match[str]) -> str:
        nonlocal line, last
        if found[0] not in (f'"{MARK}"', f"'{MARK}'"):
            return found[0]
        line, last = line + text.count("\n", last, found.start()), found.start()
        return f'"{MARK}\\u0000{line}"'

    return STRING_OR_COMMENT.sub(numbered, text)


def _marks(node: object, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _marks(value, (*keys, key))
    elif isinstance(node, list):
        for value in node:
            yield from _marks(value, keys)
    elif isinstance(node, str) and node.startswith(f"{MARK}\0"):
        yield keys, node.partition("\0")[2]
