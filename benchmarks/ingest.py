"""Time and memory to ingest one hour of three channels at 500 Hz, in four spellings.

Each is read in a process of its own. Memory is the rise of its peak over that after the imports.

    python benchmarks/ingest.py
"""

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from polyrate.readers.study import load_study
from polyrate.tasks.ingest import ingest

ROWS = 1_800_000
STUDY = """
structure = { type = "shear_frame", mass = [1], stiffness = [1] }
inputs.ground = { type = "ground_acceleration" }
sensors.acc = { type = "acceleration", at = 1 }
sensors.laser = { type = "displacement", at = 1 }
"""


def write_files(folder: Path) -> list[Path]:
    values = np.random.default_rng(0).standard_normal((ROWS, 3)).round(6)
    table = pd.DataFrame(values, columns=["ground", "acc", "laser"])
    table.insert(0, "time", np.arange(ROWS) / 500)
    table.to_parquet(folder / "seconds.parquet")
    table.to_csv(folder / "seconds.csv", index=False)
    table["time"] = (np.datetime64("2024-03-25T10:00:00.000") + 2 * np.arange(ROWS)).astype(str)
    table.to_csv(folder / "iso-dates.csv", index=False)
    table["time"] = table.time.str.replace(".", ",").str.replace("2024-03-25T", "25.03.2024 ")
    table.to_csv(folder / "german-dates.csv", index=False, sep=";", decimal=",")
    return sorted(folder.iterdir(), reverse=True)


def measure(study: Path, file: Path) -> str:
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    record = ingest(load_study(study), file)
    seconds = time.process_time() - start
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    assert np.allclose(record.channels["acc"].time, np.arange(ROWS) / 500, rtol=0, atol=1e-9)
    return f"{file.name:18} {seconds:4.1f} s of CPU {megabytes:5.0f} MB"


def main() -> None:
    fresh = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as name, fresh:
        files = fresh.submit(write_files, Path(name)).result()
        (study := Path(name) / "study.toml").write_text(STUDY)
        for file in files:
            print(fresh.submit(measure, study, file).result())


if __name__ == "__main__":
    main()
