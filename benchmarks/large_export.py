"""The whole of `polyrate run` on a sparse export with massless rotations. The data is simulated.

    python benchmarks/large_export.py [CUTS ...]

A plane frame of 20 storeys and 6 bays has each member cut into so many elements.
"""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from commands import POLYRATE, scratch
from scipy import signal, sparse

from polyrate.analysis.model.build import study_structure
from polyrate.data import motions
from polyrate.data.response import superposed
from polyrate.readers.study import load_study
from polyrate.schemas.structure import Frame
from polyrate.structures.build import build_structure

STOREYS, LINES = 20, 7
TRUE = {"lower": 0.8, "upper": 1.2, "beams": 0.9}


def export(cuts, folder):
    """Writes the matrices, and returns the labels."""
    joints = {f"{f}/{n}": [6.0 * n, 3.5 * f] for f, n in product(range(STOREYS + 1), range(LINES))}
    ends = [
        (f"{f}/{n}", f"{f + 1}/{n}", "lower" if f < STOREYS / 2 else "upper")
        for f, n in product(range(STOREYS), range(LINES))
    ]
    ends += [
        (f"{f}/{n}", f"{f}/{n + 1}", "beams")
        for f, n in product(range(1, STOREYS + 1), range(LINES - 1))
    ]
    nodes, members, masses = dict(joints), {}, {}
    for first, last, section in ends:
        places = np.linspace(joints[first], joints[last], cuts + 1)[1:-1].tolist()
        inner = {f"{first}-{last}:{i}": place for i, place in enumerate(places)}
        nodes |= inner
        for pair in pairwise([first, *inner, last]):
            members[str(len(members))] = {"nodes": pair, "section": section}
            for node in pair:
                masses[node] = masses.get(node, 0) + (7500 if section == "beams" else 300) / cuts
    rigidities = {"lower": 4e8, "upper": 2e8, "beams": 3e8}
    table = {"type": "frame", "nodes": nodes, "members": members}
    table["sections"] = {name: {"EA": 1e10, "EI": x} for name, x in rigidities.items()}
    table["supports"] = {f"0/{n}": "fixed" for n in range(LINES)}
    frame = build_structure(Frame.model_validate(table | {"added_mass": {"1/0": 1.0}}))
    count = 3 * (len(nodes) - LINES)
    for name, prefix in {"axial": "EA_", **{name: f"EI_{name}" for name in TRUE}}.items():
        term = frame.stiffness(frame.start * np.char.startswith(frame.names, prefix))
        sparse.save_npz(folder / f"{name}.npz", sparse.csr_array(term)[:count, :count])
    dofs = frame.dofs[:count]
    lumped = [masses[dof.rpartition("_")[0]] * (dof[-2] == "_") for dof in dofs]
    sparse.save_npz(folder / "mass.npz", sparse.diags_array(lumped, format="csr"))
    return dofs


def write(cuts, folder):
    floors = {f"acc_{f}": {"type": "acceleration", "at": f"{f}/0_x"} for f in (5, 10, 15, 20)}
    table = {"type": "matrices", "mass": "mass.npz", "dofs": export(cuts, folder)}
    table |= {"stiffness": {name: f"{name}.npz" for name in ["axial", *TRUE]}, "ground": ["*_x"]}
    study = {
        "structure": table | {"rayleigh": {"ratio": 0.02}},
        "estimation": {"parameters": [*TRUE, "alpha", "beta"]},
        "inputs": {"ground": {"type": "ground_acceleration"}},
        "sensors": floors,
    }
    (folder / "study.toml").write_text(tomli_w.dumps(study))
    study, rng = load_study(folder / "study.toml"), np.random.default_rng(0)
    own = study_structure(study)
    true = replace(own, start=own.start * [TRUE.get(name, 1.0) for name in own.names])
    ground, load = motions.resampled(motions.synthetic(rng), 200), true.ground["x"]
    response = superposed(true, 200, np.outer(ground, load.force), np.outer(ground, load.base))
    clean = {name: response.read(sensor) for name, sensor in study.sensors.items()}
    data = pd.DataFrame(
        {n: signal.resample_poly(x, 1, 2) for n, x in (clean | {"ground": ground}).items()}
    )
    data += 0.02 * data.std().to_numpy() * rng.standard_normal(data.shape)
    data.assign(time=response.time[::2]).to_parquet(folder / "data.parquet")


def main():
    print("| DOFs | seconds | peak MB | worst stiffness | verdict |\n|--:|--:|--:|--:|---|")
    with scratch() as folder:
        subprocess.run(
            [*POLYRATE, "demo", "--out", folder / "warm"], check=True, capture_output=True
        )
        for cuts in sys.argv[1:] or ["14"]:
            # In a process of its own, since a child inherits its parent's peak memory.
            subprocess.run([sys.executable, __file__, "--write", cuts, folder], check=True)
            start, command = (
                time.perf_counter(),
                ["run", folder / "study.toml", "--out", folder / cuts],
            )
            with subprocess.Popen([*POLYRATE, *command], stdout=subprocess.DEVNULL) as run:
                peak = os.wait4(run.pid, 0)[2].ru_maxrss / 1024
            seconds = time.perf_counter() - start
            summary = json.loads((folder / cuts / "summary.json").read_bytes())
            worst = max(abs(summary["parameters"][n]["value"] / x - 1) for n, x in TRUE.items())
            dofs = len(load_study(folder / "study.toml").structure.dofs)
            print(
                f"| {dofs:,} | {seconds:.0f} | {peak:,.0f} | {worst:.2%} | `{summary['verdict']}` |"
            )


if __name__ == "__main__":
    write(int(sys.argv[2]), Path(sys.argv[3])) if "--write" in sys.argv else main()
