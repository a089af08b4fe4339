"""`polyrate inspect`: what was understood of a data file."""

import json
from pathlib import Path

from polyrate.cli.terminal import err, say, table
from polyrate.readers.discovery.survey import Listing, survey


def inspect_file(file: Path, as_json: bool) -> None:
    found = survey(file)
    if as_json:
        keys = ["column", "samples", "rate", "unit"]
        keys += ["file"] if any(c.file for c in found.channels) else []
        print(
            json.dumps([{key: getattr(c, key) for key in keys} for c in found.channels], indent=2)
        )
    else:
        count = len(found.channels)
        say(f"{file}: {found.format}, {count} channel{'' if count == 1 else 's'}")
        rows = [_row(channel) for channel in found.channels]
        titles = ["column", "samples", "rate (Hz)", "unit", "time from", "file", "place"]
        table(titles, rows, text=(0, 3, 4, 5, 6))
    for warning in found.warnings:
        say(warning, "yellow", err)


def _row(channel: Listing) -> list[str]:
    return [
        str(channel.column),
        f"{channel.samples:,}",
        f"{channel.rate:.6g}" if channel.rate else "",
        channel.unit or "",
        channel.time or ("the header" if channel.rate and not channel.place else ""),
        channel.file or "",
        channel.place,
    ]
