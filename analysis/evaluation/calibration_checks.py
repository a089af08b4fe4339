"""The checks of a record against the calibration that was applied to it."""

from collections.abc import Iterator

import numpy as np

from polyrate.analysis.estimation.estimate import Estimate
from polyrate.estimators.inference.comparison import Change
from polyrate.estimators.inference.fit import Z95
from polyrate.estimators.inference.gross_errors import NOTABLE
from polyrate.estimators.inference.pooling import ALL_STIFFNESSES
from polyrate.schemas.findings import Finding, finding, listed
from polyrate.schemas.summary import Event, Summary

WORSE = 2.0  # times the output error that the calibration had


def events(estimate: Estimate) -> list[Event]:
    """A change since the calibration is there from the record's start."""
    setup, start = estimate.fit.likelihood.setup, estimate.motion.record.timeline.time[0]
    names = {
        f"parameters/{n}": n
        for n, stiff in zip(setup.model.parameters, setup.stiffness, strict=True)
        if stiff
    }
    return [
        Event(
            kind="stiffness_change",
            parameter=names[c.key],
            time=start,
            percent=100 * np.expm1(c.size),
        )
        for c in estimate.changes
        if c.key in names and not c.others
    ]


def against_the_calibration(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    if not (saved := estimate.calibration):
        return
    if doubts := saved.content.doubts:
        text = f"The calibration itself is doubtful. {doubts[0].text}"
        yield finding(
            "calibration_doubtful", "doubtful", text, codes=[item.code for item in doubts]
        )

    likelihood = estimate.fit.likelihood
    rows = zip(
        estimate.study.sensors,
        likelihood.output_errors,
        saved.channels(estimate.study),
        strict=False,
    )
    if worse := {
        n: float(now) for n, now, then in rows if now > max(NOTABLE, WORSE * then.output_error)
    }:
        text = (
            f"The calibration no longer fits {listed(worse, '{:.0%}')}, whatever the stiffness. A "
            "sensor or the structure may have changed. A run without it looks for the cause."
        )
        yield finding("calibration_misfit", "doubtful", text, errors=worse)
    yield from (_change(estimate, change) for change in estimate.changes)


def _change(estimate: Estimate, change: Change) -> Finding:
    block, _, name = change.key.partition("/")
    ends = change.size + Z95 * change.sd * np.array([-1, 1])
    setup, how = estimate.fit.likelihood.setup, "rose" if change.size > 0 else "fell"
    signed = block == "parameters" and setup.prior.lower[setup.model.parameters.index(name)] < 0
    evidence = {"unknown": change.key, "size": change.size, "sd": change.sd}
    low, high = sorted(abs(np.expm1(ends)))
    by = f" by {abs(np.expm1(change.size)):.1%} (95% interval: {low:.1%} to {high:.1%})"
    by = "" if signed else by  # a parameter that may be negative has no share to change by
    if change.key == ALL_STIFFNESSES:
        text = f"All stiffnesses {how} together{by} since the calibration."
        text += " Weather or amplitude may do that."
    elif change.is_of_parameters:
        text = f"{name} {how}{by} since the calibration."
    else:
        by = f" by {abs(change.size):.2g} s" if block == "delay" else by
        advice = "Estimate more stiffnesses" if block == "frequency" else "Check it"
        text = (
            f"The {block} of {name} {how}{by} since the calibration, or the model is wrong in "
            f"a way that looks so. It was estimated anew. {advice}, and calibrate again."
        )
        return finding("calibration_outdated", "doubtful", text, **evidence)
    if others := [key.partition("/")[2] for key in change.others]:
        text += f" A change of {' or '.join(others)} would explain the record about as well."
    text += " The results are those of the changed structure."
    return finding("changed_since_calibration", "good", text, others=others, **evidence)
