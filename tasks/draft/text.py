"""The drafted study as commented TOML, with a line for each channel."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from itertools import groupby

from polyrate.readers.study_marks import MARK
from polyrate.tasks.draft.channels import Entry, unused
from polyrate.tasks.draft.samples import Quiet

Keys = Mapping[str, object]

HEAD = f"""\
# Drafted by `polyrate init`. Replace each {MARK}, with its quotes, by what only you know.
# Delete the line of any channel that you do not need. `polyrate check` lists what is left.
"""
STRUCTURE = f"""\
[structure]
# "shear_frame" is a stack of masses on springs. For a beam, a truss or a frame, copy this table
# from the study that `polyrate example beam DIR` writes, or likewise truss or frame.
type = "{MARK}"
mass = ["{MARK}"]  # kg, for each floor from the ground up
stiffness = ["{MARK}"]  # N/m, for each storey; `polyrate check` tells if this start is far off
modal_damping = 0.02  # a start too
"""


def study_text(
    name: str, found: list[Entry], files: Mapping[str, Keys], quiet: Quiet, notes: list[str]
) -> str:
    tables = [
        [*HEAD.splitlines(), f"name = {_value(name)}"],
        [line for note in notes for line in _comment(note)],
        STRUCTURE.splitlines(),
        *([f"[files.{_value(file)}]", *_pairs(keys)] for file, keys in files.items()),
        _record(quiet),
        _inputs(found),
        _sensors(found, files),
        _conditions(found),
    ]
    return "\n\n".join(text for lines in tables if (text := "\n".join(lines))) + "\n"


def _record(quiet: Quiet) -> Iterator[str]:
    yield "[record]"
    if quiet.span:
        yield from _comment(quiet.comment)
        yield f"{'' if quiet.safe else '# '}quiet = {list(quiet.span)}"
    else:
        advice = 'Give a channel whose zero is off `offset = "mean"`.'
        yield from _comment(f"{quiet.comment} {advice}")


def _inputs(found: list[Entry]) -> Iterator[str]:
    yield "[inputs]"
    taken = {entry.name for entry in found}
    load = {"type": "force", "at": [MARK], "measured": False}
    unmeasured = _line(unused("load", taken), load)
    used = [entry for entry in found if not entry.left_out]
    sensors = [entry for entry in used if entry.table == "sensors"]
    possible = [entry for entry in sensors if entry.guess.type in ("acceleration", None)]
    if any(entry.table == "inputs" for entry in used):
        yield "# What moved the structure. If one of these is a response, move it to [sensors]."
    elif possible and len(sensors) > 1:
        yield "# If the ground moved the structure, name its channel here, and delete it below."
        yield '# Keep to one direction. For several supports, write a list: column = ["a", "b"].'
        yield _line(unused("ground", taken), _ground(possible))
        yield "# If nobody measured the load, as in wind, use this line in its place."
        yield f"# {unmeasured}"
    else:
        yield "# No channel seems to measure what moved the structure, so that is estimated."
        yield unmeasured
    yield from _channels(found, "inputs")


def _ground(possible: list[Entry]) -> Keys:
    """With the keys that any of these channels would need."""
    keys: dict[str, object] = {"type": "ground_acceleration"}
    for key in ("file", "column", "scale", "unit", "offset"):
        values = {entry.keys.get(key) for entry in possible}
        if key == "column":
            keys[key] = MARK
        elif values != {None}:
            keys[key] = "mean" if key == "offset" else values.pop() if len(values) == 1 else MARK
    return keys


def _sensors(found: list[Entry], files: Mapping[str, Keys]) -> Iterator[str]:
    yield "[sensors]"
    yield '# `at` is a floor from 1, or a DOF such as "3_y". Keep only those that the model moves.'
    if any(entry.guess.type == "axial_strain" for entry in found):
        yield '# A gauge is at a bar; on a beam it is a "bending_strain", at metres, with `fibre`.'
    if any("scale" in entry.keys for entry in found if not entry.left_out):
        yield "# `scale` is the calibration: how many of `unit` one volt or count stands for."
    if not any(entry.table == "sensors" and not entry.left_out for entry in found):
        keys = dict.fromkeys(["type", "at", "file", "column", "unit"], MARK)
        name = unused("sensor", {entry.name for entry in found})
        yield _line(name, keys | ({"file": next(iter(files))} if len(files) == 1 else {}))
    yield from _channels(found, "sensors")


def _conditions(found: list[Entry]) -> Iterator[str]:
    if any(entry.table == "conditions" for entry in found):
        yield "[conditions]"
        yield "# An archive's trend allows for these. A single run only reports their means."
        yield from _channels(found, "conditions")


def _channels(found: list[Entry], table: str) -> Iterator[str]:
    for source, group in groupby((e for e in found if e.table == table), lambda e: e.source):
        yield f"# From {_plain(source)}"
        for entry in sorted(group, key=lambda entry: bool(entry.left_out)):
            line = f"{_line(entry.name, entry.keys)}  # {_plain(_remark(entry))}"
            yield f"# {line}" if entry.left_out else line


def _remark(entry: Entry) -> str:
    listing, basis = entry.listing, entry.guess.basis
    unit = listing.unit or ("no unit" if entry.guess.needs else "unit in its name")
    facts = [f"{listing.rate:.6g} Hz" if listing.rate else "no rate", unit, listing.place]
    if entry.left_out:
        return f"{', '.join(filter(None, facts))}; left out: {entry.left_out}"
    return ", ".join(filter(None, facts)) + (f"; type guessed from the {basis}" if basis else "")


def _line(name: str, keys: Keys) -> str:
    bare = re.fullmatch(r"[\w-]+", name, re.ASCII)
    return f"{name if bare else _value(name)} = {{ {', '.join(_pairs(keys))} }}"


def _pairs(keys: Keys) -> Iterator[str]:
    return (f"{key} = {_value(value)}" for key, value in keys.items())


def _value(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if not isinstance(value, str):
        return str(value).lower()
    text = re.sub(r'["\\]', r"\\\g<0>", value)
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text) + '"'


def _plain(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _comment(text: str) -> list[str]:
    lines = textwrap.wrap(_plain(text), 96, break_long_words=False, break_on_hyphens=False)
    return [f"# {line}" for line in lines]
