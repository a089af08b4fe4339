"""Gives each column of a record its entry in the study."""

import re
from collections import Counter
from dataclasses import dataclass, field

from polyrate.readers.discovery.survey import Listing
from polyrate.readers.study_marks import MARK
from polyrate.readers.tables.table import UNIT_ENDING, fold
from polyrate.schemas.limits import MAX_CHANNELS, MAX_CONDITIONS
from polyrate.tasks.draft.files import Files
from polyrate.tasks.draft.guess import Guess, guess

TABLES = {"ground_acceleration": "inputs", "force": "inputs", "temperature": "conditions"}


@dataclass
class Entry:
    source: str  # its file, or the zip that holds it
    listing: Listing
    guess: Guess
    name: str = ""
    keys: dict[str, object] = field(default_factory=dict)
    left_out: str = ""  # why its line is only a comment

    @property
    def table(self) -> str:
        return TABLES.get(self.guess.type or "", "sensors")

    @property
    def path(self) -> str:
        return f"{self.source}/{self.listing.file}" if self.listing.file else self.source


def entries(files: Files) -> list[Entry]:
    found = [
        Entry(source, listing, guess(listing.column, listing.unit))
        for source, survey in files.read.items()
        for listing in survey.channels
    ]
    _leave_out(found)
    _name(found)
    direct = Counter(_loosely(e.listing.column) for e in found if "/" not in e.source)
    within = Counter((e.source, _loosely(e.listing.column)) for e in found)
    alone = len({entry.path for entry in found}) == 1
    grounds = sum(e.guess.type == "ground_acceleration" and not e.left_out for e in found)
    for entry in found:
        kind, column = entry.guess.type, entry.listing.column
        entry.keys["type"] = kind if kind not in (None, "other") else MARK
        if kind not in ("ground_acceleration", "temperature"):
            entry.keys["at"] = MARK
        elif kind == "ground_acceleration" and grounds > 1:
            entry.keys["direction"] = MARK
        # Without `file`, a study also serves records whose files have other names.
        named = isinstance(column, str)
        unique = alone or (named and direct[_loosely(column)] == 1)
        if not (unique and files.whole and not files.faults and "/" not in entry.source):
            once = named and within[entry.source, _loosely(column)] == 1
            entry.keys["file"] = entry.source if once else entry.path
        if column != entry.name:
            entry.keys["column"] = (
                re.sub(r"[\t\r\n]", " ", column) if isinstance(column, str) else column
            )
        entry.keys |= dict.fromkeys(entry.guess.needs, MARK)
    return found


def _loosely(column: str | int) -> str:
    """What the names have in common that a study's `column` could confuse."""
    name = str(column).rpartition("/")[2]
    ending = UNIT_ENDING.fullmatch(name)
    return re.sub(r"_ch=\d+$", "", fold(ending[1] if ending else name))


def _leave_out(found: list[Entry]) -> None:
    timed = {entry.path for entry in found if entry.listing.rate}
    for entry in found:
        if entry.guess.type == "other":
            entry.left_out = f"no motion, by its {entry.guess.basis}"
        elif entry.listing.samples < 2 and entry.table != "conditions":
            entry.left_out = "it has too few values"
        elif not entry.listing.rate and entry.path in timed:
            entry.left_out = "it has no times"
    if any(e.table == "sensors" and not e.left_out and "/" not in e.source for e in found):
        for entry in found:
            if "/" in entry.source and not entry.left_out:
                entry.left_out = "in a subfolder"
    used = [entry for entry in found if not entry.left_out]
    if not any(entry.table == "sensors" for entry in used):  # then the ground is only a name
        for entry in used:
            if entry.guess.type == "ground_acceleration":
                entry.guess = Guess("acceleration", entry.guess.basis, entry.guess.needs)
    conditions = [entry for entry in used if entry.table == "conditions"]
    channels = [entry for entry in used if entry.table != "conditions"]
    for entry in conditions[MAX_CONDITIONS:] + channels[MAX_CHANNELS - 1 :]:
        entry.left_out = "a study takes no more"


def _name(found: list[Entry]) -> None:
    """After the column; where that repeats or is a position, after the file too."""
    several = len({entry.path for entry in found}) > 1

    def own(entry: Entry) -> str:
        column = entry.listing.column
        return f"column_{column}" if isinstance(column, int) else _word(column) or "channel"

    counts, taken = Counter(own(e) for e in found if e.left_out != "in a subfolder"), set[str]()
    for entry in found:
        name = own(entry)
        if several and (counts[name] > 1 or name in taken or isinstance(entry.listing.column, int)):
            name = f"{_word(entry.path.rpartition('.')[0] or entry.path)}_{name}"
        entry.name = unused(name, taken)
        taken.add(entry.name)


def unused(name: str, taken: set[str]) -> str:
    numbered = (f"{name}_{n}" if n > 1 else name for n in range(1, len(taken) + 2))
    return next(candidate for candidate in numbered if candidate not in taken)


def _word(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text)[-40:].strip("_")
