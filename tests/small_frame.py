"""A two-storey frame and short simulated records of it, quick enough to run through whole flows."""

import json

import numpy as np
import pandas as pd
from scipy.signal import lsim

STUDY = """\
name = {name}

[structure]
type = "shear_frame"
mass = [10.0, 10.0]
stiffness = [9000.0, 11000.0]
dashpots = [30.0, 30.0]

[estimation]
parameters = ["k_*"]

[inputs.ground]
type = "ground_acceleration"

[sensors]
acc_1 = {{ type = "acceleration", at = 1, noise = 0.05 }}
acc_2 = {{ type = "acceleration", at = 2, noise = 0.05 }}
camera = {{ type = "displacement", at = 2, noise = 1e-4 }}
"""


def write_study(folder, name, more=""):
    folder.mkdir(parents=True, exist_ok=True)
    study = folder / "study.toml"
    study.write_text(STUDY.format(name=json.dumps(name)) + more, encoding="utf-8")
    return study


def write_record(file, seed=0, stiffness=(1e4, 1e4), seconds=6):
    """One file at 200 Hz, with the camera in every eighth row. Returns the true displacements."""
    rng, time = np.random.default_rng(seed), np.arange(200 * seconds) / 200
    ground = 3 * rng.standard_normal(len(time))
    (k1, k2), zero = stiffness, np.zeros((2, 2))
    forces = -np.array([[k1 + k2, -k2, 60, -30], [-k2, k2, -30, 30]]) / 10
    system = np.vstack([np.hstack([zero, np.eye(2)]), forces]), [[0], [0], [-1], [-1]]
    states = lsim((*system, np.eye(4), np.zeros((4, 1))), ground, time)[1]
    acceleration = states @ forces.T + rng.normal(0, 0.05, (len(time), 2))
    camera = states[:, 1] + rng.normal(0, 1e-4, len(time))
    camera[np.arange(len(time)) % 8 > 0] = np.nan
    table = pd.DataFrame(acceleration, columns=["acc_1", "acc_2"])
    file.parent.mkdir(parents=True, exist_ok=True)
    table.assign(time=time, ground=ground, camera=camera).to_parquet(file)
    return pd.DataFrame({"time": time, "u_1": states[:, 0], "u_2": states[:, 1]})


def write_case(folder, name, more=""):
    """A study with one record beside it, and a reference."""
    truth = write_record(folder / "data.parquet")
    (folder / "truth").mkdir()
    truth.to_parquet(folder / "truth/states.parquet")
    return write_study(folder, name, '[reference]\nstates = "truth/states.parquet"\n' + more)


def read_json(file):
    return json.loads(file.read_text(encoding="utf-8"))
