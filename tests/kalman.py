"""A textbook Kalman filter and smoother, and small structures to run them on."""

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints

from polyrate.analysis.model.build import build_model
from polyrate.estimators import MultiRateUKF
from polyrate.schemas.study import Study


def kalman(x, P, steps, H, R, measurements):
    """`steps` holds (F, b, Q) for the step into each row. Returns filtered and smoothed moments."""
    priors, posteriors, log_likelihood = [], [], 0.0
    for (F, b, Q), z in zip(steps, measurements, strict=True):
        x, P = F @ x + b, F @ P @ F.T + Q
        priors.append((x, P))
        here = ~np.isnan(z)
        if here.any():
            h, r = H[here], z[here] - H[here] @ x
            S = h @ P @ h.T + R[np.ix_(here, here)]
            K = np.linalg.solve(S, h @ P).T
            x, P = x + K @ r, P - K @ S @ K.T
            log_likelihood -= (r @ np.linalg.solve(S, r) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        posteriors.append((x, P))
    smoothed = [posteriors[-1]]
    for k in range(len(steps) - 1, 0, -1):
        (x, P), (ahead, wide), (later, narrow) = posteriors[k - 1], priors[k], smoothed[-1]
        G = np.linalg.solve(wide, steps[k][0] @ P).T
        smoothed.append((x + G @ (later - ahead), P + G @ (narrow - wide) @ G.T))
    stacked = [
        [np.array(part) for part in zip(*run, strict=True)] for run in (posteriors, smoothed[::-1])
    ]
    return *stacked, log_likelihood


def linear_filter(H, x, P, R, kind=MultiRateUKF, Q=0.0):
    """For a state that only wanders, seen through H."""
    H = np.array(H)
    points = MerweScaledSigmaPoints(len(x), alpha=0.5, beta=2.0, kappa=0.0)
    ukf = kind(len(x), len(H), 1.0, lambda x: H @ x, lambda x, dt: x, points)
    ukf.x, ukf.P, ukf.Q, ukf.R = x, P, Q, R
    return ukf


FRAME = {
    "structure": {
        "type": "shear_frame",
        "mass": [3.0, 2.0],
        "stiffness": [900.0, 700.0],
        "dashpots": [2.0, 1.5],
        "rayleigh": {"alpha": 0.2, "beta": 1e-3},
    },
    "inputs": {"ground": {"type": "ground_acceleration"}, "push": {"type": "force", "at": 2}},
    "sensors": {
        "acc": {"type": "acceleration", "at": 2},
        "disp": {"type": "displacement", "at": 1},
        "vel": {"type": "velocity", "at": 2},
    },
}


def structure_filter(study=FRAME, parameters=(), kind=MultiRateUKF, interval=0.01):
    study = Study.model_validate(
        {"name": "test", **study, "estimation": {"parameters": list(parameters)}}
    )
    model = build_model(study, interval)
    ukf = kind.for_structure(model)
    start = model.structure.start[model.estimated]
    sd = np.zeros(model.size)
    sd[model.theta], sd[model.u], sd[model.v] = 0.3 * start, 1e-3, 1e-2
    ukf.P = np.diag(sd**2)
    return ukf, model


def ragged(rng, steps, sensors, interval=0.01, scale=1.0):
    """Uneven times, and measurements of which about a third are absent."""
    time = np.cumsum(interval * rng.uniform(0.2, 1.5, steps))
    z = scale * rng.standard_normal((steps, sensors))
    return time, np.where(rng.random(z.shape) < 0.35, np.nan, z)
