"""Writes a simulated space frame of 105 members in an earthquake, as a study for `search.py`.

    python benchmarks/space_frame.py FOLDER [--sensors 40] [--seed 0]

The record is simulated from polyrate's own modes, so it shows cost and says little of accuracy.
"""

import argparse
import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from scipy import signal

from polyrate.analysis.model.build import study_structure
from polyrate.readers.study import load_study

RATE, STEPS, DAMPING = 100, 4000, 0.02


def frame() -> dict:
    places = list(product(range(3), range(3), range(6)))
    nodes = {f"N{i}{j}{k}": [6.0 * i, 5.0 * j, 3.5 * k] for i, j, k in places}
    members = {}
    for (i, j, k), (di, dj, dk) in product(places, np.eye(3, dtype=int).tolist()):
        ends = [f"N{i}{j}{k}", f"N{i + di}{j + dj}{k + dk}"]
        if ends[1] in nodes and (dk or k):
            section = ("lower" if k < 2 else "upper") if dk else "beam"
            members["".join(ends)] = {"nodes": ends, "section": section}
    rigidities = {"lower": 6e7, "upper": 4e7, "beam": 8e7}
    return {
        "type": "frame",
        "modal_damping": DAMPING,
        "nodes": nodes,
        "members": members,
        "sections": {
            name: {"EA": 4e9, "EI": rigidity, "GJ": 2e7, "mass_per_length": 400.0}
            for name, rigidity in rigidities.items()
        },
        "supports": {name: "fixed" for name in nodes if name.endswith("0")},
        "added_mass": {name: 8e3 for name in nodes if not name.endswith("0")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sensors", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, spec = np.random.default_rng(options.seed), frame()
    dofs = [f"{node}_{axis}" for node in spec["added_mass"] for axis in "xy"]
    dofs = sorted(rng.choice(dofs, options.sensors, replace=False).tolist())
    study = {
        "structure": spec,
        "inputs": {f"g{axis}": {"type": "ground_acceleration", "direction": axis} for axis in "xy"},
        "sensors": {f"a_{dof}": {"type": "acceleration", "at": dof} for dof in dofs},
    }
    (options.folder / "truth").mkdir(parents=True, exist_ok=True)
    (options.folder / "study.toml").write_text(tomli_w.dumps(study))

    structure = study_structure(load_study(options.folder / "study.toml"))
    bending = np.char.startswith(structure.names, "EI")
    values = structure.start * np.exp(0.15 * rng.standard_normal(len(bending)) * bending)
    omega, shapes = structure.modes(values, 96)
    time = np.arange(STEPS) / RATE
    shaking = signal.lfilter(
        *signal.butter(4, [0.3, 12], "band", fs=RATE), rng.normal(size=(2, STEPS))
    )
    ground = shaking * (time / 6) ** 2 * np.exp(-time / 3)
    s = 2j * np.pi * np.fft.rfftfreq(2 * STEPS, 1 / RATE)[:, None]
    forces = np.array([structure.ground[axis].force @ shapes for axis in "xy"])
    modal = (
        np.fft.rfft(ground, 2 * STEPS).T
        @ forces
        * s**2
        / (s**2 + 2 * DAMPING * omega * s + omega**2)
    )
    relative = structure.rows(dofs) @ shapes @ np.fft.irfft(modal, axis=0)[:STEPS].T
    columns = {"gx": ground[0], "gy": ground[1]}
    columns |= {
        f"a_{dof}": row + columns[f"g{dof[-1]}"] for dof, row in zip(dofs, relative, strict=True)
    }
    noisy = {name: x + 0.03 * x.std() * rng.normal(size=STEPS) for name, x in columns.items()}
    pd.DataFrame({"time": time} | noisy).to_parquet(options.folder / "log.parquet")
    truth = dict(zip(np.array(structure.names)[bending], values[bending], strict=True))
    (options.folder / "truth/parameters.json").write_text(json.dumps(truth))


if __name__ == "__main__":
    main()
