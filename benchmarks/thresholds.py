"""What each threshold changes: it is switched off in turn, on each of some studies.

    python benchmarks/thresholds.py FOLDER/*/study.toml

The table counts the studies whose verdict changes, whose findings change, and in which a parameter,
an output's peak or one of their sds moves by a tenth of that sd.
"""

import sys
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from unittest.mock import patch

import numpy as np
from numpy import inf

from polyrate.analysis.alignment import align
from polyrate.analysis.estimation import estimate as estimation
from polyrate.analysis.evaluation.summary import evaluate
from polyrate.readers.study import load_study
from polyrate.schemas.errors import EstimationError
from polyrate.tasks.ingest import ingest

# By the step that has to be run again: each threshold, with the value that switches it off.
OFF = {
    "fit": {
        "estimators.inference.linear.search": {"PATIENCE": inf, "MOST_ROUNDS": inf},
        "estimators.inference.linear.starts": {"LOST": inf, "REACH": 0},
        "estimators.inference.linear.isospectral": {"UNLIKELY": inf, "SAME_DRAW": 0},
        "estimators.inference.linear.climbs": {"SHARP": inf, "SAME_STIFFNESS": 0},
        "estimators.inference.linear.channels": {"TONE": inf, "SILENT": -inf, "NOTABLE": inf},
        "estimators.inference.linear.open_channels": {"LAG": 1},
        "estimators.inference.linear.changes": {"DECISIVE": inf, "SHORTEST": 0, "HELPS": inf},
        "estimators.inference.linear.infer": {"HOPELESS": inf, "SLIGHT": 1},
        "estimators.inference.gross_errors": {"LARGE": inf},
        "estimators.signals.phases": {"CLEAR": inf},
        "estimators.inference.linear.reduction": {"TRANSITION": -1},
        "estimators.likelihoods.whittle.segments": {"BEFORE_IMPACT": 0, "SHORTEST": 0},
        "estimators.likelihoods.whittle.residuals": {"ALIASED": 0, "RINGING": inf},
    },
    "motion": {
        "analysis.estimation.setups": {"DRIFT": 1e9},
        "analysis.estimation.yield_signs": {"TRANSIENT": 0, "SLIGHT": inf, "HELPS": inf},
        "estimators.motion.impacts": {"JOLT": 0, "CONTRAST": inf},
        "estimators.motion.initial": {"AT_REST": 0},
        "estimators.motion.linear": {"SHIFTED": 0},
        "estimators.motion.base": {"LOST": inf, "SURELY": inf},
    },
    "checks": {
        "analysis.evaluation.fit_checks": {
            **dict.fromkeys(["USELESS", "SHAPELESS", "DOMINANT", "FAR", "ROUGH", "NOTABLE"], inf),
            **dict.fromkeys(["LESSER", "PRINTED"], 0),
        },
        "analysis.evaluation.parameter_checks": dict.fromkeys(
            ["FAR", "UNSTEADY", "REDUCTION_ERROR", "IMPOSSIBLE"], inf
        ),
        "analysis.evaluation.parameters": {"LEARNT": inf, "STRETCHED": inf},
        "analysis.evaluation.faults": {"LATE": 0},
        "analysis.evaluation.element_checks": {"AMPLIFIED": inf},
        "analysis.evaluation.sensor_checks": {"SPIKY": inf},
        "analysis.evaluation.channels": {"FINE_STEPS": 0},
        "analysis.evaluation.record_checks": {"LONG_GAPS": inf, "FASTEST": inf},
        "estimators.motion.vehicles": {"EMPTY": inf},
    },
}


def mark(posterior):
    """The cost stands for the data."""
    arrays = posterior.x, posterior.free, posterior.information
    return posterior.cost, *(array.tobytes() for array in arrays), str(posterior.scales)


def numbers(summary):
    pairs = [(p.value, p.sd) for p in summary.parameters.values()]
    return np.array(pairs + [(o.peak, o.peak_sd) for o in summary.outputs.values()])


def differences(before, after):
    first, second = numbers(before), numbers(after)
    codes = [sorted((f.code, f.severity) for f in summary.findings) for summary in (before, after)]
    return {
        "verdict": before.verdict != after.verdict,
        "findings": codes[0] != codes[1],
        "numbers": bool(np.any(abs(second - first) > 0.1 * first[:, 1:])),
    }


def switched_off(step, aligned, base):
    """The estimate, with only those steps run again that the threshold can alter."""
    if step == "checks":
        return base
    if step == "motion":
        same = base.drifting == estimation.setups.drifting_channels(aligned.study, aligned.timeline)
        fit = base.fit if same else None
    else:
        biased = estimation.setups.biased_channels(aligned.study, base.drifting)
        fit = estimation.fit_record(aligned.study, aligned.timeline, biased, lambda *_: None)
        modes = [[mark(p) for p in (f.posterior, *f.secondary_modes)] for f in (fit, base.fit)]
        if modes[0] == modes[1]:
            return replace(base, fit=fit)
    with ExitStack() as stack:
        if fit:
            stack.enter_context(patch.object(estimation, "fit_record", lambda *_: fit))
        return estimation.estimate(aligned)


def each_threshold(path):
    study = load_study(path)
    aligned = align(study, ingest(study, study.path.parent))
    base = estimation.estimate(aligned)
    before = evaluate(base)
    for step, modules in OFF.items():
        for module, values in modules.items():
            for name, value in values.items():
                with patch.object(import_module(f"polyrate.{module}"), name, value):
                    try:
                        changed = differences(before, evaluate(switched_off(step, aligned, base)))
                    except EstimationError:
                        changed = dict.fromkeys(["verdict", "findings", "numbers"], True)
                yield f"{module.rpartition('.')[2]}.{name}", changed


def main(paths):
    counts = {}
    for path in paths:
        for name, changed in each_threshold(path):
            counts.setdefault(name, Counter()).update(k for k in changed if changed[k])
            if any(changed.values()):
                print(path, name, *(k for k in changed if changed[k]), file=sys.stderr, flush=True)
        print(path, "done", file=sys.stderr, flush=True)
    print(
        f"| threshold, on {len(paths)} studies | verdict | findings | numbers |\n|---|---|---|---|"
    )
    for name, count in counts.items():
        print(f"| `{name}` | {count['verdict']} | {count['findings']} | {count['numbers']} |")


if __name__ == "__main__":
    main(sys.argv[1:])
