"""How often the trend raises a false alarm, and how often it finds a real change, by simulation.

Seven parameters are watched. Each record's estimate has an error of about 1%, correlated between
neighbouring parameters. No filter is run: this measures the detector alone.

    python benchmarks/false_alarms.py [--draws 1000]
"""

import argparse

import numpy as np
from scipy.signal import lfilter

from polyrate.tasks.archive.changes import find_steps

PARAMETERS = 7
CORRELATION = np.linalg.cholesky(
    (-0.6) ** np.abs(np.subtract.outer(range(PARAMETERS), range(PARAMETERS)))
)
KINDS = ("honest sd", "sd 3 times too small", "heavy tails", "5% strays", "weather")


def series(rng: np.random.Generator, records: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Values about 1 and their claimed sd, by parameter and record."""
    sds = np.tile(0.01 * rng.uniform(0.7, 1.3, records), (PARAMETERS, 1))
    errors = sds * (CORRELATION @ rng.standard_normal(sds.shape))
    if kind == "sd 3 times too small":
        sds /= 3
    elif kind == "heavy tails":  # Student's t, 4 degrees of freedom
        errors /= np.sqrt(rng.chisquare(4, records) / 4)
    elif kind == "5% strays":
        errors += (rng.random(records) < 0.05) * rng.normal(0, 0.1, sds.shape)
    elif kind == "weather":  # 1% more, shared by all, and correlated 0.7 from record to record
        errors += lfilter([0.01 * np.sqrt(1 - 0.7**2)], [1, -0.7], rng.standard_normal(records))
    return 1 + errors, sds


def alarms(values: np.ndarray, sds: np.ndarray) -> list[tuple[int, int]]:
    steps = (find_steps(v, s, among=PARAMETERS) for v, s in zip(values, sds, strict=True))
    return [(parameter, step.first) for parameter, found in enumerate(steps) for step in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="a twentieth for 1,000 records")
    draws, rng = parser.parse_args().draws, np.random.default_rng(0)
    print("Share of archives with any false alarm; and in which a loss from the ninth of 12")
    print("records is flagged there, with nothing else.\n")
    print(f"{'errors':22}{'12 records':>12}{'1,000 records':>15}{'10% loss':>10}{'5% loss':>10}")
    for kind in KINDS:
        false = [
            np.mean([bool(alarms(*series(rng, records, kind))) for _ in range(times)])
            for records, times in ((12, draws), (1000, max(1, draws // 20)))
        ]
        found = []
        for loss in (0.1, 0.05):
            hits = 0
            for _ in range(draws):
                values, sds = series(rng, 12, kind)
                values[1, 8:] -= loss
                hits += alarms(values, sds) == [(1, 8)]
            found.append(hits / draws)
        print(f"{kind:22}{false[0]:12.1%}{false[1]:15.0%}{found[0]:10.1%}{found[1]:10.1%}")


if __name__ == "__main__":
    main()
