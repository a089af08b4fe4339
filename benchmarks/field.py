"""A simulated four-storey frame in an earthquake, with the flaws of real studies and loggers.

    python benchmarks/field.py [--draws N] [--seed FIRST]

The ground and each floor have an accelerometer at 100 Hz with 3% noise. No study mentions its flaw.
"""

import argparse

import numpy as np
from scipy import signal

from polyrate.analysis.alignment import align
from polyrate.analysis.estimation.estimate import estimate
from polyrate.analysis.evaluation.summary import evaluate
from polyrate.schemas.record import Channel, Record
from polyrate.schemas.study import Study

RATE, FINE, SECONDS = 100, 5, 40
MASS, STIFFNESS = np.full(4, 5e4), np.array([9e7, 8e7, 7e7, 5e7])
FLAWS = {
    "None": {},
    "Masses 3% and gains 1.5% off": {"mass": 0.03, "gain": 0.015},
    "Each clock up to 10 ms off": {"delay": 0.01},
    "Only the ground and the roof measured": {"floors": [4]},
    "One storey loses 20% in mid-record": {"loss": 0.2},
}


def respond(mass, stiffness, ground, start=None):
    """Absolute accelerations and the last state, with 2% damping in every mode."""
    drift = np.eye(4) - np.eye(4, k=-1)
    springs = drift.T @ np.diag(stiffness) @ drift / mass[:, None]
    squares, shapes = np.linalg.eig(springs)
    lower = -np.hstack([springs, shapes * 0.04 * np.sqrt(squares) @ np.linalg.inv(shapes)])
    loads = np.r_[np.zeros(4), -np.ones(4)][:, None]
    system = np.vstack([np.eye(4, 8, k=4), lower]), loads, lower, np.zeros((4, 1))
    _, readings, states = signal.lsim(system, ground, np.arange(len(ground)) / RATE / FINE, start)
    return readings, states[-1]


def draw(seed, mass=0.0, gain=0.0, delay=0.0, floors=(1, 2, 3, 4), loss=0.0):
    rng, time = np.random.default_rng(seed), np.arange(SECONDS * RATE * FINE) / RATE / FINE
    band = signal.butter(3, [0.3, 12], "band", fs=RATE * FINE, output="sos")
    ground = signal.sosfilt(band, rng.standard_normal(len(time))) * time**2 * np.exp(-time / 6)
    ground /= abs(ground).max()
    masses = MASS * (1 + mass * rng.standard_normal(4))
    before = STIFFNESS * rng.uniform(0.88, 1.12, 4)
    after, turn = before.copy(), int(rng.uniform(0.25, 0.5) * len(time))
    after[rng.integers(4)] *= 1 - loss
    first, state = respond(masses, before, ground[: turn + 1])
    readings = np.vstack([first[:-1], respond(masses, after, ground[turn:], state)[0]])

    def logged(values, late):
        read = np.interp(time[::FINE] - late, time, values) * (1 + gain * rng.standard_normal())
        return Channel(time[::FINE], read + 0.03 * read.std() * rng.standard_normal(len(read)))

    channels = {f"a{i}": logged(readings[:, i - 1], rng.uniform(-delay, delay)) for i in floors}
    frame = {"mass": list(MASS), "stiffness": list(STIFFNESS), "modal_damping": 0.03}
    study = Study.model_validate(
        {
            "name": "field",
            "structure": {"type": "shear_frame", **frame},
            "inputs": {"ground": {"type": "ground_acceleration"}},
            "sensors": {f"a{i}": {"type": "acceleration", "at": i} for i in floors},
        }
    )
    aligned = align(study, Record(channels | {"ground": logged(ground, 0.0)}))
    summary = evaluate(estimate(aligned))
    found, sd = np.array([(p.value, p.sd) for p in summary.parameters.values()])[:4].T
    return (
        100 * abs(found / after - 1).max(),
        np.mean(abs(found - after) < 1.96 * sd),
        summary.verdict == "good",
        len(summary.events),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=8)
    parser.add_argument("--seed", type=int, default=1000)
    args = parser.parse_args()
    print("| flaw | median | worst | intervals hold | `good` | events |\n" + "|---" * 6 + "|")
    for name, flaw in FLAWS.items():
        draws = [draw(args.seed + k, **flaw) for k in range(args.draws)]
        errors, held, good, events = np.transpose(draws)
        figures = f"{np.median(errors):.2f}% | {errors.max():.2f}% | {held.mean():.0%}"
        counts = f"{good.sum():.0f} of {args.draws} | {events.sum():.0f}"
        print(f"| {name} | {figures} | {counts} |", flush=True)


if __name__ == "__main__":
    main()
