"""SAC, binary or as text, through ObsPy."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from polyrate.readers.formats.traces import counts_or_unknown, read_bytes, read_traces, trace_table
from polyrate.readers.formats.unsupported import unsupported
from polyrate.readers.tables.table import Table
from polyrate.schemas.study import FileSpec

UNITS = {6: "nm", 7: "nm/s", 8: "nm/s^2", 50: "V"}  # by `idep`
TIME_SERIES = 1  # as `iftype`
FAINT = 1000  # a peak in nm/s or nm/s^2 that is below the noise in any structure


def open_sac(path: Path, spec: FileSpec) -> list[Table]:
    content = read_bytes(path)
    format = "SAC" if b"\0" in content[:632] else "SACXY"
    (trace,), _ = read_traces(content, format, fsize=False)  # version 7 has a footer
    header = trace.stats.sac
    if header.get("iftype", TIME_SERIES) != TIME_SERIES or not header.get("leven", True):
        name = "a SAC file of spectra or of uneven samples"
        raise unsupported(path, name, "Use the evenly sampled time series.")
    # The step is stored in single precision, and ObsPy rounds it to microseconds.
    rate = float(f"{1 / header.delta:.6g}")
    trace.stats.delta = 1 / rate if rate.is_integer() else float(f"{header.delta:.7g}")
    unit, notes = UNITS.get(header.get("idep")), []
    if unit in ("nm/s", "nm/s^2") and (peak := np.abs(trace.data).max(initial=0)) < FAINT:
        notes.append(
            f"SAC's `idep` means {unit}, and the peak is only {peak:.3g} of that. Many programs "
            "write other units there: if so, give `unit` and `scale = 1`."
        )
    table = trace_table(path, "SAC", [trace], unit or counts_or_unknown([trace]), notes)
    return [replace(table, columns=[replace(table.columns[0], noted=bool(unit))])]
