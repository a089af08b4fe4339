"""`polyrate reprocess` on long records with two workers, against one. The target is 1.6 times.

The records are of the truss example, at 1000 Hz. Times are of whole commands, the cluster's
start included, with `polyrate ui` up.

    python benchmarks/workers.py [--records 6] [--seconds 200]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from commands import POLYRATE, pages, scratch, seconds

from polyrate.data.examples import write_example
from polyrate.data.experiments import Draw
from polyrate.data.response import respond
from polyrate.readers.study import load_study


def write_record(draw: Draw, folder: Path, length: int) -> None:
    force = 200 * draw.rng.standard_normal(1000 * length)
    response = respond(draw.structure(), 1000, forces={"B_y": force})
    folder.mkdir(parents=True)
    pd.DataFrame(draw.log(response, "acc", 0.05) | {"shaker": force}).to_parquet(
        folder / "a.parquet"
    )
    pd.DataFrame(draw.log(response, "gauge", 0.1, every=4)).to_parquet(folder / "b.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=6)
    parser.add_argument("--seconds", type=int, default=200)
    options = parser.parse_args()
    with scratch() as folder, pages():
        study = write_example("truss", folder / "example").study
        draw = Draw(load_study(study), np.random.default_rng(0), vary=0)
        for number in range(options.records):
            write_record(draw, folder / f"archive/{number}", options.seconds)
        seconds(*POLYRATE, "run", study, "--out", folder / "compiled")
        command = *POLYRATE, "reprocess", study, folder / "archive"
        one, two = (seconds(*command, "--out", folder / n, "--workers", n) for n in "12")
    print(f"one worker {one:.0f} s, two {two:.0f} s: {one / two:.2f} times as fast")


if __name__ == "__main__":
    main()
