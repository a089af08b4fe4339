"""Sets a row of names against the columns below it, where their numbers differ."""

import re
from itertools import pairwise

from polyrate.readers.tables.cells import kind
from polyrate.readers.tables.table import column, fold
from polyrate.readers.text.layout import Layout
from polyrate.readers.time.clock import TIME_NAMES

KEY = r"\W*(?:headers?|columns?|fields|names|labels|variables|format)"
# Columns that are often left without a cell.
OPTIONAL = re.compile(r"comments?|notes?|remarks?|events?|mark(?:er)?s?|labels?|flags?|", re.I)


def is_time_name(label: str) -> bool:
    return any(re.fullmatch(pattern, fold(column(label).name)) for pattern in TIME_NAMES)


def runs_on(rows: list[list[str]], index: int) -> bool:
    """Whether a column could be a clock: it holds dates, or numbers that grow."""
    cells = [cells[index] for cells in rows if len(cells) > index and cells[index]]
    if cells and all(kind(cell) == "date" for cell in cells):
        return True
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return len(values) > 1 and values[0] < values[-1] and all(a <= b for a, b in pairwise(values))


def without_key(cells: list[str], width: int) -> list[str]:
    """A heading without the word that introduces it, as in "Columns: time, acc"."""
    if width < 2 or len(cells) < width:
        return cells
    if len(cells) > width and re.fullmatch(rf"{KEY}\s*[:=]?|[#;%!/]+", cells[0], re.I):
        return cells[1:]
    return [re.sub(rf"^{KEY}\s*[:=]\s*(?=\S)", "", cells[0], flags=re.I), *cells[1:]]


def aligned(
    names: list[str], line: str, rows: list[list[str]], layout: Layout
) -> tuple[list[str], str]:
    """The names in line with the columns, or none where nothing shows which belongs where.

    With them comes a warning if names were left over, or else the reason why there are none.
    """
    width = len(layout.kinds)
    filled = [name for name in names if name]
    if layout.delimiter == "\t" and len(names) > width == len(filled) and names[0]:
        return filled, ""  # tabs were doubled to line the names up
    longest = max((len(cells) for cells in rows), default=0)
    if len(names) <= max(width, longest) or all(map(OPTIONAL.fullmatch, names[width:])):
        return names, ""
    # A name may hold the delimiter.
    whole = re.split(rf"[{layout.delimiter}](?! )(?![^(\[]*[)\]])", line.strip())
    for cells in (filled, [cell.strip('"# ') for cell in whole]):
        if len(cells) == width:
            return cells, ""
    surplus = len(names) - width
    time = next((i for i, name in enumerate(names) if is_time_name(name)), -1)
    shifts = [by for by in (0, surplus) if 0 <= time - by < width and runs_on(rows, time - by)]
    count = f"its header has {len(names)} names for {width} columns"
    if shifts == [surplus]:
        return names[surplus:], ""
    if shifts == [0]:
        return names, (
            f"{count}. Those after {names[width - 1]!r} were taken to have no data. If that is "
            "wrong, list the columns as `names` under [files]."
        )
    return [], f"{count}. List them as `names` under [files], or give columns by position."
