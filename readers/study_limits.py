"""Limits on a study's text, which are checked before it is parsed."""

import re
from collections.abc import Iterator
from pathlib import Path

from polyrate.schemas.errors import InputError

# tomllib's memory grows with the square of a key's parts, and by a kilobyte for each table.
MOST_PARTS = 8  # of a dotted key; the deepest that a study knows has four
MOST_NESTING = 8
MOST_DIGITS = 200
MOST_TABLES = 100_000
MOST_VALUES = 250_000

# A string that is never closed matches too, so that no text is scanned twice.
STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\[^\n]?)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.S,
)
WORD = r"[\w-]++"
PART = rf"[ \t]*+\.[ \t]*+{WORD}"
DEEP_KEY = re.compile(rf"(?<![\w-]){WORD}(?:{PART}){{{MOST_PARTS}}}")
LONG_NUMBER = re.compile(rf"(?<![\w-])-?\d[\w-]{{{MOST_DIGITS}}}")
# What opens tables: a dotted key, a heading, or a brace.
TABLES = re.compile(
    rf"(?<![\w-]){WORD}(?:{PART})++(?=[ \t]*=)|^[ \t]*+\[\[?[ \t]*+{WORD}(?:{PART})*+[ \t]*+\]|\{{",
    re.M,
)


def check_limits(text: str, path: Path) -> None:
    """Refuses what would take the parser, or the validation after it, minutes or gigabytes."""
    bare = STRING_OR_COMMENT.sub(_blanked, text)
    for place, problem in _excesses(bare):
        line = bare.count("\n", 0, place) + 1
        raise InputError(f"{path}, line {line}: {problem}")


def _blanked(found: re.Match[str]) -> str:
    return "" if found[0][0] == "#" else "s" + "\n" * found[0].count("\n")


def _excesses(bare: str) -> Iterator[tuple[int, str]]:
    if found := DEEP_KEY.search(bare):
        advice = "Put a name that holds dots in quotes."
        yield found.start(), f"a key has over {MOST_PARTS} dotted parts. {advice}"
    if found := LONG_NUMBER.search(bare):
        advice = "Write a large one as 2.1e11."
        yield found.start(), f"a number has over {MOST_DIGITS} digits. {advice}"
    advice = "Give a model this large as matrices, and keep data in files of their own."
    tables = 0
    for found in TABLES.finditer(bare):
        if (tables := tables + found[0].count(".") + (found[0][-1] in "]{")) > MOST_TABLES:
            yield found.start(), f"there are over {MOST_TABLES:,} tables and dotted parts. {advice}"
    depth = values = 0
    for found in re.finditer(r"[\[\]{},=]", bare):
        depth = max(depth + (found[0] in "[{") - (found[0] in "]}"), 0)
        if depth > MOST_NESTING:
            problem = f"lists or tables are nested over {MOST_NESTING} deep"
            yield found.start(), f"{problem}. Look for brackets that are not closed."
        values += found[0] in ",[" or (found[0] == "=" and not depth)
        if values > MOST_VALUES:
            yield found.start(), f"there are over {MOST_VALUES:,} values. {advice}"
