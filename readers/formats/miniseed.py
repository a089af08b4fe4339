"""miniSEED 2, through ObsPy. It states no unit."""

from collections import Counter
from pathlib import Path
from typing import Any

from polyrate.readers.formats.traces import counts_or_unknown, read_bytes, read_traces, trace_table
from polyrate.readers.tables.table import Table
from polyrate.schemas.study import FileSpec


def open_miniseed(path: Path, spec: FileSpec) -> list[Table]:
    traces, notes = read_traces(read_bytes(path), "MSEED")
    channels: dict[tuple[str, str], list[Any]] = {}
    for trace in traces:
        if len(trace) and trace.stats.sampling_rate and trace.data.dtype.kind in "if":  # no logs
            channels.setdefault((trace.id, f"{trace.stats.sampling_rate:.4g} Hz"), []).append(trace)
    rates = Counter(code for code, _ in channels)
    return [
        trace_table(
            path,
            "miniSEED",
            segments,
            counts_or_unknown(segments),
            notes[:3],
            part=rate if rates[code] > 1 else "",
        )
        for (code, rate), segments in channels.items()
    ]
