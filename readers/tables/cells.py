"""What a cell of text holds: a number, a date, a word, or no value."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from polyrate.schemas.errors import InputError

NO_VALUE = [
    *["", "-", "--", "---", "\u2013", "\u2014", ".", "?", "nan", "-nan", "+nan", "na", "n/a"],
    *["n.a.", "null", "none", "nil", "missing", "nat", "<na>", "\\n", "inf", "-inf", "+inf"],
    *["infinity", "-infinity", "#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!"],
    *["1.#qnan", "-1.#ind", "1.#inf", "-1.#inf", "-nan(ind)"],
]
SPACERS = " '\u2019\xa0\u202f\u2009"  # between thousands
PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
NUMBER = re.compile(
    rf"[-+\u2212]?(?:\d+(?:[.,]\d*)?|[.,]\d+|[1-9]\d{{0,2}}(?:[.,{SPACERS}]\d{{3}})+(?:[.,]\d*)?)"
    r"(?:[eEdD][-+\u2212]?\d+)?",
    re.ASCII,
)
DAY = r"\d{1,4}[-/. ](?:\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,:]\d+)?(?: ?[AaPp][Mm])?(?: ?[A-Z]{1,5})?(?: ?[-+][\d:]+)?"
DATE = re.compile(rf"(?:(?:{DAY})(?:[T_-]|,? +))?{CLOCK}|{DAY}", re.ASCII)


def kind(cell: str) -> str:
    """One of "none", "number", "date" and "word"."""
    if cell.lower() in NO_VALUE:
        return "none"
    if len(cell) > 400:
        return "word"
    return "number" if NUMBER.fullmatch(cell) else "date" if DATE.fullmatch(cell) else "word"


def usual_kind(cells: Sequence[str]) -> str:
    """What a column mostly holds. In a tie the later cells count, as headings come first."""
    kinds = Counter(kind(cell) for cell in reversed(cells))
    del kinds["none"]
    return kinds.most_common(1)[0][0] if kinds else "none"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that these numbers prove, if any. 1,234 and 1.234 prove none."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if marks and not re.fullmatch(r"\D?[1-9]\d{0,2}(?:[.,]\d{3}|(,\d{3})+|(\.\d{3})+)", cell):
            votes[marks[-1]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def numbers(
    cells: pa.Array,
    decimal: str | None,
    missing: Sequence[str | float],
    place: Callable[[int], str],
) -> np.ndarray:
    """Trimmed cells as floats, with NaN for no value. Anything else is an error at its place."""
    if not (decimal == "," and pc.any(pc.match_substring(cells, ".")).as_py()):
        plain = pc.replace_substring(cells, ",", ".") if decimal == "," else cells
        try:
            return _floats(pc.if_else(pc.equal(plain, ""), None, plain))
        except pa.ArrowInvalid:
            pass  # markers and rarer spellings take the slower way
    text = pc.replace_substring(pc.utf8_lower(cells), "\u2212", "-")
    markers = NO_VALUE + [marker.lower() for marker in missing if isinstance(marker, str)]
    text = pc.if_else(pc.is_in(text, pa.array(markers, text.type)), None, text)
    text = _with_point(pc.replace_substring(text, "d", "e"), decimal)
    bad = pc.index(pc.match_substring_regex(text, f"^{PLAIN}$"), False).as_py()
    if bad >= 0:
        raise not_a_number(place(bad), cells[bad].as_py())
    return _floats(text)


def not_a_number(place: str, cell: str) -> InputError:
    remedy = (
        'Its marks can be read in two ways: set `decimal` to "." or ","'
        if kind(cell) == "number"
        else "Correct it, or if it stands for no value, list it in `missing`"
    )
    return InputError(f"{place}: {cell!r:.50} is not a number. {remedy} under [files].")


def _with_point(text: pa.Array, decimal: str | None) -> pa.Array:
    """The numbers without marks between thousands, and with a decimal point."""
    spacer = f"[{SPACERS}{ {'.': ',', ',': '.', None: ''}[decimal] }]"
    grouped = rf"^[-+]?[1-9]\d{{0,2}}({spacer}\d{{3}})+([{decimal or '.'}]\d*)?$"
    bare = pc.replace_substring_regex(text, spacer, "")
    text = pc.if_else(pc.match_substring_regex(text, grouped), bare, text)
    if decimal == ",":  # a point that is left is no decimal mark, and must not pass for one
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    return text


def _floats(text: pa.Array) -> np.ndarray:
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
