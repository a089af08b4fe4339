"""Stiffness from 120 s of simulated wind that nobody measured, for several spectra of that wind.

    python benchmarks/ambient.py [--draws N] [--seed FIRST]

Five storeys, three accelerometers at 100 Hz with 5% noise, and a camera at 10 Hz with 10%.
"""

import argparse

import numpy as np
from scipy import signal

from polyrate.analysis.alignment import align
from polyrate.analysis.estimation.estimate import estimate
from polyrate.analysis.evaluation.summary import evaluate
from polyrate.analysis.model.build import study_structure
from polyrate.schemas.record import Channel, Record
from polyrate.schemas.study import Study

RATE, SETTLE, STEPS = 100, 2000, 12000
WINDS = {
    "white, independent on each floor": (None, 0.0),
    "falling beyond 5 Hz": (5.0, 0.0),
    "falling beyond 0.5 Hz": (0.5, 0.0),
    "falling beyond 5 Hz, half of it common to all floors": (5.0, 1.0),
    "falling beyond 2 Hz, partly common, 3 times as strong at the top": (2.0, 0.5, 3.0),
}
STUDY = Study.model_validate(
    {
        "name": "ambient",
        "structure": {
            "type": "shear_frame",
            "mass": [3e4] * 5,
            "stiffness": [4e7] * 5,
            "rayleigh": {"ratio": 0.02, "modes": [1, 3]},
        },
        "inputs": {"wind": {"type": "force", "at": [1, 2, 3, 4, 5], "measured": False}},
        "sensors": {f"acc_{i}": {"type": "acceleration", "at": i} for i in (1, 3, 5)}
        | {"camera": {"type": "displacement", "at": 4}},
    }
)


def draw(seed, corner, common, growth=1.0):
    rng, frame = np.random.default_rng(seed), study_structure(STUDY)
    truth = frame.start * rng.uniform(0.7, 1.3, len(frame.start))
    wind = rng.standard_normal((SETTLE + STEPS, 5)) + common * rng.standard_normal(
        (SETTLE + STEPS, 1)
    )
    if corner:
        wind = signal.lfilter(*signal.butter(1, corner, fs=RATE), wind, axis=0)
    push = np.linalg.inv(frame.mass)
    lower = -push @ np.hstack([frame.stiffness(truth), frame.damping(truth)])
    system = np.vstack([np.eye(5, 10, k=5), lower]), np.vstack([0 * push, push]), lower, push
    _, a, states = signal.lsim(
        system, wind * np.geomspace(1e3, 1e3 * growth, 5), np.arange(len(wind)) / RATE
    )

    def noisy(values, share, every):
        values = values[SETTLE::every]
        noise = share * values.std() * rng.standard_normal(len(values))
        return Channel(np.arange(0, STEPS, every) / RATE, values + noise)

    channels = {f"acc_{i}": noisy(a[:, i - 1], 0.05, 1) for i in (1, 3, 5)}
    aligned = align(STUDY, Record(channels | {"camera": noisy(states[:, 3], 0.1, 10)}))
    summary = evaluate(estimate(aligned))
    found, sd = np.array([(p.value, p.sd) for p in summary.parameters.values()])[:5].T
    held = np.mean(np.abs(found - truth[:5]) < 1.96 * sd)
    return 100 * np.abs(found / truth[:5] - 1).max(), held, summary.verdict == "good"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1000)
    args = parser.parse_args()
    print("| wind | median | worst | intervals hold | `good` |\n" + "|---" * 5 + "|")
    for index, (name, wind) in enumerate(WINDS.items()):
        seeds = args.seed + index * args.draws + np.arange(args.draws)
        errors, held, good = np.transpose([draw(seed, *wind) for seed in seeds])
        figures = f"{np.median(errors):.1f}% | {errors.max():.1f}% | {held.mean():.0%}"
        print(f"| {name} | {figures} | {good.sum():.0f} of {args.draws} |", flush=True)


if __name__ == "__main__":
    main()
