"""Follows the CSV files that loggers are still writing, and prints the states as CSV.

    python examples/follow.py tower.json accelerometers.csv camera.csv > states.csv

Each file has a line of column names, and grows at its end. Press Ctrl-C to stop.
"""

import io
import sys
import time
from collections.abc import Iterator
from contextlib import suppress

import pandas as pd

from polyrate.analysis import load_calibration


def new_rows(path: str) -> Iterator[pd.DataFrame]:
    """The whole lines that have been added since the last look. A half-written line waits."""
    header = waiting = ""
    with open(path, encoding="utf-8") as file:
        while True:
            lines, _, waiting = (waiting + file.read()).rpartition("\n")
            if not header:
                header, _, lines = lines.partition("\n")
            yield pd.read_csv(io.StringIO(f"{header}\n{lines}")) if lines else pd.DataFrame()


def follow(calibration: str, *files: str) -> None:
    online, loggers = load_calibration(calibration).filter(), [new_rows(file) for file in files]
    online.update([]).to_csv(sys.stdout, index=False)  # no rows yet, so only the columns' names
    with suppress(KeyboardInterrupt):
        while True:
            states = online.update([next(logger) for logger in loggers])
            states.to_csv(sys.stdout, header=False, index=False)
            sys.stdout.flush()
            time.sleep(0.1)
    online.flush().to_csv(sys.stdout, header=False, index=False)


if __name__ == "__main__":
    follow(*sys.argv[1:])
