"""Finds units within free text: a note, a title or a column's name."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

LENGTH = (
    r"(?:(?:milli|centi|micro)?met(?:er|re)s?|microns?|[mcun\xb5\u03bc]?m|inch(?:es)?|in|f(?:ee)?t"
    r"|mils?)"
)
SECOND = r"s(?:ec(?:ond)?s?)?"
PER = r"(?: ?/ ?| per )"
MOTION = (
    rf"{LENGTH}(?:{PER}{SECOND}(?:(?:\^|\*\*)?2|\xb2| squared|[/*]{SECOND}| per {SECOND})?"
    rf"|/\(s\^?2\)|[ .*\xb7]?s\^?[-\u207b][12\xb9\xb2]|/{LENGTH})?"
)
GRAVITY = r"(?:milli-?|micro-?|[mu\xb5\u03bc]|%)?g(?:'?s)?|gals?"
STRAIN = r"(?:micro[ -]?|milli|[mu\xb5\u03bc])strains?|[u\xb5\u03bc][e\u03b5]"
ANGLE = rf"(?:[mu\xb5\u03bc]?rad(?:ians?)?|deg(?:rees?)?(?! ?[cf]\b))(?:/{SECOND}(?:\^?2|\xb2)?)?"
FORCE = r"[km]?n(?:[ .*-]?m)?|(?:kilo)?newtons?|lb[fs]?|kips?|kgf"
SIGNAL = r"(?:m?v|(?:milli)?volts?|counts?|lsb)(?:/\w+)?"
TIME = r"(?:milli|micro|nano)?seconds?|[mun\xb5\u03bc]?s(?:ec)?|min(?:ute)?s?|h(?:ours?|rs?)?|days?"
ANY_UNIT = re.compile(
    r"(?<![^\W\d_])(?<![/'])"
    rf"(?:{STRAIN}|{GRAVITY}|{MOTION}|{ANGLE}|{FORCE}|{SIGNAL}|(?P<time>{TIME}))(?![^\W_]|\^|/\D)",
    re.I,
)
# These are words, directions and initials as well, so only their setting makes them units.
AMBIGUOUS = re.compile(r"[a-z]|in|gs|mil|mn|nm|ue|lb|ft|us|mins?|days?|counts?|rad|deg", re.I)
UNIT_KEY = (
    r"(?:units?|einheit(?:en)?|unit[\xe9e\xe0]s?|unidad(?:es)?|uom|eu|[\u5355\u5358\u55ae]\u4f4d)"
)
INTRODUCED = re.compile(rf"(?:(?<![a-z]){UNIT_KEY}(?: of| are| is)?|\bin|\ben)[\W_]*$", re.I)
CONVERTED = re.compile(
    r"\b(?:converted|scaled|calibrated|normali[sz]ed)\b.*\b(?:(?:in)?to|by) ", re.I
)
CYRILLIC = {"\u0441\u043c/\u0441": "cm/s", "\u043c\u043c": "mm"}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# "Channel 2: mm" gives no length.
AMOUNT_BEFORE = re.compile(rf"(?<![\w.])({NUMBER})[ \t]*(?:[,;] *)?[(\[]?$", re.I)
NUMBERED = re.compile(r"\b(?:ch(?:an(?:nel)?)?|col(?:umn)?|sensor|kanal)\W{0,2}\d+\W*$", re.I)
AMOUNT_AFTER = re.compile(rf"[)\]]?\s*[:=,;\t]+[\s\"\xb1]*(?:\+/?-)?({NUMBER})\W*$", re.I)


@dataclass(frozen=True)
class Mention:
    unit: str
    subject: str  # the words since the unit before it
    stated: bool  # follows "in" or "unit", or stands in brackets
    amount: float | None  # as in "range 2 g", where it is the unit of that number alone
    is_time: bool
    whole: bool = True  # and not a multiple, as in "0.01 g" or "g/10"


def mentions(text: str) -> Iterator[Mention]:
    """The units in one line. Of a conversion, only the unit that it ended in counts."""
    text, done = unicodedata.normalize("NFKC", text[:1000]).replace('"', " "), 0
    for old, new in CYRILLIC.items():
        text = text.replace(old, new)
    if (last := CONVERTED.search(text)) and ANY_UNIT.match(text, last.end()):
        owner = text.partition(":")[0] + ": " if ":" in text[: last.start()] else ""
        text = f"{owner * (not re.search(UNIT_KEY, owner, re.I))}in {text[last.end() :]}"
    for found in ANY_UNIT.finditer(text):
        before, after = text[done : found.start()], text[found.end() :]
        if found[0] in ("in", "In", "IN", "G") and re.match(
            r"[ _]+[\w(\[]|\. \w|-(?![Ff]orce)\w", after
        ):
            continue  # the preposition, or an initial
        amount = None if NUMBERED.search(before) else AMOUNT_BEFORE.search(before)
        multiple = amount and INTRODUCED.search(before[: amount.start()])  # "in 0.01 g"
        amount = None if multiple else amount or AMOUNT_AFTER.match(after)
        bracketed = re.search(r"[(\[<] ?$", before) and re.match(r"(?: pk| peak)? ?[)\]>]", after)
        stated = bool(bracketed or INTRODUCED.search(before))
        assigned = re.search(r"(?:[:=,;\t]|\bof)\s*$", before) and not re.match(r" *\w", after)
        if amount or stated or multiple or assigned or not AMBIGUOUS.fullmatch(found[0]):
            unit = found[0].replace(" squared", "^2")
            size = float(amount[1]) if amount else None
            whole = not (multiple or re.match(r" ?[x*/\xd7] ?\d", after))
            yield Mention(unit, before, stated and whole, size, bool(found["time"]), whole)
            done = found.end()


def in_name(name: str) -> Iterator[Mention]:
    """The units in a column's name, where a program may have put _ for all other marks."""
    spelled = re.sub(
        r"(?i)(?<![a-z])([mcu]?m|in|ft)(?:_|_?per_?|p)?s(?:ec)?_?(2|s)\b", r"\1/s2", name
    )
    spelled = re.sub(r"(?i)(?<![a-z])([mcu]m|in|deg)(?:_|_?per_?|p)s(?:ec)?\b", r"\1/s", spelled)
    spelled = re.sub(r"(?i)(?<=\w)[-_ .]+(g|in|ft|lb|mil|ue|deg)[_.]*$", r": \1", spelled)
    spelled = re.sub(r"(?<=[a-z])(Mg|Mm|Gal|G)$", lambda end: f": {end[1].lower()}", spelled)
    for found in mentions(spelled.replace("_", " ")):
        if not found.is_time:
            sure = found.stated or not AMBIGUOUS.fullmatch(found.unit) or found.unit == "deg"
            yield Mention(found.unit, found.subject, sure, None, False)
