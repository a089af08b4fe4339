"""Packs what the installed polyrate stores, for later releases to be tested on.

    python tests/release/write_stored.py tests/release/stored-<commit>.tar.xz

It holds a study with seven simulated records, one run's results, the archive's results with an
announced change, and the MLflow store as SQL. It also holds the state of an archive that is long
enough for a warm start, and a run that waits in the outbox. Pages and plots are emptied, since no
release reads them, and the folder's own path is replaced by ROOT.
"""

import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lsim

ROOT = "/STORED"
STUDY = """\
format = 1
name = "stored"

[structure]
type = "shear_frame"
mass = [10.0]
stiffness = [3000.0]
dashpots = [15.0]

[inputs.ground]
type = "ground_acceleration"

[sensors]
acc = { type = "acceleration", at = 1 }
camera = { type = "displacement", at = 1, unit = "mm", rate = 10.0 }
"""


def write_record(file, seed, k, c=20.0, m=10.0):
    rng, time = np.random.default_rng(seed), np.arange(300) / 50
    ground = rng.standard_normal(len(time))
    system = [[0, 1], [-k / m, -c / m]], [[0], [-1]], [[-k / m, -c / m], [1e3, 0]], [[0], [0]]
    clean = lsim(system, ground, time)[1]
    acc, camera = (clean + 0.02 * clean.std(axis=0) * rng.standard_normal(clean.shape)).T
    table = pd.DataFrame({"time": time, "ground": ground, "acc": acc, "camera": camera})
    table.to_csv(file, index=False, float_format="%.5g")


def main(packed):
    root = Path(tempfile.mkdtemp()).resolve()
    (root / "records").mkdir()
    (root / "study.toml").write_text(STUDY)
    for day in range(1, 8):
        write_record(root / f"records/day-{day}.csv", day, 4000.0 if day < 5 else 3400.0)
    env = os.environ | {"POLYRATE_HOME": str(root / "home"), "LOGNAME": "user"}

    def polyrate(command, **more):
        arguments = [sys.executable, "-m", "polyrate.cli.main", *command.split()]
        subprocess.run(arguments, cwd=root, env=env | more, check=True)

    polyrate("run study.toml --record records/day-1.csv --out run")
    polyrate("reprocess study.toml records --out trend")

    # Nothing listens on a port that is bound and no more, so this run has to wait.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{closed.getsockname()[1]}"
        command = "run study.toml --record records/day-2.csv --out waiting"
        polyrate(command, MLFLOW_TRACKING_URI=address)
    (root / "home/outbox").rename(root / "outbox")

    long = root / "long"
    (long / "records").mkdir(parents=True)
    for day in range(20):
        write_record(long / f"records/day-{day}.csv", 100 + day, 4000.0)
    command = "reprocess study.toml long/records --out long/trend --keep summary"
    polyrate(command, POLYRATE_HOME=str(long / "home"))
    (long / "trend/.polyrate-archive.json").rename(root / "long-archive.json")
    shutil.rmtree(long)

    with closing(sqlite3.connect(root / "home/mlflow.db")) as store:
        (root / "mlflow.sql").write_text("\n".join(store.iterdump()))
    (root / "home/artifacts").rename(root / "artifacts")
    shutil.rmtree(root / "home")
    with tarfile.open(packed, "w:xz") as tar:
        for file in sorted(path for path in root.rglob("*") if path.is_file()):
            if file.suffix in (".html", ".png"):
                file.write_bytes(b"")
            elif file.suffix in (".json", ".sql"):
                file.write_text(file.read_text().replace(str(root), ROOT))
            entry = tarfile.TarInfo(file.relative_to(root).as_posix())
            entry.size = file.stat().st_size
            with file.open("rb") as stream:
                tar.addfile(entry, stream)
    shutil.rmtree(root)


if __name__ == "__main__":
    main(sys.argv[1])
