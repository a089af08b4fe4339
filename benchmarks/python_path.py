"""A prediction and an update in Python, beside stock filterpy's, on small linear models.

The two take turns, and each counts with its least CPU time.

    python benchmarks/python_path.py
"""

import time

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from polyrate.estimators import MultiRateUKF

STEPS, TURNS = 50, 60


def seconds(kind: type, states: int, sensors: int) -> float:
    step = np.eye(states) + 0.1 * np.eye(states, k=1)
    points = MerweScaledSigmaPoints(states, alpha=0.5, beta=2.0, kappa=0.0)
    ukf = kind(states, sensors, 0.1, lambda x: x[:sensors], lambda x, dt: step @ x, points)
    rows = np.random.default_rng(0).standard_normal((STEPS, sensors))
    start = time.process_time()
    for z in rows:
        ukf.predict()
        ukf.update(z)
    return (time.process_time() - start) / STEPS


if __name__ == "__main__":
    print("| states | sensors | filterpy, µs | polyrate, µs | ratio |\n|--:|--:|--:|--:|--:|")
    for sizes in [(1, 1), (2, 1), (2, 2), (4, 2), (10, 4)]:
        kinds = UnscentedKalmanFilter, MultiRateUKF
        turns = [[seconds(kind, *sizes) for kind in kinds] for _ in range(TURNS)]
        stock, ours = 1e6 * np.min(turns, axis=0)
        print(f"| {sizes[0]} | {sizes[1]} | {stock:.0f} | {ours:.0f} | {ours / stock:.2f} |")
