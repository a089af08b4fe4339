"""Works out from a text file's first lines how its cells are parted and where its data begins."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from polyrate.readers.tables.cells import decimal_mark, kind, usual_kind
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

DELIMITERS = "\t;|, "  # a space stands for any run of white space
PADDING = " \t\xa0\u202f\u200b\u3000\ufeff\x00\x1a\x0c"
COMMENT = r"(?:#|//|%|!)"
VALUES = ("number", "date")
SAMPLE_CELLS = 3000


@dataclass(frozen=True)
class Layout:
    delimiter: str
    kinds: list[str]  # what each column mostly holds
    fewest: int  # cells in the shortest ordinary row
    decimal: str | None = None
    start: int = 0  # lines above the first row of data
    blank: int = 0  # columns on the left that hold nothing, or only settings beside the first rows

    @property
    def anchor(self) -> int:
        """The first column of values, by which rows of data are told from other lines."""
        return next(i for i, found in enumerate(self.kinds) if found in VALUES and i >= self.blank)

    def is_data(self, cells: list[str]) -> bool:
        """Lenient, so that a row with a spoilt cell is refused and not taken for a heading."""
        if len(cells) < min(self.fewest, 2) or len(cells) <= self.anchor:
            return False
        found = [kind(cell) for cell in cells]
        if set(found) == {"none"}:
            return any(re.search("[Nn]", cell) for cell in cells)  # NaN, N/A, NULL
        triples = list(zip(cells, found, self.kinds, strict=False))
        agree = sum(a in VALUES and b in (a, "none") for _, a, b in triples)
        differ = sum(a == "word" and b in VALUES and cell[0].isalpha() for cell, a, b in triples)
        anchor, anchor_kind, expected = triples[self.anchor]
        spoilt = anchor_kind == "word" and re.search(r"\d", anchor)
        return bool(anchor_kind in (expected, "none") or spoilt) and agree >= max(differ, 1)


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line."""
    if delimiter == " ":
        cells = re.findall(r'"[^"]*"|[^ \t]+', line.strip(PADDING))
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip(PADDING + "\"'") for cell in cells]


def find_layout(lines: list[str], spec: FileSpec, where: str) -> Layout:
    lines = _with_plain_markers(lines, spec)
    sample = _sample(lines)
    delimiter = spec.delimiter or _delimiter(sample, lines, spec, where)
    rows = [cells for line in sample if _mostly_values(cells := split(line, delimiter))]
    counts = Counter(map(len, rows))
    usual = [count for count, often in counts.items() if often > len(rows) / 20 + 1]
    rows = [cells for cells in rows if len(cells) in (usual or [len(rows[-1])])]
    kinds = _kinds(rows)
    if not set(kinds) & set(VALUES):
        raise InputError(f"{where}: found no rows of numbers.")
    late = _kinds(rows[-5:])
    blank = next((i for i, found in enumerate(late) if found in VALUES and kinds[i] in VALUES), 0)
    layout = Layout(delimiter, kinds, min(len(kinds), *map(len, rows)), blank=blank)
    start = _first_row(lines, layout, where, indented=late[:1] == ["none"])

    # A channel may have values only at the start.
    early = [split(line, delimiter) for line in lines[start : start + 20]]
    early = [cells[: max(map(len, rows))] for cells in early if layout.is_data(cells)]
    pairs = zip_longest(kinds, _kinds(early), fillvalue="none")
    kinds = [late if late in VALUES or soon not in VALUES else soon for late, soon in pairs]

    found = (cell for cells in rows + early for cell in cells if kind(cell) == "number")
    decimal = spec.decimal or decimal_mark(found) or ("." if delimiter == "," else None)
    return Layout(delimiter, kinds, layout.fewest, decimal, start, blank)


def _with_plain_markers(lines: list[str], spec: FileSpec) -> list[str]:
    """The lines with NaN for the study's own words for no value."""
    words = "|".join(re.escape(word) for word in spec.missing if isinstance(word, str) and word)
    marker = re.compile(rf"(?<![\w.])(?:{words})(?![\w.])", re.I)
    return [marker.sub("NaN", line) for line in lines] if words else lines


def _kinds(rows: list[list[str]]) -> list[str]:
    """What each column mostly holds. A delimiter at the end of each line makes no column."""
    columns = list(zip_longest(*rows, fillvalue=""))
    while columns and not any(columns[-1]):
        columns.pop()
    return [usual_kind(cells) for cells in columns]


def _sample(lines: list[str]) -> list[str]:
    """The last lines that hold a digit, as those lie furthest from the header."""
    sample: list[str] = []
    cells = 0
    for line in reversed(lines):
        if re.search(r"\d", line) and not re.match(f"{COMMENT}[^N]", line.lstrip()):
            sample.append(line)
            cells += 1 + len(line) // 8
            if cells > SAMPLE_CELLS and len(sample) >= 5:
                break
    return sample[::-1]


def _mostly_values(cells: list[str]) -> bool:
    kinds = [kind(cell) for cell in cells]
    values = sum(found in VALUES for found in kinds)
    return values > 0 and (kinds[0] in VALUES or values > kinds.count("word") / 2)


def _delimiter(sample: list[str], lines: list[str], spec: FileSpec, where: str) -> str:
    """The one that leaves most of the text in cells that are numbers or dates."""
    numeric = [line for line in sample if _count(r"\d", line) >= _count(r"[^\W\d]", line)] or sample

    def score(delimiter: str) -> int:
        rows = [split(line, delimiter) for line in numeric[-60:]]
        if 2 * sum(len(cells) > 1 for cells in rows) < len(rows):
            return 0
        cells = [cell for cells in rows for cell in cells if kind(cell) in VALUES]
        return sum(_count(r"\d", cell) for cell in cells)

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        return "\t"  # one column
    spaced = any(len(cell.split()) > 1 and kind(cell) != "date" for cell in split(sample[-1], ","))
    if best == "," and scores[" "] == scores[","] and spaced and not re.search(r",\s", sample[-1]):
        return " "  # decimal commas between spaces
    return _comma_or_none(sample, lines, spec, where) if best == "," else best


def _comma_or_none(sample: list[str], lines: list[str], spec: FileSpec, where: str) -> str:
    """Lines such as 12,5 are two whole numbers, or one column with decimal commas."""
    pair = r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*"
    pairs = [line for line in sample if re.fullmatch(pair, line)]
    if len(pairs) < 0.9 * len(sample) - 1:
        return ","
    above = [line for line in lines if line.strip() and not re.fullmatch(pair, line)]
    if spec.decimal:
        return "\t" if spec.decimal == "," else ","
    named = above and re.search(r",\S", above[-1])
    if not named and any(re.search(r",0\d|^-0,", line) for line in pairs):
        return "\t"
    if above:
        return "," if any("," in line for line in above[-3:]) else "\t"
    raise InputError(
        f"{where}: {sample[-1].strip()!r} may be two whole numbers, or one with a decimal comma. "
        'Set `decimal` to "." or "," under [files].'
    )


def _count(pattern: str, text: str) -> int:
    return len(re.findall(pattern, text))


def _first_row(lines: list[str], layout: Layout, where: str, indented: bool) -> int:
    """The first line of data that more data follows: a header may hold a line of numbers too.

    The rows of an `indented` table leave their first cell to the keys of settings.
    """

    def is_keyed(number: int) -> bool:
        return indented and bool(re.match(r'"?[^\W\d]', lines[number]))

    run: list[int] = []
    for number, line in enumerate(lines):
        cells = split(line, layout.delimiter)
        if layout.is_data(cells) and (run or len(cells) >= layout.fewest):
            run.append(number)
        elif run and all(map(is_keyed, [*run, number])):
            run = []  # settings with a value for each channel, and not settings beside rows
        elif run and _new_heading(cells, layout, lines[: run[0]]):
            footer = not _count(r"\d", "".join(lines[number + 1 : number + 99]))
            run = run if footer else []
        if len(run) >= 5:
            break
    if not run:
        raise InputError(f"{where}: found no rows of numbers.")
    start = run[0]
    while start and lines[start - 1] == '""':  # how a lone column's missing value is written
        start -= 1
    return start


def _new_heading(cells: list[str], layout: Layout, above: list[str]) -> bool:
    """Whether these are names for the table, so that the numbers above belong to its notes."""
    if len(layout.kinds) == 1 and above:  # in one column, any spoilt cell looks like a name
        return False
    words = sum(kind(cell) == "word" for cell in cells)
    repeated = any(split(line, layout.delimiter) == cells for line in above)
    return words >= len(layout.kinds) and not repeated and not re.match(COMMENT, cells[0])
