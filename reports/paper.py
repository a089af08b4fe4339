"""The figures that Ghosh, Kundu and Mukhopadhyay report, and whether our runs bear them out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from polyrate.reports.page import percent
from polyrate.schemas.summary import Summary

Runs = Mapping[str, Summary]

# Table 1: estimated over true EA of members 1 to 13.
RIGIDITIES = {
    "truss-fused": (1.26, 0.89, 0.98, 0.80, 0.94, 0.86, 0.79, 0.97, 1.02, 1.00, 0.75, 1.00, 0.99),
    "truss-acceleration": (
        1.47,
        0.93,
        0.78,
        0.65,
        1.13,
        0.8,
        0.35,
        1.11,
        1.55,
        1.26,
        0.5,
        1.12,
        1.23,
    ),
}
# RMS errors in percent. The paper numbers these DOFs 4, 10, 2 and 8.
TRUSS_STATES = {"u_C_y": 9.73, "u_G_x": 0.93, "v_B_y": 2.01, "v_F_x": 1.85}
# Table 2: RMS deviations in percent, by run and method.
FLOORS = {
    ("four-storey-collocated", None): {"u_1": 7.29, "u_2": 7.33, "u_3": 7.84, "u_4": 6.5},
    ("four-storey-collocated", "df1"): {"u_2": 2.03},
    ("four-storey-collocated", "df2"): {"u_2": 1.72},
    ("four-storey-non-collocated", None): {"u_1": 7.04, "u_2": 7.26, "u_3": 6.29, "u_4": 6.5},
    ("four-storey-single-rate", None): {},
}


@dataclass(frozen=True)
class Claim:
    claim: str  # the paper's
    ours: str
    test: str  # what counts as agreement
    agrees: bool | None  # None where a run gave no result


def errors(run: Summary, method: str | None = None) -> dict[str, float]:
    return run.baselines.get(method, {}) if method else run.errors


def worst(values: Mapping[str, float], *prefixes: str) -> float:
    """The largest magnitude among the names that begin so; NaN if there is none."""
    return _largest(value for name, value in values.items() if name.startswith(prefixes))


def ratios(run: Summary) -> dict[str, float]:
    """Each estimate over its true value."""
    return {name: p.value / p.true for name, p in run.parameters.items() if p.true}


def parameter_errors(run: Summary) -> dict[str, float]:
    return {name: 100 * (ratio - 1) for name, ratio in ratios(run).items()}


def findings(runs: Runs) -> dict[str, list[Claim]]:
    """By example. Every outcome follows from the measured numbers."""
    return {
        "two-storey": _two_storey(runs["two-storey-50hz"], runs["two-storey-30hz"]),
        "truss": _truss(runs["truss-fused"], runs["truss-acceleration"]),
        "four-storey": _four_storey(runs),
        "beam": _beam(runs["beam-200hz"], runs["beam-2000hz"]),
    }


def _largest(values: Iterable[float]) -> float:
    return float(np.max([abs(value) for value in values] or [np.nan]))


def _apart(one: Summary, other: Summary, prefix: str) -> float:
    """The largest difference between two runs' parameters, in percent of the true value."""
    theirs = parameter_errors(other)
    return worst({n: e - theirs.get(n, np.nan) for n, e in parameter_errors(one).items()}, prefix)


def _finding(claim: str, ours: str, values: list[float], test: str, agrees: bool) -> Claim:
    """`ours` has a {} for each of the values, which are in percent."""
    known = bool(np.isfinite(values).all())
    return Claim(claim, ours.format(*map(percent, values)), test, bool(agrees) if known else None)


def _two_storey(at_50: Summary, at_30: Summary) -> list[Claim]:
    states = [worst(run.errors, "u_", "v_") for run in (at_50, at_30)]
    ours, df1, df2 = (worst(errors(at_50, m), "u_1", "v_1") for m in (None, "df1", "df2"))
    return [
        _finding(
            "Every state is within 2% RMS, and as good when the rates are not multiples.",
            "The worst is {} at 500/50 Hz, and {} at 500/30 Hz.",
            states,
            "both below 2%",
            max(states) < 2,
        ),
        _finding(
            "DF1 and DF2 are 4% to 5% off at the first floor.",
            "DF1 is up to {} off, and DF2 up to {}.",
            [df1, df2],
            "both from 3% to 6%",
            3 <= min(df1, df2) <= max(df1, df2) <= 6,
        ),
        _finding(
            "The filter does at least as well there as DF1 and DF2.",
            "It is up to {} off, against {} for the better of them.",
            [ours, np.minimum(df1, df2)],
            "no larger",
            ours <= min(df1, df2),
        ),
    ]


def _truss(fused: Summary, alone: Summary) -> list[Claim]:
    both, without = (worst(parameter_errors(run), "EA_") for run in (fused, alone))
    strains = [worst(run.errors, "strain_") for run in (alone, fused)]
    return [
        _finding(
            "Fused data gives every EA within 26%.",
            "The worst is {} off.",
            [both],
            "within 26%",
            both <= 26,
        ),
        _finding(
            "Accelerations alone do not identify every member: EA is up to 65% off.",
            "The worst is {} off.",
            [without],
            "one over 10% off",
            without > 10,
        ),
        _finding(
            "Strains are visibly worse from accelerations alone.",
            "The worst is {} off, against {} from fused data.",
            strains,
            "worse by at least 1 point",
            strains[0] >= strains[1] + 1,
        ),
    ]


def _four_storey(runs: Runs) -> list[Claim]:
    together, apart = runs["four-storey-collocated"], runs["four-storey-non-collocated"]
    floors = [worst(run.errors, "u_") for run in (apart, together)]
    stiffness = _apart(together, runs["four-storey-single-rate"], "k_")
    ours, df1, df2 = (worst(errors(together, method), "u_2") for method in (None, "df1", "df2"))
    return [
        _finding(
            "Sensors that are not collocated do as well: 7.3% at worst, against 7.8%.",
            "{} at worst, against {}.",
            floors,
            "at most 1.5 times the error",
            floors[0] <= 1.5 * floors[1],
        ),
        _finding(
            "Lasers at 50 Hz give much the same stiffness as at 200 Hz.",
            "The two differ by up to {}.",
            [stiffness],
            "within 2%",
            stiffness <= 2,
        ),
        _finding(
            "On the real frame, DF1 (2.0%) and DF2 (1.7%) beat the filter (7.3%) at floor 2.",
            "On the stand-in, DF1 is {} off, DF2 {} and the filter {}.",
            [df1, df2, ours],
            "both below the filter",
            max(df1, df2) < ours,
        ),
    ]


def _beam(slow: Summary, fast: Summary) -> list[Claim]:
    rigidity = _apart(slow, fast, "EI")
    motion = [worst(run.errors, "u_", "v_") for run in (slow, fast)]
    force = [worst(run.errors, "f_") for run in (slow, fast)]
    return [
        _finding(
            "Strain at 200 Hz gives much the same EI as at 2000 Hz.",
            "The two differ by {}.",
            [rigidity],
            "within 2%",
            rigidity <= 2,
        ),
        _finding(
            "It gives much the same motion and force, too.",
            "Motion is up to {} off, against {}; the force {}, against {}.",
            [*motion, *force],
            "each within 5 points",
            max(np.ptp(motion), np.ptp(force)) <= 5,
        ),
    ]
