"""Checking an unchanged archive, against processing it. The target is under a tenth at 1,000.

By default 24 records are processed, and their results copied to make up 1,000: the check is then
measured in full, and the processing is extrapolated. With --processed 1000 both are measured.

    python benchmarks/large_archive.py [--records 1000] [--processed 24]
"""

import argparse
import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from commands import POLYRATE, scratch, seconds

from polyrate.data.examples import write_example


def mlflow_runs(folder: Path) -> int:
    with closing(sqlite3.connect(folder / "home/mlflow.db")) as store:
        return store.execute("select count(*) from runs").fetchone()[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1000)
    parser.add_argument("--processed", type=int, default=24)
    options = parser.parse_args()
    with scratch() as folder:
        example = write_example("archive", folder / "example")
        healthy = sorted((folder / "example/records").iterdir())[:8]
        archive, out = folder / "archive", folder / "out"
        command = *POLYRATE, "reprocess", example.study, archive, "--out", out

        def add(first: int, last: int, results: bool = False) -> None:
            for number in range(first, last):
                shutil.copytree(healthy[number % 8], archive / str(number))
                if results:
                    done = out / "records" / str(number % 8)
                    shutil.copytree(done, done.with_name(str(number)), copy_function=os.link)

        add(0, 1)
        seconds(*command)  # makes the stores and compiles
        idle = seconds(*command)
        add(1, options.processed)
        each = (seconds(*command) - idle) / (options.processed - 1)
        add(options.processed, options.records, results=True)
        seconds(*command)
        before, checking = mlflow_runs(folder), seconds(*command)
        skipped = len(json.loads((out / "summary.json").read_bytes())["skipped"])
        whole = idle + each * options.records
        print(
            f"processing: {each:.2f} s a record over {options.processed}, so {whole:.0f} s in all"
        )
        print(f"checking: {checking:.1f} s, or {checking / whole:.1%}; {skipped} records skipped")
        print(f"MLflow runs added by the check: {mlflow_runs(folder) - before}")


if __name__ == "__main__":
    main()
