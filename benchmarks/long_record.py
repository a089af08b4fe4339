"""`polyrate run` on a simulated hour of the two-storey case, and on six minutes of it.

python benchmarks/long_record.py
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from commands import POLYRATE, scratch
from scipy import signal

from polyrate.data.examples import write_example
from polyrate.data.response import respond
from polyrate.estimators.compiled.availability import require_kernels
from polyrate.readers.study import load_study
from polyrate.structures.build import build_structure

RATE, EVERY = 500, 10  # of the accelerometers, and of their samples that the camera shares
STIFFNESS = 10e3
RUNS = [(6, False), (60, False), (6, True), (60, True)]  # minutes, and whether to smooth


def write_records(folder: Path) -> str:
    """Leaves a folder for each length in minutes, and gives the study."""
    file, rng = write_example("two-storey", folder / "example").study, np.random.default_rng(0)
    true = {"stiffness": [STIFFNESS] * 2, "dashpots": [32.0] * 2}
    structure = build_structure(load_study(file).structure.model_copy(update=true))
    band = signal.butter(2, [0.3, 10], "bandpass", fs=RATE, output="sos")
    ground = signal.sosfilt(band, 3 * rng.standard_normal(3600 * RATE + 1))
    response = respond(structure, RATE, ground=ground)
    acc, camera = (
        x + 0.1 * x.std() * rng.standard_normal(len(x)) for x in (response.a.T[0], response.u.T[0])
    )
    table = pd.DataFrame(
        {"time": response.time, "ground": ground / 9.80665, "acc_1": acc, "camera_1": 1e3 * camera}
    )
    for minutes in (6, 60):
        part, record = table[: 60 * minutes * RATE + 1], folder / str(minutes)
        record.mkdir()
        part.drop(columns="camera_1").to_parquet(record / "accelerometers.parquet", index=False)
        part[["time", "camera_1"]][::EVERY].to_parquet(record / "camera.parquet", index=False)
    return file.read_text("utf-8").partition("[reference]")[0]


def watched(log: Path, *command: object) -> tuple[float, float, float, float]:
    """Wall and CPU seconds, then the peak bytes of the command and of it with its servers."""
    start, own, together = time.perf_counter(), 0, 0
    with (
        log.open("w") as output,
        psutil.Popen([str(word) for word in command], stdout=output, stderr=output) as process,
    ):
        while process.poll() is None:
            try:
                sizes = [p.memory_info().rss for p in (process, *process.children(recursive=True))]
                cpu = sum(process.cpu_times()[:2])
            except psutil.NoSuchProcess:
                continue
            own, together = max(own, sizes[0]), max(together, sum(sizes))
            time.sleep(0.02)
    if process.returncode:
        sys.exit(log.read_text())
    return time.perf_counter() - start, cpu, own, together


def main() -> None:
    require_kernels()
    print("| minutes | smooth | seconds | CPU seconds | peak MB | with servers | passes ", end="")
    print("| verdict | stiffness error |\n|--:|---|--:|--:|--:|--:|--:|---|--:|")
    with scratch() as folder:
        study = write_records(folder)
        for turn, (minutes, smooth) in enumerate([RUNS[0], *RUNS]):
            file, out = folder / f"{minutes}/study.toml", folder / "out"
            option = f"smooth = {str(smooth).lower()}\n# baselines"
            file.write_text(study.replace("baselines", option), "utf-8")
            wall, cpu, own, together = watched(folder / "log", *POLYRATE, "run", file, "--out", out)
            summary = json.loads((out / "summary.json").read_bytes())
            error = max(
                abs(summary["parameters"][k]["value"] / STIFFNESS - 1) for k in ("k_1", "k_2")
            )
            if turn:  # the first makes the stores
                print(
                    f"| {minutes} | {smooth} | {wall:.1f} | {cpu:.1f} | {own / 1e6:.0f} "
                    f"| {together / 1e6:.0f} | {summary['passes']:.1f} | {summary['verdict']} "
                    f"| {error:.3%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
