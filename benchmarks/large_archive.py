"""What an archive costs with `--keep summary`: a record's time and room, two workers against one,
and a new record on top of a year of hourly ones against one on top of ten.

It takes the records of any archive of folders, by default copies of the example's. The year is made
of links to those records and copies of their results, which have no MLflow runs of their own.

    python benchmarks/large_archive.py [STUDY ARCHIVE] [--records 100] [--year 8760]
"""

import argparse
import json
import os
import shutil
from datetime import datetime, timedelta
from itertools import cycle
from pathlib import Path
from statistics import median

from commands import POLYRATE, pages, scratch, seconds

from polyrate.data.examples import write_example

REPEATS = 3


def room(*folders: Path) -> int:
    """The bytes that the files take on the disk. Hard links count once."""
    stats = (path.stat() for folder in folders for path in folder.rglob("*"))
    return sum({stat.st_ino: 512 * stat.st_blocks for stat in stats}.values())


def hour(number: int) -> str:
    return f"{datetime(2025, 1, 1) + timedelta(hours=number):%Y-%m-%dT%H}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, nargs="?")
    parser.add_argument("archive", type=Path, nargs="?")
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--year", type=int, default=8760)
    options = parser.parse_args()
    with scratch() as folder:
        if options.study:
            study, sources = options.study, sorted(options.archive.iterdir())[: options.records]
        else:
            study = write_example("archive", folder / "example").study
            sources = sorted((folder / "example/records").iterdir())[:8]

        def reprocess(name: str, *more: object) -> float:
            words = study, folder / name, "--out", folder / f"{name}-out", "--keep", "summary"
            return seconds(*POLYRATE, "reprocess", *words, *more)

        def add(name: str, numbers: range, results: bool = False) -> None:
            for number in numbers:
                like = number % options.records
                data = folder / "data" / hour(like)
                shutil.copytree(data, folder / name / hour(number), copy_function=os.link)
                if results:
                    result = folder / f"{name}-out/records" / hour(number)
                    shutil.copytree(folder / "1-0-out/records" / hour(like), result)

        for number, source in zip(range(options.records), cycle(sources)):
            shutil.copytree(source, folder / "data" / hour(number))
        add("first", range(1))
        reprocess("first")  # makes the stores and compiles

        def afresh(name: str, workers: int) -> float:
            add(name, range(options.records))
            before = room(folder / "home")
            time = reprocess(name, "--workers", workers)
            each = (room(folder / f"{name}-out", folder / "home") - before) / options.records
            print(f"--workers {workers}: {time:.0f} s, {each / 1e3:.0f} kB a record", flush=True)
            return time

        # In turn, since the machine's speed drifts.
        ratios = sorted(afresh(f"1-{n}", 1) / afresh(f"2-{n}", 2) for n in range(REPEATS))
        print("two workers, times as fast:", *(f"{ratio:.2f}" for ratio in ratios), flush=True)

        sizes = {"few": 10, "year": options.year}
        for name, size in sizes.items():
            add(name, range(size), results=True)
        for name in sizes:
            reprocess(name)

        def ticks(first: int) -> str:
            times = {name: list[float]() for name in sizes}
            for more in range(first, first + REPEATS):
                for name, size in sizes.items():
                    shutil.copytree(sources[more % len(sources)], folder / name / hour(size + more))
                    times[name].append(reprocess(name))
                    summary = json.loads((folder / f"{name}-out/summary.json").read_bytes())
                    assert summary["processed"] == [hour(size + more)]
            few, year = (median(own) for own in times.values())
            return (
                f"{few:.1f} s on top of 10, {year:.1f} s on top of {options.year}: {year / few:.2f}"
            )

        print(f"a new record: {ticks(0)}", flush=True)
        with pages():
            print(f"with `polyrate ui` up: {ticks(REPEATS)}")


if __name__ == "__main__":
    main()
