"""InfluxDB's exports: the CSV of a Flux query, with or without annotations, and line protocol."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa

from polyrate.readers.long_table import by_channel
from polyrate.readers.tables.cells import kind, numbers, usual_kind
from polyrate.readers.tables.table import Cells, Column, Rows, Table, check_loadable, column
from polyrate.readers.text.rows import opener
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

FLUX = re.compile(r'^(?:[" ]*[,;\t])?[" ]*result"?([,;\t])[" ]*table\b.*\b_time\b', re.M)
WORD = r"(?:[^ ,=\\]|\\.)+"
FIELD = rf'({WORD})=("(?:[^"\\]|\\.)*"|[^ ,"]+)'
POINT = re.compile(rf"({WORD})((?:,{WORD}={WORD})*) ({FIELD}(?:,{FIELD})*) (?P<time>\d+)\s*")
NOT_KEYS = ("", "table", "_start", "_stop", "_time", "_value", "unit", "units")
Point = tuple[int, dict[str, str]]  # a line's number, and its cells by column


def is_influx(head: list[str]) -> bool:
    return any(FLUX.match(line) or POINT.fullmatch(line[:5000]) for line in head[:20])


def open_influx(path: Path, spec: FileSpec) -> list[Table]:
    check_loadable(path, path.stat().st_size)
    grouped: set[str] = set()  # columns that tell the series apart, though they look like numbers
    texts: dict[str, list[str]] = {}
    lines: list[int] = []
    with opener(path, spec)() as file:
        flux = FLUX.search(file.read(2**16))
        file.seek(0)
        points = _flux(path, file, flux[1], grouped) if flux else _line_protocol(path, file)
        for number, cells in points:
            if kind(cells.get("_value", "")) != "word":  # a field may hold text or a flag
                for name in [name for name in cells if name not in texts]:
                    texts[name] = [""] * len(lines)
                for name, held in texts.items():
                    held.append(cells.get(name, ""))
                lines.append(number)
    columns = [_column(name, held, grouped, "_value" in texts) for name, held in texts.items()]
    arrays = [pa.array(held, pa.string()) for held in texts.values()]

    def cells_of(index: int) -> Cells:
        if columns[index].words or columns[index].dates:
            return pa.chunked_array([arrays[index]])
        return numbers(
            arrays[index], spec.decimal or ".", spec.missing, lambda i: f"{path}, line {lines[i]}"
        )

    def load(wanted: Iterable[int]) -> Rows:
        return Rows({index: cells_of(index) for index in wanted}, pa.array(lines).to_numpy())

    keys = [i for i, c in enumerate(columns) if c.words and c.label not in NOT_KEYS]
    keys = [i for i in keys if "_value" in texts or not grouped or columns[i].label in grouped]
    keys.sort(key=lambda i: columns[i].label != "_field")
    return by_channel(Table(path, "InfluxDB", columns, load), spec, keys)


def _column(name: str, held: list[str], grouped: set[str], long: bool) -> Column:
    holds = usual_kind(held[:: len(held) // 200 + 1])
    if name in ("_time", "_start", "_stop"):
        return column(name, holds="date" if holds == "date" else "number")
    tag = name in grouped or name in ("", "result", "table") or (long and name != "_value")
    return column(name, holds="word" if tag else holds)


def _flux(path: Path, lines: Iterable[str], delimiter: str, grouped: set[str]) -> Iterator[Point]:
    """Each table may have columns of its own, under a new header."""
    names: list[str] = []
    notes: dict[str, list[str]] = {}
    for number, row in enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1):
        cells = [cell.strip() for cell in row]
        if not any(cells):
            continue
        if cells[0].startswith("#"):
            notes[cells[0]] = cells
        elif "result" in cells[:2] and "table" in cells[:3]:
            names = cells
            grouped.update(
                n for n, g in zip(names, notes.get("#group", []), strict=False) if g == "true"
            )
        elif not names:
            continue  # a title
        elif len(cells) != len(names) or "_time" not in names:
            raise InputError(
                f"{path}, line {number}: this is no row of the table above it. The export may have "
                "been cut off, or have ended in an error. Export it again."
            )
        else:
            defaults = notes.get("#default", [])[1:]
            filled = zip(names, cells, ["", *defaults, *[""] * len(names)], strict=False)
            yield number, {name: cell or default for name, cell, default in filled}


def _line_protocol(path: Path, lines: Iterable[str]) -> Iterator[Point]:
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith(("#", "CREATE ")):
            continue
        if not (point := POINT.fullmatch(line)):
            raise InputError(
                f"{path}, line {number}: this is not a point of line protocol with its time. "
                "Correct it or delete it."
            )
        tags = {_plain(k): _plain(v) for k, v in re.findall(rf",({WORD})=({WORD})", point[2])}
        for name, value in re.findall(rf"{FIELD},?", point[3]):
            series = {"_field": _plain(name), "_measurement": _plain(point[1]), **tags}
            yield number, {"_time": point["time"], "_value": value.rstrip("iu"), **series}


def _plain(text: str) -> str:
    return re.sub(r"\\([ ,=])", r"\1", text)
