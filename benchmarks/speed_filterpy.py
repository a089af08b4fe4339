"""Stock filterpy on a case of speed.py."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import speed_yielding
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from speed_case import SIGMA_SPACING, Case, measure


class Model:
    """Written for few NumPy calls, as those are what a sigma point costs."""

    def __init__(self, case: Case) -> None:
        self.case, (r, loads) = case, case.push.shape
        p = len(case.mean) - 2 * r
        self.theta, self.motion = slice(p), slice(p, None)
        self.u, self.v, self.eye = slice(p, p + r), slice(p + r, None), np.eye(r)
        # The rates of displacements, velocities, loads and the loads' gradient.
        self.rates = np.zeros((2 * r + 2 * loads, 2 * r + 2 * loads))
        self.rates[:r, r : 2 * r] = self.eye
        self.rates[r : 2 * r, 2 * r : -loads] = case.push
        self.rates[2 * r : -loads, -loads:] = np.eye(loads)
        self.by_u, self.by_v = self.rates[r : 2 * r, :r], self.rates[r : 2 * r, r : 2 * r]
        h = case.dt / case.substeps
        self.series = np.array([h**k / math.factorial(k) for k in range(case.terms + 1)])
        self.rayleigh = case.rayleigh.tolist()

    def advance(self, x: np.ndarray, dt: float, ramp: np.ndarray) -> np.ndarray:
        case, times = self.case, self.rates.dot
        if case.exponent:
            before, slope = ramp.reshape(2, -1)
            return speed_yielding.advance(np, case, x, before, before + dt * slope)
        self.by_u[:] = stiffness = (case.pull * x[case.stiffness]).dot(case.springs)
        if self.rayleigh:
            alpha, beta = self.rayleigh
            self.by_v[:] = x[beta] * stiffness - x[alpha] * self.eye
        else:
            self.by_v[:] = (case.pull * x[case.dashpots]).dot(case.springs)
        y = np.concatenate((x[self.motion], ramp))
        for _ in range(case.substeps):
            y = self.series.dot([y] + [y := times(y) for _ in range(case.terms)])
        return np.concatenate((x[self.theta], y[: -len(ramp)]))

    def read(self, x: np.ndarray, load: np.ndarray, rows: np.ndarray) -> np.ndarray:
        case, u, v = self.case, x[self.u], x[self.v]
        if case.exponent:
            return rows.dot(speed_yielding.motion(np, case, x, load))
        if self.rayleigh:
            alpha, beta = self.rayleigh
            a = case.pull.dot(x[case.stiffness] * case.springs.dot(u + x[beta] * v)) - x[alpha] * v
        else:
            forces = x[case.stiffness] * case.springs.dot(u) + x[case.dashpots] * case.springs.dot(
                v
            )
            a = case.pull.dot(forces)
        motion = np.concatenate((x[self.motion], load, a + case.push.dot(load)))
        return rows.dot(motion)


def prepare(case: Case, _: Path) -> Callable[[], np.ndarray]:
    n, model = len(case.mean), Model(case)
    points = MerweScaledSigmaPoints(n, alpha=SIGMA_SPACING / math.sqrt(n), beta=2.0, kappa=0.0)
    ramps = np.hstack([case.loads[:-1], np.diff(case.loads, axis=0) / case.dt])

    def run() -> np.ndarray:
        ukf = UnscentedKalmanFilter(n, len(case.noise), case.dt, model.read, model.advance, points)
        ukf.x, ukf.P, ukf.Q = case.mean.copy(), case.covariance.copy(), case.process
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
        means = np.empty((len(case.loads), n))
        for k, (z, load) in enumerate(zip(case.measurements, case.loads, strict=True)):
            if k:
                ukf.predict(ramp=ramps[k - 1])
            here = ~np.isnan(z)
            noise = np.diag(case.noise[here] ** 2)
            ukf.update(z[here], noise, load=load, rows=case.readout[here])
            means[k] = ukf.x
        return means

    return run


if __name__ == "__main__":
    measure(prepare)
