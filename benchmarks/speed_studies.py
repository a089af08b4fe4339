"""The structures of speed.py, each with a simulated record, as plain arrays for the peers."""

import itertools
import math
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from scipy import linalg
from speed_case import Case

from polyrate.analysis.alignment import align
from polyrate.analysis.model.build import build_model
from polyrate.data import motions
from polyrate.data.examples import NAMES, write_example
from polyrate.data.nonlinear_experiments import bilinear
from polyrate.data.response import respond
from polyrate.estimators.series import Series
from polyrate.readers.study import load_study
from polyrate.schemas.study import Study
from polyrate.structures.build import build_structure
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.model import StructureModel
from polyrate.structures.state_space import Forcing
from polyrate.tasks.ingest import ingest

AGREEMENT = 1e-3  # the same answer: every state and parameter within this share of its RMS
STEPPING_ERROR = 1e-5  # per radian of any mode, for the peers; at 1e-4 the beam disagrees


def write_case(name: str, steps: int, folder: Path) -> tuple[Case, Any]:
    """`name` is an example's, "yielding", or such as "20 storeys"."""
    if name == "yielding":
        _write_yielding(steps, folder)
    elif name in NAMES:
        file = write_example(name, folder).study
        # The beam's impact counts as measured here, so that no filter needs tuning.
        known = 'file = "truth/states.parquet"\ncolumn = "f_hammer"'
        file.write_text(file.read_text("utf-8").replace("measured = false", known), "utf-8")
    else:
        _write_frame(int(name.split()[0]), steps, folder)
    case, model = _case(load_study(folder / "study.toml"), steps)
    case.save(folder)
    (folder / "model.pickle").write_bytes(pickle.dumps(model))
    return case, model


def _write_frame(storeys: int, steps: int, folder: Path) -> None:
    """Every other floor has an accelerometer at 200 Hz, and the roof a camera at 50 Hz."""
    rng = np.random.default_rng(storeys)
    sensors = {f"acc_{i}": {"type": "acceleration", "at": i} for i in range(1, storeys + 1, 2)}
    text = {
        "name": "frame",
        "structure": {
            "type": "shear_frame",
            "mass": [1e5] * storeys,
            "stiffness": [2e8] * storeys,
            "rayleigh": {"ratio": 0.02, "modes": [1, storeys]},
        },
        "estimation": {"parameters": ["k_*", "alpha", "beta"]},
        "inputs": {"ground": {"type": "ground_acceleration"}},
        "sensors": sensors | {"camera": {"type": "displacement", "at": storeys}},
    }
    study, true = Study.model_validate(text), list(2e8 * rng.uniform(0.85, 1.15, storeys))
    structure = build_structure(study.structure.model_copy(update={"stiffness": true}))
    ground = rng.standard_normal(steps)
    response = respond(structure, 200, ground=ground)
    table = pd.DataFrame({name: response.read(sensor) for name, sensor in study.sensors.items()})
    table += 0.1 * table.std().to_numpy() * rng.standard_normal(table.shape)
    table.insert(0, "time", response.time)
    table[["time", "camera"]][::4].to_parquet(folder / "camera.parquet", index=False)
    table.drop(columns="camera").assign(ground=ground).to_parquet(folder / "fast.parquet")
    (folder / "study.toml").write_text(tomli_w.dumps(text), "utf-8")


def _write_yielding(steps: int, folder: Path) -> None:
    """Four bilinear storeys with three accelerometers at 200 Hz, and two cameras at 10 Hz."""
    rng, mass, time = np.random.default_rng(4), np.full(4, 1e5), np.arange(steps) / 200
    ground = np.interp(time, np.arange(1501) / motions.RATE, motions.synthetic(rng, peak=5.0))
    storeys = np.array([1.6e8, 1.4e8, 1.2e8, 0.9e8]), np.array([10, 11, 14, 16]) / 1e3, 0.05
    u, _, a, _ = bilinear(mass, 0.5 * np.diag(mass), storeys, ground, 1 / 200)
    fast = pd.DataFrame({f"acc_{i}": a[:, i - 1] for i in (1, 2, 4)})
    slow = pd.DataFrame({f"camera_{i}": u[:, i - 1] for i in (1, 4)})
    for table in (fast, slow):
        table += 0.1 * table.std().to_numpy() * rng.standard_normal(table.shape)
    fast.assign(time=time, ground=ground).to_parquet(folder / "fast.parquet")
    slow.assign(time=time)[::20].to_parquet(folder / "camera.parquet", index=False)
    kinds = dict.fromkeys(fast, "acceleration") | dict.fromkeys(slow, "displacement")
    text = {
        "structure": {
            "type": "shear_frame",
            "mass": mass.tolist(),
            "stiffness": [1.3e8] * 4,
            "rayleigh": {"ratio": 0.02, "modes": [1, 3]},
            "hysteresis": {"k_*": {"yield_deformation": 0.012, "hardening": 0.1}},
        },
        "inputs": {"ground": {"type": "ground_acceleration"}},
        "sensors": {name: {"type": kind, "at": int(name[-1])} for name, kind in kinds.items()},
    }
    (folder / "study.toml").write_text(tomli_w.dumps(text), "utf-8")


def _case(study: Study, steps: int) -> tuple[Case, Any]:
    timeline = align(study, ingest(study, study.path.parent)).timeline
    series = Series(timeline.time, [timeline.placed(s) for s in timeline.sensors()], timeline.holds)
    dt = float(np.median(np.diff(series.time)))
    measurements = np.full((len(series.time), len(series.sensors)), np.nan)
    for column, samples in zip(measurements.T, series.sensors, strict=True):
        column[samples.steps] = samples.values
    noise = 0.1 * np.nanstd(measurements, axis=0)

    # The peers get the model's own coordinates too, which spare them a stiff mesh's fastest modes.
    whole = build_model(study, dt)
    model = getattr(whole, "linear", whole)
    core, n, start = model.core, model.v.stop, model.core.start[model.estimated]
    state = np.pad(start, (0, model.size - len(start)))
    # Slight, because a peer's process noise cannot follow the parameters as polyrate's does.
    density = (1e-3 * noise[0]) ** 2 * dt * model.inverse_mass * model.structure.heaviest
    step = model.transition(state, dt, Forcing(*np.zeros((5, len(model.loads)))))[:n, :n]
    half = np.zeros((n, n))
    half[model.v, model.v] = density * dt / 2
    places = {name: i for i, name in enumerate(model.parameters)}
    loads = len(series.loads)
    read = np.r_[model.u.start : model.load.start + loads, model.size : model.size + len(core.dofs)]

    def owners(indices: np.ndarray) -> np.ndarray:
        return np.array([places[core.names[i]] for i in indices if core.names[i] in places], int)

    case = Case(
        dt,
        np.column_stack([load.values[:steps] for load in series.loads]),
        measurements[:steps],
        noise,
        state[:n],
        linalg.block_diag(np.diag((0.2 * start) ** 2), density * dt**3, density * dt),
        density,
        step @ half @ step.T + half,
        core.springs.rows,
        owners(core.springs.owners),
        owners(core.dashpots.owners),
        np.array([places[name] for name in ("alpha", "beta") if name in places], int),
        -model.inverse_mass @ core.springs.rows.T,
        model.push[:, :loads],
        model.readout[:, read],
        *_cheapest_stepping(model, dt),
    )
    return (case if whole is model else _with_law(case, whole)), whole


def _with_law(case: Case, model: HystereticModel) -> Case:
    """The law's error is a random walk here, since a peer's cannot follow the element's travel."""
    assert model.substeps(case.dt) == 1
    count, process = len(model.exponents), np.zeros((model.own.stop, model.own.stop))
    process[model.v, model.v] = case.density * case.dt
    process[model.plastic, model.plastic] = 1e-7 * case.dt * np.eye(count)
    return case._replace(
        mean=np.pad(case.mean, (0, count)),
        covariance=linalg.block_diag(case.covariance, 1e-10 * np.eye(count)),
        process=process,
        law=model.law.owners[1:],
        exponent=float(model.exponents[0]),
    )


def _cheapest_stepping(model: StructureModel, dt: float) -> tuple[int, int]:
    """The substeps, and terms of the exponential series, with the fewest sums of forces.

    Four terms are the classical Runge-Kutta step.
    """
    core, r = model.core, len(model.core.dofs)
    resisting = np.hstack([core.stiffness(core.start), core.damping(core.start)])
    rates = dt * linalg.eigvals(np.vstack([np.eye(r, 2 * r, r), -model.inverse_mass @ resisting]))
    for sums in itertools.count(1):
        for substeps, terms in ((s, sums // s) for s in range(1, sums + 1) if sums % s == 0):
            series = sum((rates / substeps) ** k / math.factorial(k) for k in range(terms + 1))
            if np.all(np.abs(series**substeps - np.exp(rates)) < STEPPING_ERROR * np.abs(rates)):
                return substeps, terms
    raise AssertionError
