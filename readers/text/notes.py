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
    r"|vertical|engineering|physical|are|is|given|expressed|recorded|of|in|en|de|and"
    rf"|{UNIT_KEY})*",
    re.I,
)
# A unit after these words is not the data's; after those, it may or may not be.
FOREIGN = re.compile(
    r"range|sensitiv|resol|thresh|trigger|noise|accura|height|gauge len|positions|sensor position"
    r"|coord|orient|azimuth|depth|spacing|elevation|geometry|plan dim|section|span|weight"
    r"|\bmass|modulus|gravity\W*$|\bid\b|serial|operator|site|drawing",
    re.I,
)
UNSURE = re.compile(r"offset|scale|factor|calib|locat|angle|origin|convert|raw|\b\d+\W*$", re.I)
UNKNOWN = re.compile(
    r"\W*(?:units\s*[:=]\s*([^\W\d_][\w/.^]*)|unit\s*[:=]\s*(\w+/[\w/.^]+))\W*", re.I
)
SYSTEMS = re.compile(r"si|mks|metric|default|none|n/?a|engineering|eu|various|mixed", re.I)
PEAK = re.compile(r"peak|max|pg[avd]", re.I)
TIMING = re.compile(
    r"\b(?:(?:elapsed |relative )?time(?: ?stamps?| column| ?base)?|zeit(?:einheit)?|temps|tiempo"
    r"|tempo|t|x|horizontal)\b",
    re.I,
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
    heading: list[str] = []  # of a table with a row for each channel
    for line in lines:
        cells = _cells(line)
        if any(map(_is_key, cells)) and len(cells) > 1 and not any(mentions(line)):
            heading = cells
        elif (
            heading and len(cells) == len(heading) and _is_unit(unit := cells[_key_place(heading)])
        ):
            names = {fold(cell) for cell in cells}
            named = [i for i, c in enumerate(columns) if c.name and fold(c.name) in names]
            before = heading[_key_place(heading) - 1].lower()  # the unit may be of that entry
            if before != "value":
                yield line, (named * (before != "range"), unit)
        else:
            claims = _listed(columns, data, clocks, line) or _in_prose(columns, data, clocks, line)
            yield from ((line, claim) for claim in claims)


def _in_prose(columns: list[Column], data: list[int], clocks: list[int], line: str) -> list[Claim]:
    words = line.strip("#%/!; ").split()
    if all(map(_is_unit, words)):
        return [([], word.strip("[]()")) for word in words]
    found = [mention for mention in mentions(line) if mention.amount is None]
    if not found and (unknown := UNKNOWN.fullmatch(line)):
        word = unknown[1] or unknown[2]
        return [] if SYSTEMS.fullmatch(word) else [(data, word)]
    claims = [(clocks, m.unit) for m in found if m.is_time and clocks and _of_the_clock(m.subject)]
    found = [m for m in found if not (m.is_time or _is_foreign(m.subject))]
    alone = all(
        other.unit == found[0].unit or units.factor(other.unit, found[0].unit) == 1
        for other in found
    )
    return claims + [(_meant(columns, data, m, line, alone), m.unit) for m in found]


def _is_foreign(subject: str) -> bool:
    clause = re.split(r"[,;]|\band\b", subject.rstrip(" ,;\t"))[-1]
    measured = re.search(f"(?<![a-z])(?:{QUANTITIES})", clause, re.I)
    setting = FOREIGN.search(clause)
    # "Acceleration at mid-span" is of the data, and "acceleration range" is not.
    return bool(setting) and not (measured and re.search(r" (?:at|of|on|with)", clause))


def _is_key(cell: str) -> bool:
    return bool(re.fullmatch(UNIT_KEY, cell, re.I))


def _key_place(heading: list[str]) -> int:
    return next(i for i, cell in enumerate(heading) if _is_key(cell))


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


def _listed(columns: list[Column], data: list[int], clocks: list[int], line: str) -> list[Claim]:
    """A line such as "Units: s, g, mm", with an entry for each column or for each channel."""
    found = UNIT_LIST.fullmatch(line)
    if not found or _is_unit(found[1].strip(" :=")):
        return []
    cells = _cells(found[1].lstrip(" :="))
    spaced = len(cells) == 1
    cells = cells[0].split() if spaced else cells
    known = [cell for cell in cells if _is_unit(cell)]
    if len(cells) < 2 or not known or any(" " in cell for cell in cells):
        return []
    if spaced and (known != cells or "(" in found[1]):
        return []
    cells = [cell.strip("[]()") for cell in cells]
    timed = [i for i, cell in enumerate(cells) if units.factor(cell, "s")]
    owners = list(range(len(columns))) if timed or len(cells) != len(data) else data
    fits = len(owners) == len(cells) and 2 * len(known) >= len(cells)
    if fits and all(i in timed or not _is_unit(cells[i]) for i in clocks if owners != data):
        return [([i], cell) for i, cell in zip(owners, cells, strict=True) if cell.strip("-")]
    # Such as a finite-element program's "kN, mm, s", where mm stands for mm/s^2 too.
    return [([], cell + per) for cell in known for per in ("", "/s", "/s^2")]


def _meant(
    columns: list[Column], data: list[int], found: Mention, line: str, alone: bool
) -> list[int]:
    """The channels that a unit is stated for, by their names, positions or quantity."""
    subject = re.split(r";|\band\b|\. (?=\w)", found.subject)[-1]
    lead = line.partition(":")[0] if ":" in line and GENERAL.fullmatch(subject) else ""
    position = re.search(r"\bcol(?:umn)?\W{0,2}(\d+)", subject, re.I)
    # In a long line of settings, those in the middle are about other things.
    first, *later = CELLS.split(subject)
    near = " ".join([first, *later[-3:]])
    named = _named(columns, data, near) or _named(columns, data, lead)
    longest = max((len(columns[i].name) for i in named), default=0)
    rest = re.sub(r"\b(?:ch\w*|col\w*|sensor)\W{0,2}\d+", "", subject, flags=re.I)
    if UNSURE.search(rest) or not found.whole:
        return []
    if named:
        return [i for i in named if len(columns[i].name) == longest]
    if position:
        return [i for i in data if i == int(position[1]) - 1 and not columns[i].label]
    if not found.stated:
        return []
    if quantity := re.search(f"(?<![a-z])(?:{QUANTITIES})", near, re.I):
        alike = [i for i in data if fold(columns[i].name).startswith(quantity[0].lower())]
        unnamed = len(data) == 1 and not re.match(QUANTITIES, columns[data[0]].name, re.I)
        return alike or data * unnamed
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
    """A note such as "PGA 0.31 g" tells the unit only if the data's peak is near that number."""
    for found in mentions(line):
        if found.amount and PEAK.search(found.subject) and not _is_foreign(found.subject):
            yield Hint(found.unit, line, abs(found.amount))
