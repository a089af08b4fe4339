"""K-NET and KiK-net text, through ObsPy, which takes JST and the logger's 15 s off the start."""

import re
from pathlib import Path

from polyrate.readers.formats.strong_motion import DECIMAL, read_lines
from polyrate.readers.formats.traces import read_traces, trace_table
from polyrate.readers.tables.table import Table
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec

SCALE = re.compile(rf"^Scale Factor +{DECIMAL} *\(gal\) */ *([1-9]\d*\.?\d*)$", re.M)


def open_knet(path: Path, spec: FileSpec) -> list[Table]:
    text = "\n".join(line.strip() for line in read_lines(path, spec) if line)
    if not (scale := SCALE.search(text)):
        raise InputError(
            f"{path}: found no line such as 'Scale Factor 3920(gal)/6182761', which a K-NET record "
            "has. Fetch the file again."
        )
    (trace,), _ = read_traces(text.encode(), "KNET")
    trace.data = trace.data * (float(scale[1]) / float(scale[2]))
    trace.stats.network = ""
    stated, held = trace.stats.knet.duration, len(trace) * trace.stats.delta
    if held <= stated - 1:  # it is stated in whole seconds
        raise InputError(
            f"{path}: the header gives a duration of {stated:g} s, but the values last {held:g} s. "
            "Fetch the file again, or correct the duration if you have edited it."
        )
    return [trace_table(path, "K-NET", [trace], "gal")]
