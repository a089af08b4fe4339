"""A three-storey frame simulated with SciPy alone, and the pipeline's plain functions to run it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import signal

from polyrate.analysis.alignment import align
from polyrate.analysis.estimation.estimate import estimate
from polyrate.analysis.evaluation.summary import evaluate
from polyrate.schemas.record import Channel, Record
from polyrate.schemas.study import Study
from polyrate.tasks.ingest import ingest

MASS, STIFFNESS = np.array([12.0, 10.0, 8.0]), np.array([21e3, 17e3, 12e3])
ALPHA, BETA, RATE = 0.4, 5e-4, 200
TIME = np.arange(30 * RATE + 1) / RATE


def band_noise(rng, top=12.0):
    filtered = signal.lfilter(
        *signal.butter(2, [0.5, top], "band", fs=RATE), rng.standard_normal(len(TIME))
    )
    return filtered / filtered.std()


def respond(ground, forces, stiffness=STIFFNESS, start=None, time=TIME):
    """u, v and absolute a, each by step and floor."""
    drift = np.eye(3) - np.eye(3, k=-1)
    K = drift.T @ np.diag(stiffness) @ drift / MASS[:, None]
    lower = np.hstack([-K, -ALPHA * np.eye(3) - BETA * K])
    A = np.vstack([np.eye(3, 6, k=3), lower])
    system = A, np.eye(6, 3, k=-3), np.eye(6), np.zeros((6, 3))
    state = signal.lsim(system, forces / MASS - ground[:, None], time - time[0], start)[2]
    return state[:, :3], state[:, 3:], state @ lower.T + forces / MASS


@dataclass
class Rig:
    study: dict
    channels: dict
    truth: tuple

    def change(self, name, **parts):
        self.channels[name] = replace(self.channels[name], **parts)

    def keep(self, name, where):
        self.change(
            name, time=self.channels[name].time[where], values=self.channels[name].values[where]
        )

    def timeline(self):
        return self.aligned().timeline

    def aligned(self):
        return align(Study.model_validate(self.study), Record(self.channels))

    def run(self, out):
        out.mkdir(exist_ok=True)
        summary = evaluate(estimate(self.aligned(), out))
        self.states, self.parameters, self.sensors = (
            pd.read_parquet(out / f"{name}.parquet") for name in ("states", "parameters", "sensors")
        )
        return summary

    def error(self, column, truth=None):
        """In percent."""
        if truth is None:
            truth = self.truth["uva".index(column[0])][:, int(column[2]) - 1]
        inside = (self.states.time.iloc[0] <= TIME) & (self.states.time.iloc[-1] >= TIME)
        estimated = np.interp(TIME[inside], self.states.time, self.states[column])
        return 100 * np.linalg.norm(estimated - truth[inside]) / np.linalg.norm(truth[inside])


def run_study(study, out, record=None):
    """A study on its own files."""
    return evaluate(estimate(align(study, ingest(study, record or study.path.parent)), out))


def rig(seed=0, ground=None, force=None, at=3, truth=None, noise=0.05):
    """Shaken from the ground, unless a force is given. Two accelerometers and a slow camera."""
    rng = np.random.default_rng(seed)
    if ground is None:
        ground = band_noise(rng) * np.minimum(TIME / 2, 1) * (force is None)
    forces = np.outer(0 * TIME if force is None else force, np.arange(1, 4) == at)
    u, _, a = truth = truth or respond(ground, forces)

    def noisy(values, every=1):
        values = values[::every]
        return Channel(
            TIME[::every], values + noise * values.std() * rng.standard_normal(len(values))
        )

    channels = {"acc_1": noisy(a[:, 0]), "acc_3": noisy(a[:, 2]), "camera": noisy(u[:, 1], 8)}
    if force is None:
        inputs, channels["ground"] = (
            {"ground": {"type": "ground_acceleration"}},
            Channel(TIME, ground),
        )
    else:
        inputs, channels["push"] = {"push": {"type": "force", "at": at}}, Channel(TIME, force)
    study = {
        "name": "rig",
        "structure": {
            "type": "shear_frame",
            "mass": MASS.tolist(),
            "stiffness": [15e3] * 3,
            "rayleigh": {"ratio": 0.03, "modes": [1, 3]},
        },
        "estimation": {},
        "inputs": inputs,
        "sensors": {
            "acc_1": {"type": "acceleration", "at": 1},
            "acc_3": {"type": "acceleration", "at": 3},
            "camera": {"type": "displacement", "at": 2},
        },
    }
    return Rig(study, channels, truth)


def stiffness_error(summary, truth=STIFFNESS):
    """The worst, in percent."""
    values = np.array([summary.parameters[f"k_{i}"].value for i in (1, 2, 3)])
    return 100 * np.abs(values / truth - 1).max()


def worst_z(summary, truth=STIFFNESS):
    """The stiffness that is furthest from the truth, in its own standard deviations."""
    found = [summary.parameters[f"k_{i}"] for i in (1, 2, 3)]
    return max(abs(p.value - k) / p.sd for p, k in zip(found, truth, strict=True))
