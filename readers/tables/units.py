"""Units as engineers and their loggers spell them, converted by pint."""

import math
import re
import unicodedata
from functools import cache
from typing import Any

from polyrate.schemas.record import SI_UNITS

# What these mean on a sensor. To pint, g is a gram, G a gauss and mil an angle.
SPELLINGS = {
    "standard_gravity": "g gs gn g0",
    "millistandard_gravity": "mg millig",
    "microstandard_gravity": "ug microg",
    "galileo": "gal gals",
    "(um/m)": "ue ueps ustrain ustrains ustr microstrain microstrains microepsilon",
    "(mm/m)": "me mstrain millistrain",
    "(m/m)": "e eps strain strains",
    "(m/s)": "mps",
    "(m/s**2)": "mps2 mss",
    "(kN*m)": "knm",
    "N": "n",
    "kN": "kn",
    "lbf": "lb lbs",
    "thou": "mil mils",
    "mm": "mm",
    "s": "s sec secs sek sekunden secondes segundos",
    "ms": "ms msec millis",
    "us": "us usec micros",
    "V": "v",
    "degC": "degc",
    "count": "lsb adc raw bits digits arb",
}
MEANING = {word: unit for unit, words in SPELLINGS.items() for word in words.split()}
SI = (*SI_UNITS, "s")
FACTOR = r"(?:[^\W\d]+|g0|mps2|%)(?:\^-?\d)?"


def factor(unit: str, si: str) -> float | None:
    """The factor from `unit` to the SI unit `si`; None if it is unknown or another quantity's."""
    if unit in SI:  # the common case, without the half second that pint takes to load
        return 1.0 if unit == si or (unit, si) == ("m/m", "rad") else None
    given, wanted = _parse(unit), _parse(si)
    if given is None or wanted is None or is_signal(unit):
        return None
    slope = si == "rad" and given[1] == _parse("m/m")[1]  # tiltmeters read in mm/m
    return float(f"{given[0] / wanted[0]:.15g}") if given[1] == wanted[1] or slope else None


def is_known(unit: str) -> bool:
    return unit in SI or _parse(unit) is not None


def is_signal(unit: str) -> bool:
    """Whether this is a transducer's raw output, which a calibration turns into a quantity."""
    return bool(re.fullmatch(r"[mu]?V/V", _tidy(unit))) or any(
        (given := _parse(unit)) and given[1] == _parse(raw)[1] for raw in ("V", "mA", "count")
    )


def _tidy(unit: str) -> str:
    text = (
        unit.strip()
        .replace("'", "")
        .replace("\xb2", "^2")
        .replace("**", "^")
        .replace("\u207b", "-")
    )
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    for old, new in {"\u03bc": "u", "\u03b5": "e", "\xb0": "deg", "\u2030": "permille"}.items():
        text = text.replace(old, new)
    text = re.sub(r"(?i)\b(micro|milli|u|deg)[ -](?=strain|g\b|c\b)", r"\1", text)
    text = re.sub(r"(?<=[A-Za-z])(?<!mps)(-?)\^?(-?[1-9])", r"^\1\2", text)
    text = re.sub(r"(?i)\s*/\s*|\s+per\s+", "/", text)
    text = re.sub(r"/\(([^()/]+)\)$", lambda below: "/" + below[1].replace("*", "/"), text)
    text = re.sub(r"(?i)(/s[a-z]*)(?:\*s(?:ec)?| squared)$", r"\1^2", text)
    return re.sub(r"[\s*.\xb7\u22c5]+|(?<!\^)-", "*", text)


@cache
def _parse(unit: str) -> Any:
    """The size of a unit and its base units, or None. Only products of powers get to pint."""
    text = _tidy(unit[:60])
    if text in ("1", "*"):
        text = "m/m"
    text = re.sub(r"(?i)^([cmun]?m|in|ft)\*?s\^-(\d)$", r"\1/s^\2", text)
    text = re.sub(r"(?i)^nm(?=/s)", "nm", text).replace("Nm", "N*m")
    text = re.sub(r"(?i)^%\*?g$", "%*g", text)
    if not re.fullmatch(f"{FACTOR}(?:[*/]{FACTOR}){{0,4}}", text):
        return None
    try:
        text = re.sub(r"g0|mps2|[^\W\d]+", lambda word: _word(word[0]), text)
        size, base = _registry().get_root_units(_registry().parse_units(text))
    except Exception:  # pint raises many kinds, and each means that it is no unit
        return None
    return (size, base) if size and math.isfinite(size) else None


def _word(word: str) -> str:
    if word.lower() in MEANING:
        return MEANING[word.lower()]
    shouted = word.upper() in ("M", "CM", "UM", "IN", "FT") or len(word) > 2
    return word.lower() if shouted and word.lower() in _registry() else word


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
