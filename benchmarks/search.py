"""How long the estimate takes on some studies, and whether it finds their true stiffnesses.

    python benchmarks/search.py FOLDER/*/study.toml [--each]

The time is that of the processor, from the files to the tables and the summary, in one process
whose kernels are loaded. True values are read from `truth/parameters.json` beside a study, or from
the `parameters` of `truth/about.json`.
"""

import argparse
import json
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from polyrate.analysis.alignment import align
from polyrate.analysis.estimation.estimate import estimate
from polyrate.analysis.evaluation.summary import evaluate
from polyrate.estimators.compiled.availability import require_kernels
from polyrate.readers.study import load_study
from polyrate.tasks.ingest import ingest


def true_stiffnesses(folder):
    values = {}
    if (path := folder / "truth/parameters.json").exists():
        values = json.loads(path.read_text())
    elif (path := folder / "truth/about.json").exists():
        values = json.loads(path.read_text())["parameters"]
    return {name: value for name, value in values.items() if name[0] in "kE"}


def measure(path):
    """Seconds, the worst error in percent, whether one is over 3% and 3 sd, and a failure."""
    with tempfile.TemporaryDirectory() as out:
        began, study = time.process_time(), load_study(path)
        study.estimation.baselines = []
        summary = evaluate(estimate(align(study, ingest(study, path.parent)), Path(out)))
        seconds = time.process_time() - began
    pairs = [(summary.parameters[n], true) for n, true in true_stiffnesses(path.parent).items()]
    worst = max((100 * abs(p.value / true - 1) for p, true in pairs), default=0.0)
    is_off = any(abs(p.value - true) > max(0.03 * true, 3 * p.sd) for p, true in pairs)
    return seconds, worst, is_off, summary.verdict == "failed"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", type=Path, nargs="+")
    parser.add_argument("--each", action="store_true")
    options, rows = parser.parse_args(), []
    require_kernels()
    for path in options.studies:
        rows.append(row := measure(path))
        if options.each:
            print(f"{path}: {row[0]:.2f} s, {row[1]:.2f}%" + " off" * row[2], flush=True)
    seconds, worst, is_off, failed = np.transpose(rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print("| studies | median s | slowest s | worst stiffness | over 3% and 3 sd | failed | GB |")
    print("|---" * 7 + "|")
    print(
        f"| {len(rows)} | {np.median(seconds):.2f} | {seconds.max():.1f} | {worst.max():.2f}% "
        f"| {is_off.sum():.0f} | {failed.sum():.0f} | {peak:.1f} |"
    )


if __name__ == "__main__":
    main()
