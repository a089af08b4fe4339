"""Errors, the intervals' coverage and false alarms, over many simulated draws of the examples.

    python benchmarks/accuracy.py [EXAMPLE=DRAWS ...] [--seed FIRST]

Each draw has its own noise, and true stiffnesses up to 12% off the nominal. No `noise` is given.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from polyrate.analysis.alignment import align
from polyrate.analysis.estimation.estimate import estimate
from polyrate.analysis.evaluation.summary import evaluate
from polyrate.data.examples import write_example
from polyrate.readers.study import load_study
from polyrate.tasks.ingest import ingest

DRAWS = ["two-storey-30hz=100", "truss=30", "four-storey=10", "beam=10"]


def draw(example, seed):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = load_study(write_example(example, folder / "study", seed, vary=0.12).study)
        study.estimation.baselines = []
        for sensor in study.sensors.values():
            sensor.noise = None
        return evaluate(estimate(align(study, ingest(study, study.path.parent))))


def row(example, summaries):
    known = [(n, p) for s in summaries for n, p in s.parameters.items() if p.true is not None]
    held = np.mean([abs(p.value - p.true) < 1.96 * p.sd for _, p in known])
    stiffness = max(abs(p.error_percent) for name, p in known if name[0] in "kE")
    states = max(e for s in summaries for name, e in s.errors.items() if name[:2] in ("u_", "v_"))
    alarms = sum(s.verdict != "good" for s in summaries)
    cells = [len(summaries), f"{stiffness:.2f}%", f"{states:.2f}%", f"{held:.1%}", alarms]
    return f"| `{example}` | " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("draws", nargs="*", default=DRAWS, metavar="EXAMPLE=DRAWS")
    parser.add_argument("--seed", type=int, default=1000)
    args = parser.parse_args()
    print("| example | draws | worst stiffness | worst state | intervals hold | not `good` |")
    print("|---" * 6 + "|")
    for example, count in (entry.split("=") for entry in args.draws):
        summaries = [draw(example, args.seed + k) for k in range(int(count))]
        print(row(example, summaries), flush=True)


if __name__ == "__main__":
    main()
