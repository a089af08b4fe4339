"""polyrate beside stock filterpy and dynamax, on the same models and data.

Each measurement is a process of its own on one core, and the least CPU time of several runs.
The exit status is 1 if the answers disagree.

    pip install ".[benchmark,demo]"
    python benchmarks/speed.py [CASE ...]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from speed_case import Case
from speed_studies import AGREEMENT, write_case
from threadpoolctl import threadpool_limits

from polyrate.estimators.compiled.availability import require_kernels
from polyrate.estimators.compiled.kernels.dynamics import plant, series
from polyrate.structures.model import StructureModel

STEPS = {
    "two-storey": 4000,
    "truss": 2000,
    "beam": 1000,
    "yielding": 1000,
    "5 storeys": 1000,
    "10 storeys": 600,
    "20 storeys": 400,
    "50 storeys": 160,
}
FILTERS = ("polyrate", "filterpy", "dynamax")
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def measured(name: str, folder: Path) -> tuple[float, float, np.ndarray]:
    """Seconds per step, peak bytes, and the estimates."""
    command = [sys.executable, Path(__file__).with_name(f"speed_{name}.py"), folder]
    env = os.environ | ONE_THREAD | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return *json.loads(done.stdout).values(), np.load(folder / "means.npy")


def operations(case: Case, model: StructureModel, theta: np.ndarray) -> float:
    """Additions and multiplications in a step, without padding, at these parameters."""
    s, p, r = plant(model, 1), len(theta), len(model.core.dofs)
    s.reach[model.estimated] = theta
    substeps, terms = series.py_func(s, case.dt)
    states, m = model.size - p, np.isfinite(case.measurements).sum(axis=1).mean()
    forces = 2 * (len(s.deformation.values) + len(s.response.values)) + len(s.owners) + 8 * r
    stepping = (states + 1 + 2 * p) * (substeps * terms + 1) * forces
    moments = sum(rows * (2 * states**2 + rows * (states + p)) for rows in (states, m))
    update = m * (states + p) * (states + p + m) + 2 * p**3 / 3 + model.size * p**2
    return stepping + moments + update


def peak_operations() -> float:
    """Per second, in BLAS's product of large matrices."""
    size = 600
    a, b, out = np.ones((3, size, size))
    with threadpool_limits(1):
        runs = timeit.repeat(
            lambda: np.dot(a, b, out), timer=time.process_time, number=2, repeat=50
        )
    return 2 * 2 * size**3 / min(runs)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(STEPS):
        sys.exit(f"No such case: {', '.join(unknown)}. Choose from: {', '.join(STEPS)}.")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    require_kernels()
    print("| case | states | filter | µs a step | times polyrate's | times real time ", end="")
    print("| peak MB | difference |\n|---|--:|---|--:|--:|--:|--:|--:|")
    worst, notes = [], []
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            case, model = write_case(name, STEPS[name], Path(folder))
            results = {filter_: measured(filter_, Path(folder)) for filter_ in FILTERS}
        ours, _, answer = results["polyrate"]
        for filter_, (step, peak, means) in results.items():
            shares = np.linalg.norm(means - answer, axis=0) / np.linalg.norm(answer, axis=0)
            worst.append(shares.max())
            print(
                f"| {name} | {len(case.mean)} | {filter_} | {step * 1e6:,.1f} | {step / ours:.0f} "
                f"| {case.dt / step:,.1f} | {peak / 1e6:.0f} | {worst[-1]:.0e} |",
                flush=True,
            )
        if name == "truss":
            count, most = operations(case, model, answer[-1, model.theta]), peak_operations()
            notes.append(
                f"The truss step is {count:,.0f} operations, at {count / ours / 1e9:.0f} GFLOP/s: "
                f"{count / ours / most:.0%} of this core's {most / 1e9:.0f}."
            )
    print("", *notes, sep="\n")
    if not np.max(worst) < AGREEMENT:
        sys.exit(f"The answers differ by more than {AGREEMENT:.1%}.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(STEPS))
