"""The sampling rate that a text file's notes state, for all its columns or for each."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from polyrate.readers.tables.table import Column, fold

VALUE = r"(?:\d+(?:[.,]\d+| \d{3}\b)?|\.\d+)(?:e[-+]?\d+)?(?: ?/ ?\d+)?"
AMOUNT = rf"[\s:=,;\"']*(?P<amount>{VALUE})(?![\d.])[\s,;\"']*"
BRACKETED = r"(?:\s*[\[(](?P<bracketed>[\w/]+)[\])]|_(?P<suffix>k?hz|[mu]?s))?"
RATE = re.compile(
    r"(?:(?<![a-z])(?:sampl[a-z]*|update|output|scan|data)[ _]?(?:rate|freq[a-z]*)|\bfs|abtastrate"
    rf"|^\W*rate|\bsamples(?=, [\d.]+ sps)){BRACKETED}{AMOUNT}(?P<unit>[a-z/]*)",
    re.I,
)
STEP = re.compile(
    r"(?:\bdt|\bdelta[ _]?t|\btime[ _]?step|(?<![a-z])sampl[a-z]*[ _]?(?:interval|period)"
    r"|equally[ -]spaced(?: at)?(?: intervals of)?(?=[ :]+[\d.]+ *m?s))"
    rf"{BRACKETED}{AMOUNT}(?P<unit>[a-z\xb5]*)",
    re.I,
)
HERTZ = {"": 1, "hz": 1, "sps": 1, "s/s": 1, "samples/s": 1, "samples/sec": 1}
HERTZ |= {"khz": 1000, "ks/s": 1000}
SECONDS = {"": 1.0, "s": 1, "sec": 1, "secs": 1, "second": 1, "seconds": 1}
SECONDS |= {"ms": 1e-3, "msec": 1e-3, "min": 60, "us": 1e-6, "\xb5s": 1e-6}


def steps_in(line: str, decimal: str | None = None) -> list[float]:
    """Seconds between samples, from a note such as "Sampling rate: 200 Hz" or "dt = 5 ms"."""
    return [step for _, step in _steps(line, decimal)]


def with_rates(
    columns: list[Column], lines: Sequence[str], data: list[int], decimal: str | None
) -> tuple[list[Column], str]:
    """The columns with their steps, and a remark if the notes give rates that cannot be placed."""
    own: dict[int, float] = {}
    general: list[float] = []
    for line in lines:
        if row := _row(line, decimal):
            own |= zip(data, row, strict=True) if len(row) == len(data) else ()
            general += row
            continue
        for subject, step in _steps(line, decimal):
            words = "_" + fold(re.sub(r"\W+", " ", subject)) + "_"
            named = [
                i
                for i in data
                if len(columns[i].name) > 1 and f"_{fold(columns[i].name)}_" in words
            ]
            own |= dict.fromkeys(named, step)
            general += [] if named else [step]
    # A printed step is rounded, so the first of those that agree is kept.
    rates = list({float(f"{1 / step:.2g}"): None for step in general})
    agreed = not general or max(general) < 1.02 * min(general)
    shared = general[0] if general and agreed else None
    remark = (
        "" if agreed else f"its notes give rates of {' and '.join(f'{r:g}' for r in rates[:4])} Hz."
    )
    return [replace(c, step=own.get(i, shared)) for i, c in enumerate(columns)], remark


def _steps(line: str, decimal: str | None) -> Iterator[tuple[str, float]]:
    """Each with the words before it."""
    line, done = line[:500], 0
    for found in sorted([*RATE.finditer(line), *STEP.finditer(line)], key=lambda f: f.start()):
        if step := _step(found, found["amount"], decimal):
            yield line[done : found.start()], step
        done = found.end()


def _row(line: str, decimal: str | None) -> list[float]:
    """The steps in a line such as "Sample rate;200;200;20", which has one for each channel."""
    found = RATE.search(line[:5000]) or STEP.search(line[:5000])
    if not found:
        return []
    parted = re.search(r"([,;\t])[ \"]*$", line[: found.start("amount")])
    parts = line[found.start("amount") :].split(parted[1] if parted else ", ")
    cells = [re.fullmatch(rf"[\s\"]*({VALUE}) ?([a-z/]*)[\s\"]*", part, re.I) for part in parts]
    if len(cells) < 2 or not (cells[0] and cells[1]):
        return []
    unit = next(cell[2] for cell in cells if cell)
    steps = [_step(found, cell[1], decimal, cell[2] or unit) for cell in cells if cell]
    return [step for step in steps if step]


def _step(found: re.Match[str], amount: str, decimal: str | None, unit: str = "") -> float | None:
    unit = (found["bracketed"] or found["suffix"] or unit or found["unit"]).lower()
    sizes = HERTZ if found.re is RATE else SECONDS
    keyed = unit not in HERTZ | SECONDS and re.match(r"\w* ?=", found.string[found.end() :])
    if unit not in sizes and (keyed or found[0].lower().endswith(f", {unit}")):
        unit = ""  # the next item of a title
    size = sizes.get(unit)
    above, _, below = amount.replace(" ", "").partition("/")
    if mark := re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", above):
        if decimal is None and mark[1] == ",":
            return None
        above = above if mark[1] == (decimal or ".") else above.replace(mark[1], "")
    value = float(above.replace(",", ".")) / (float(below or 1) or float("inf"))
    if not size or not 0 < value * size < 1e12:
        return None
    if found.re is RATE:
        return 1 / (value * size)
    return value * size if unit or value <= 1 else None  # a bare 10 is as likely ms
