"""`polyrate inspect`: what was understood of a data file."""

import json
from pathlib import Path

from polyrate.cli.terminal import err, say, table
from polyrate.readers.discovery.survey import survey


def inspect_file(file: Path, as_json: bool) -> None:
    found = survey(file)
    if as_json:
        keys = ("column", "samples", "rate", "unit")
        print(
            json.dumps([{key: getattr(c, key) for key in keys} for c in found.channels], indent=2)
        )
    else:
        count = len(found.channels)
        say(f"{file}: {found.format}, {count} channel{'' if count == 1 else 's'}")
        rows = [
            [
                str(c.column),
                f"{c.samples:,}",
                f"{c.rate:.6g}" if c.rate else "",
                c.unit or "",
                c.time or ("the header" if c.rate else ""),
            ]
            for c in found.channels
        ]
        table(["column", "samples", "rate (Hz)", "unit", "time from"], rows, text=(0, 3, 4))
    for warning in found.warnings:
        say(warning, "yellow", err)
