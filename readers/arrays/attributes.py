"""What attributes, properties and neighbouring scalars say of a signal: unit, rate, start, name."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from polyrate.readers.tables import units
from polyrate.readers.tables.cells import PLAIN
from polyrate.readers.tables.table import header_date

Attributes: TypeAlias = Mapping[str, Any]

# Keys, without case, spaces or underscores; the surest first.
UNIT = [
    "unitstring",
    "niunitdescription",
    "(y|wfy|eng|engineering|physical|data|signal|channel|column|value|output)?"
    "units?(string|str|label|name|text|description)?|eu|einheit(en)?",
]
TIME_UNIT = ["(time|t|x|wfx)units?(string|label)?"]
RATE = "fs|fsamp|sr|srate|rate|(sampl(e|ing)|scan|acquisition)(rate|freq(uency)?)|abtastrate"
STEP = "dt|isi|deltat|timestep|(wf|x|time)increment|sampl(e|ing)(interval|period)"
START = ["(wf)?start(ing)?(time|timestamp|date|datetime)(utc)?", "t0|tstart|start"]
NAME = ["(signal|channel)name", "name|label|title"]
NAMES = [
    "(channel|column|col|signal|variable|var)?(names|labels|headers)|columns|channels",
    "name|label",
]
NO_UNIT = ("", "-", "none", "n/a", "si", "mks", "inherit")
HERTZ = {"": 1, "hz": 1, "sps": 1, "s/s": 1, "1/s": 1, "samples/s": 1, "khz": 1e3, "ks/s": 1e3}
DAY_NUMBER_OF_1970 = 719_529  # as MATLAB counts


@lru_cache(maxsize=4096)
def squash(key: str) -> str:
    return re.sub(r"[\W_]", "", key).casefold()


def is_unit_key(key: str) -> bool:
    return any(re.fullmatch(pattern, squash(key)) for pattern in UNIT)


def find(attributes: Attributes, patterns: list[str]) -> Any:
    """The first value that is not empty under a key that fits; else None."""
    for pattern in patterns:
        for key, value in attributes.items():
            empty = isinstance(value, str | list) and not value
            if re.fullmatch(pattern, squash(key)) and not empty:
                return value
    return None


def texts(attributes: Attributes, patterns: list[str]) -> list[str]:
    worded = {key: value for key, value in attributes.items() if _is_text(value)}
    found = find(worded, patterns)
    return [found] if isinstance(found, str) else found or []


def _is_text(value: Any) -> bool:
    return all(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))


def unit(attributes: Attributes, index: int = 0, count: int = 1) -> str | None:
    """The unit of one of `count` columns. One in doubt is not known, so the study must give it."""
    listed = texts(attributes, UNIT)
    if len(listed) == 1 and count > 1 and len(parts := re.split("[,;]", listed[0])) == count:
        listed = parts
    if len(listed) != count and len(different := list(dict.fromkeys(listed))) > 1:
        return f"one of {', '.join(different[:8])}"
    found = listed[index if len(listed) == count else 0].strip() if listed else ""
    return None if found.casefold() in NO_UNIT else found


def step(attributes: Attributes, index: int = 0, count: int = 1) -> float | None:
    """Seconds between samples. NaN if they are stated, but cannot be understood or disagree."""
    steps = []
    for key, value in attributes.items():
        found = re.fullmatch(
            f"(?:(?P<rate>{RATE})(?P<hertz>k?hz)?|(?:{STEP})(?P<time>[mun]?s|sec|seconds)?)",
            squash(key),
        )
        if not found:
            continue
        if isinstance(value, list) and value and (len(value) == count or len(set(value)) == 1):
            value = value[index % len(value)]
        amount, written = _amount(value)
        if not 0 < amount < math.inf:
            continue
        apart = texts(attributes, [f"{squash(key)}units?", *([] if found["rate"] else TIME_UNIT)])
        written = written or found["hertz"] or found["time"] or "".join(apart[:1])
        if found["rate"]:
            steps.append(1 / (amount * HERTZ.get(written.lower(), math.nan)))
        else:
            steps.append(amount * (units.factor(written or "s", "s") or math.nan))
    if not steps:
        return None
    return steps[-1] if np.allclose(steps, steps[-1], rtol=0.02, atol=0) else math.nan


def _amount(value: Any) -> tuple[float, str]:
    """A number, and the unit that is written with it."""
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s")), "s"
    if isinstance(value, int | float):
        return float(value), ""
    # 1,000 may be one or a thousand.
    if isinstance(value, str) and not re.match(r"[1-9]\d{0,2},\d{3}(?!\d)", value):
        text = value[:60].replace(",", ".")
        if found := re.fullmatch(rf"({PLAIN})\s*([^\d\s.:-]\S*)?", text, re.I):
            return float(found[1]), found[2] or ""
    return math.nan, ""


def start(attributes: Attributes) -> float | np.datetime64 | str | None:
    """The first sample's date, or its time in seconds; or the text, if that is neither."""
    value = find(attributes, START)
    if isinstance(value, np.datetime64):
        return header_date(str(value))
    amount, written = _amount(value)
    if not math.isfinite(amount):
        return (date(value) or value) if isinstance(value, str) else None
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 < amount / per_second < 4.2e9:  # since 1970
            return np.datetime64(round(amount / per_second * 1e6), "us").astype("datetime64[ns]")
    if 726_000 < amount < 768_000:
        since = round((amount - DAY_NUMBER_OF_1970) * 864e5)
        return np.datetime64(since, "ms").astype("datetime64[ns]")
    written = written or "".join(texts(attributes, TIME_UNIT)[:1]) or "s"
    size = units.factor(written, "s")
    return amount * size if size else f"{amount:g} {written}"


def date(text: str) -> np.datetime64 | None:
    """A date in ISO 8601 or as MATLAB prints it. One with a zone is given in UTC."""
    text = re.sub(r"\s*UTC$", "", text.strip())
    for form in (None, "%Y-%m-%d %H:%M:%S", "%d-%b-%Y %H:%M:%S", "%d-%b-%Y %H:%M:%S.%f"):
        with suppress(ValueError, OverflowError):
            found = datetime.strptime(text, form) if form else datetime.fromisoformat(text)
            found = found.astimezone(UTC).replace(tzinfo=None) if found.tzinfo else found
            return np.datetime64(found, "ns") if 1700 < found.year < 2200 else None
    return None
