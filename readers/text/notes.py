"""Gives columns the units that a file states apart from their headings.

A unit becomes a column's own only where the note says which column it means. Any other is kept as
a hint, which stops a run until the study gives the unit.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from polyrate.readers.tables import units
from polyrate.readers.tables.mentions import ANY_UNIT, UNIT_KEY, Mention, mentions
from polyrate.readers.tables.table import Column, Hint, fold

MOST_LINES = 2000
CELLS = re.compile(r"\s*[,;\t|]\s*|\s{2,}")
UNIT_LIST = re.compile(rf"\W*(?:\w+[ _])?{UNIT_KEY}(?:[ _]\w+)?\"?\s*[:=,;\t ](.+)", re.I)
QUANTITIES = r"acc|vel|dis|def|strain|force|load|tilt|rot|beschl|weg|dehn|kraft"
# Words that may stand before a unit that holds for all the data.
GENERAL = re.compile(
    r"(?:\W|_|all|the|data|values?|measure\w*|readings?|signals?|output|amplitudes?|samples|y|axis"
    rf"|vertical|engineering|physical|are|is|given|expressed|recorded|of|in|en|and|{UNIT_KEY})*",
    re.I,
)
SETTING = re.compile(
    r"range|sensitiv|resol|thresh|trigger|offset|scale|factor|calib|noise|accura|height|length"
    r"|position|locat|coord|orient|azimuth|angle|depth|spacing|origin|convert|raw|\b\d+\W*$",
    re.I,
)
PEAK = re.compile(r"peak|max|pg[avd]", re.I)
TIMING = re.compile(
    r"\b(?:(?:elapsed |relative )?time(?: ?stamps?| column)?|zeit|t|x|horizontal)\b", re.I
)
Claim = tuple[list[int], str]  # the columns that a unit is stated for; none where that is unsure


def with_notes(columns: list[Column], lines: Sequence[str], clocks: list[int]) -> list[Column]:
    """`clocks` are the positions of the columns that hold the time."""
    data = [i for i, c in enumerate(columns) if i not in clocks and not (c.dates or c.words)]
    bare = [i for i in [*data, *clocks] if not (columns[i].unit or columns[i].dates)]
    if not bare:
        return columns
    lines = [line.strip()[:5000] for line in lines[-MOST_LINES:] if line.strip()]
    claimed: dict[int, dict[str, str]] = {index: {} for index in bare}
    hints = [hint for line in lines for hint in _peaks(line)]
    for line, (meant, unit) in _claims(columns, data, clocks, lines):
        for index in set(meant) & set(bare):
            claimed[index].setdefault(unit, line)
        if not meant:
            hints.append(Hint(unit, line))
    columns = list(columns)
    for index, found in claimed.items():
        unsure = (*columns[index].hints, *(Hint(*claim) for claim in found.items()), *hints)
        if _agreed(list(found), hints):
            columns[index] = replace(columns[index], unit=next(iter(found)), noted=True)
        else:
            columns[index] = replace(columns[index], hints=unsure)
    return columns


def _agreed(stated: list[str], hints: list[Hint]) -> bool:
    """Whether a column has one unit, and no other of that quantity is about."""
    if not stated:
        return False
    first, *others = stated
    rivals = {hint.unit for hint in hints if hint.peak is None} - {first}
    return all(units.factor(other, first) == 1 for other in others) and all(
        units.factor(rival, first) in (None, 1) for rival in rivals
    )


def _claims(
    columns: list[Column], data: list[int], clocks: list[int], lines: list[str]
) -> Iterator[tuple[str, Claim]]:
    unit_cell = None  # of a table with a row for each channel
    for line in lines:
        cells = _cells(line)
        keys = [i for i, cell in enumerate(cells) if re.fullmatch(UNIT_KEY, cell, re.I)]
        if listed := _listed(columns, data, line):
            yield from ((line, claim) for claim in listed)
        elif keys and len(cells) > 1 and not any(map(_is_unit, cells)):
            unit_cell = keys[0], len(cells)
        elif unit_cell and len(cells) == unit_cell[1] and _is_unit(unit := cells[unit_cell[0]]):
            names = {fold(cell) for cell in cells}
            yield (
                line,
                ([i for i, c in enumerate(columns) if c.name and fold(c.name) in names], unit),
            )
        elif all(_is_unit(cell) for cell in line.strip("#%/!; ").split()):
            yield from ((line, ([], cell.strip("[]()"))) for cell in line.strip("#%/!; ").split())
        else:
            for found in mentions(line):
                if found.amount is not None:
                    continue
                if not found.is_time:
                    yield line, (_meant(columns, data, found, line), found.unit)
                elif found.stated and clocks and _of_the_clock(found.subject):
                    yield line, (clocks, found.unit)


def _of_the_clock(subject: str) -> bool:
    """True of "Time unit: ms", and not of "Settling time in ms"."""
    clause = re.split("[,;:]", subject.replace("_", " ").rstrip(' :=,;\t(["'))[-1]
    return bool(TIMING.search(clause) and GENERAL.fullmatch(TIMING.sub("", clause)))


def _cells(text: str) -> list[str]:
    cells = [cell.strip("\"'#%! ") for cell in CELLS.split(text.replace("\t\t", "\t-\t"))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_unit(cell: str) -> bool:
    return bool(ANY_UNIT.fullmatch(cell.strip("[]()")))


def _listed(columns: list[Column], data: list[int], line: str) -> list[Claim]:
    """A line such as "Units: s, g, mm", with an entry for each column or for each channel."""
    found = UNIT_LIST.fullmatch(line)
    if not found:
        return []
    cells = _cells(found[1].lstrip(" :="))
    cells = cells[0].split() if len(cells) == 1 else cells
    known = [cell for cell in cells if _is_unit(cell)]
    if len(cells) < 2 or not known or any(" " in cell for cell in cells):
        return []
    timed = any(units.factor(cell.strip("[]()"), "s") for cell in known)
    owners = list(range(len(columns))) if timed or len(cells) != len(data) else data
    if len(owners) != len(cells) or 2 * len(known) < len(cells):
        # Such as a finite-element program's "kN, mm, s", where mm stands for mm/s^2 too.
        return [([], cell + per) for cell in known for per in ("", "/s", "/s^2")]
    return [
        ([i], cell.strip("[]()")) for i, cell in zip(owners, cells, strict=True) if cell.strip("-")
    ]


def _meant(columns: list[Column], data: list[int], found: Mention, line: str) -> list[int]:
    """The channels that a unit is stated for, by their names, positions or quantity."""
    subject = re.split(r";|\band\b|\. ", found.subject)[-1]
    lead = line.partition(":")[0] if ":" in line and GENERAL.fullmatch(subject) else ""
    position = re.search(r"\bcol(?:umn)?\W{0,2}(\d+)", subject, re.I)
    named = _named(columns, data, subject) or _named(columns, data, lead)
    longest = max((len(columns[i].name) for i in named), default=0)
    rest = re.sub(r"\b(?:ch\w*|col\w*|sensor)\W{0,2}\d+", "", subject, flags=re.I)
    if SETTING.search(rest):
        return []
    if named:
        return [i for i in named if len(columns[i].name) == longest]
    if position:
        return [i for i in data if i == int(position[1]) - 1 and not columns[i].label]
    if not found.stated:
        return []
    if quantity := re.search(f"(?<![a-z])(?:{QUANTITIES})", subject, re.I):
        alike = [i for i in data if fold(columns[i].name).startswith(quantity[0].lower())]
        return alike or (data if len(data) == 1 else [])
    alone = sum(not other.is_time and other.amount is None for other in mentions(line)) == 1
    if alone and GENERAL.fullmatch(subject) and not any(columns[i].unit for i in data):
        return data
    return []


def _named(columns: list[Column], data: list[int], text: str) -> list[int]:
    return [
        i for i in data if columns[i].name and f"_{_word(columns[i].name)}_" in f"_{_word(text)}_"
    ]


def _word(name: str) -> str:
    return fold(re.sub(r"[^\w]+", " ", name))


def _peaks(line: str) -> Iterator[Hint]:
    """A note such as "PGA 0.31 g" tells the unit only if the data's peak is that number."""
    for found in mentions(line):
        if found.amount and PEAK.search(found.subject):
            yield Hint(found.unit, line, abs(found.amount))
