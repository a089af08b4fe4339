"""Pooling, applying a calibration, and the online filter, on simulated records.

python benchmarks/calibration.py --draws 10 --seed 3000
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, signal

from polyrate.analysis import fit
from polyrate.data.examples import write_example

MASS, NOMINAL, RATE = 2e4, np.array([3.2e7, 3.0e7, 2.8e7, 2.6e7, 2.2e7]), 100
DRIFT, NAMES = np.eye(5) - np.eye(5, k=-1), [f"k_{i}" for i in range(1, 6)]
STUDY = {
    "name": "tower",
    "structure": {
        "type": "shear_frame",
        "mass": [MASS] * 5,
        "stiffness": [2.5e7] * 5,
        "rayleigh": {"ratio": 0.02, "modes": [1, 3]},
    },
    "inputs": {"wind": {"type": "force", "at": [1, 2, 3, 4, 5], "measured": False}},
    "sensors": {f"acc_{i}": {"type": "acceleration", "at": i} for i in (1, 3, 5)}
    | {"camera": {"type": "displacement", "at": 4}},
    "outputs": {
        f"drift_{i + 1}": {
            "type": "displacement",
            "at": {str(j + 1): x for j, x in enumerate(row) if x},
        }
        for i, row in enumerate(DRIFT.tolist())
    },
}


def record(stiffness, rng):
    """Two minutes in white wind: each logger's table, and the true drifts."""
    K, seconds = DRIFT.T @ np.diag(stiffness) @ DRIFT / MASS, np.arange(140 * RATE) / RATE
    lower = np.hstack([-K, -0.26 * np.eye(5) - 5e-4 * K])
    wind = rng.uniform(200, 800) / MASS * rng.standard_normal((len(seconds), 5))
    system = (
        np.vstack([np.eye(5, 10, k=5), lower]),
        np.eye(10, 5, k=-5),
        np.eye(10),
        np.zeros((10, 5)),
    )
    state = signal.lsim(system, wind, seconds)[2]
    u, a = state[20 * RATE :, :5], (state @ lower.T + wind)[20 * RATE :]

    def noisy(values, share):
        return values + share * values.std() * rng.standard_normal(len(values))

    fast = {f"acc_{i}": noisy(a[:, i - 1], 0.05) for i in (1, 3, 5)}
    tables = [
        pd.DataFrame({"time": seconds[: len(u)]} | fast),
        pd.DataFrame({"time": seconds[: len(u) : 10], "camera": noisy(u[::10, 3], 0.1)}),
    ]
    return tables, u @ DRIFT.T


def pooled_and_applied(seeds):
    ratios, zs, applied = [], [], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        truth = NOMINAL * rng.uniform(0.88, 1.12, 5)
        result = fit(STUDY, records=[record(truth, rng)[0] for _ in range(8)])
        found = result.parameters.loc[NAMES]
        alone = pd.DataFrame([one.sd for one in result.summary.records.values()])[NAMES]
        ratios += list(alone.median() / found["sd"])
        zs += list((found["value"] - truth) / found["sd"])
        for loss in (0.0, 0.1, 0.2):
            storey = int(rng.integers(5))
            tables, drifts = record(truth * (1 - loss * (np.arange(5) == storey)), rng)
            began = time.process_time()
            later = result.calibration.apply(tables)
            seconds, states = time.process_time() - began, later.states()
            drift, sd = (states[f"out_drift_{storey + 1}{end}"] for end in ("", "_sd"))
            named, peak = later.summary.events, later.summary.outputs[f"drift_{storey + 1}"]
            applied.append(
                {
                    "loss": loss,
                    "good": later.verdict == "good",
                    "named rightly": [e.parameter for e in named] == [NAMES[storey]] * bool(loss),
                    "band holds": np.mean(abs(drift - drifts[:, storey]) < 1.96 * sd),
                    "peak holds": abs(peak.peak - abs(drifts[:, storey]).max())
                    < 1.96 * peak.peak_sd,
                    "seconds": seconds,
                }
            )
    print(f"Eight records: the sd is {min(ratios):.1f} to {max(ratios):.1f} times narrower.")
    print(f"Of {len(zs)} intervals, {np.mean(np.abs(zs) < 1.96):.0%} hold.")
    print(pd.DataFrame(applied).groupby("loss").mean().round(2))


def online(seeds):
    errors, changes, speeds = [], [], []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as name:
            study = write_example("two-storey-30hz", name, seed=seed, vary=0.12).study
            result, tables = fit(study), [pd.read_csv(file) for file in Path(name).glob("*.csv")]
        run, whole = result.states(), result.calibration.filter()
        at_once = pd.concat([whole.update(tables), whole.flush()], ignore_index=True)
        tenths = [dict(list(table.groupby(table["time"] // 0.1))) for table in tables]
        chunks = [[part[k] for part in tenths if k in part] for k in sorted(tenths[0] | tenths[1])]
        stream, began = result.calibration.filter(), time.perf_counter()
        rows = [stream.update(chunk) for chunk in chunks]
        speeds.append(run["time"].iloc[-1] / (time.perf_counter() - began))
        states = pd.concat([*rows, stream.flush()], ignore_index=True)
        motion = [f"{kind}_{floor}" for kind in "uva" for floor in (1, 2)]
        errors += [linalg.norm(states[x] - run[x]) / linalg.norm(run[x]) for x in motion]
        changes.append(((states - at_once).abs().max() / at_once.abs().max()).max())
    print(
        f"Online: at worst {max(errors):.2%} RMS from a run; the chunks change {max(changes):.0e}."
    )
    print(f"In chunks of 0.1 s it runs {min(speeds):.0f} to {max(speeds):.0f} times real time.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    online(range(options.seed, options.seed + options.draws))
    pooled_and_applied(range(options.seed, options.seed + options.draws))
