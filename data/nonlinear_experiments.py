"""The simulated experiments behind the nonlinear examples. Neither uses the filter's own model."""

from pathlib import Path

import numpy as np
from scipy import signal
from scipy.constants import g
from scipy.integrate import solve_ivp

from polyrate.data import motions
from polyrate.data.experiments import PARAMETERS, STATES, Draw, Files
from polyrate.schemas.structure import Rayleigh


def bilinear(
    mass: np.ndarray,
    damping: np.ndarray,
    storeys: tuple[np.ndarray, np.ndarray, float],
    ground: np.ndarray,
    dt: float,
) -> np.ndarray:
    """A shear frame's displacements, velocities, absolute accelerations and storey shears.

    `storeys` are the stiffnesses, the yield drifts and the kinematic hardening.
    """
    stiffness, limit, hardening = storeys
    drift = np.eye(len(mass)) - np.eye(len(mass), k=-1)
    u, v, a, shear = history = np.zeros((4, len(ground), len(mass)))
    inverse, elastic = np.linalg.inv(np.diag(mass) + dt / 2 * damping), np.zeros(len(mass))
    for i in range(1, len(ground)):  # by central differences
        midway = v[i - 1] + dt / 2 * (a[i - 1] - ground[i - 1])
        u[i] = u[i - 1] + dt * midway
        elastic = np.clip(elastic + drift @ (u[i] - u[i - 1]), -limit, limit)
        shear[i] = stiffness * (elastic + hardening * (drift @ u[i] - elastic))
        relative = -inverse @ (mass * ground[i] + damping @ midway + shear[i] @ drift)
        v[i], a[i] = midway + dt / 2 * relative, relative + ground[i]
    return history


def yielding(draw: Draw) -> tuple[Files, str]:
    stiffness, limit = draw.scattered([9e7, 7.5e7, 6e7]), np.array([0.011, 0.013, 0.02])
    frame = draw.structure(stiffness=stiffness, rayleigh=Rayleigh(ratio=0.02, modes=(1, 3)))
    ground = motions.resampled(motions.synthetic(draw.rng, peak=4.5, quiet=1.0), 500)
    storeys = np.array(stiffness), limit, 0.06
    u, v, a, shear = bilinear(
        np.diag(frame.mass), frame.damping(frame.start), storeys, ground, 0.002
    )
    time, floors = np.arange(len(ground)) / 500, range(1, 4)
    fast = {"ground": ground, "acc_1": a[:, 0], "acc_3": a[:, 2]}
    truth = {"u": u, "v": v, "deformation_k": np.diff(u, prepend=0), "force_k": shear}
    files: Files = {
        "accelerometers.parquet": {"time": time[::5]}
        | {name: draw.noisy(x[::5], 0.02) for name, x in fast.items()},
        "camera.parquet": {"time": time[::50], "camera": draw.noisy(u[::50, 1], 0.05)},
        STATES: {"time": time[::5]}
        | {f"{name}_{i}": x[::5, i - 1] for name, x in truth.items() for i in floors},
        PARAMETERS: {f"k_{i}": stiffness[i - 1] for i in floors}
        | {f"yield_deformation_k_{i}": limit[i - 1] for i in floors},
    }
    return (
        files,
        "The data is simulated, for a building whose storeys are bilinear, in an earthquake.",
    )


def crane(draw: Draw) -> tuple[Files, str]:
    length, friction, drag = draw.scattered([6.5, 0.03, 0.12])
    time = np.arange(3001) / 25
    moves = signal.lfilter(
        *signal.butter(2, [0.1, 0.4], "band", fs=25), draw.rng.standard_normal(3001)
    )
    trolley = 1.3 * moves / moves.std()

    def rates(t: float, state: np.ndarray) -> list[float]:
        angle, rate = state
        pull = g * np.sin(angle) + np.interp(t, time, trolley) * np.cos(angle)
        return [rate, -pull / length - rate * (friction + drag * abs(rate))]

    options = {"t_eval": time, "rtol": 1e-8, "atol": 1e-10, "max_step": 0.04}
    angle, rate = solve_ivp(rates, time[[0, -1]], [0.3, 0.0], **options).y
    rope = np.cos(angle) + (length * rate**2 - trolley * np.sin(angle)) / g
    gyro, camera = (
        draw.noisy(np.degrees(rate), 0.05),
        draw.noisy(length * np.sin(angle[::12]), 0.05),
    )
    files: Files = {
        "crane.py": (Path(__file__).parent / "studies/crane.py.txt").read_bytes(),
        "logger.csv": {"time": time, "trolley": draw.noisy(trolley, 0.02), "gyro": gyro},
        "camera.csv": {"time": time[::12], "camera": camera},
        STATES: {"time": time, "angle": angle, "rate": rate, "out_rope": rope},
        PARAMETERS: {"length": length, "friction": friction, "drag": drag},
    }
    return files, "The data is simulated, for a load that swings widely below a crane's trolley."
