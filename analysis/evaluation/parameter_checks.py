"""The checks on the parameters, and on the size of the motion."""

from collections.abc import Iterator

import numpy as np

from polyrate.analysis.estimation.estimate import Estimate
from polyrate.estimators.inference.gross_errors import ROUGH
from polyrate.estimators.likelihoods.setup import Setup
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.schemas.findings import Finding, Verdict, finding
from polyrate.schemas.summary import ParameterResult, Summary

FAR = 5.0  # a factor between a stiffness and its start that comes of a wrong unit, not a guess
UNSTEADY = 9.0  # the tempering factor that is worth a remark: intervals three times as wide
REDUCTION_ERROR = 0.002  # of a frequency: twice the error that the intervals allow a mesh
IMPOSSIBLE = 30.0  # metres, or radians: the tallest masts sway a few metres
ON_BOUND = 1e-3  # of a bound: a value this near is held there


def motion(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    peaks, modes = estimate.histories.peaks, estimate.histories.modes
    if peaks and peaks[dof := max(peaks, key=peaks.__getitem__)] > IMPOSSIBLE:
        text = (
            f"The estimated displacement at {dof} reaches {peaks[dof]:.3g}, which no standing "
            "structure has. Check the channels' `unit` and `offset`."
        )
        yield finding("impossible_motion", "failed", text, dof=dof, peak=peaks[dof])
    if modes and modes.reduction_error > REDUCTION_ERROR:
        text = (
            "The stiffness ended too far from its start for the reduced model, whose frequencies "
            f"are {modes.reduction_error:.1%} off there. Start from these estimates."
        )
        yield finding("reduction_error", "doubtful", text, error=modes.reduction_error)


def values(estimate: Estimate, summary: Summary) -> Iterator[Finding]:
    # Where a poor fit ended says nothing of the start or of the units.
    is_poor = estimate.fit.likelihood.output_errors.max() > ROUGH
    findings = of_values(estimate.fit.likelihood.setup, summary)
    return (item for item in findings if not (is_poor and item.code == "far_from_start"))


def of_values(setup: Setup, summary: Summary) -> Iterator[Finding]:
    """Whether the summary's parameters are unique, plausible and identified."""
    place, count = summary.suggested_sensor, len(summary.alternatives)
    advice = f" A sensor at {place} would best settle it." if place else ""
    if count:
        others = (
            f"{count} other sets of parameters fit"
            if count > 1
            else "Another set of parameters fits"
        )
        text = f"{others} the data about as well: see `alternatives`.{advice}"
        yield finding("alternatives", "doubtful", text, count=count)

    left_open = []
    for i, name in enumerate(setup.model.parameters):
        p = summary.parameters[name]
        yield from _plausibility(setup, i, name, p)
        if not p.identified and setup.vital[i]:
            left_open.append(name)
        elif not p.identified and p.trades_with:
            text = f"{name} is not identified. It trades off against {', '.join(p.trades_with)}."
            yield finding("not_identified", "good", text, parameters=[name])
    if left_open:
        names, verb = ", ".join(left_open), "is" if len(left_open) == 1 else "are"
        text = f"{names} {verb} not identified.{'' if count else advice}"
        yield finding("not_identified", "doubtful", text, parameters=left_open)


def _plausibility(setup: Setup, i: int, name: str, p: ParameterResult) -> Iterator[Finding]:
    prior, evidence = setup.prior, {"parameter": name, "value": p.value}
    # The default lower bound only keeps a parameter positive.
    lower, upper = prior.lower[i] * (abs(prior.lower[i]) > 1e-5 * prior.sd[i]), prior.upper[i]
    bound = min(lower, upper, key=lambda limit: abs(limit - p.value))
    severity: Verdict = "doubtful" if lower or upper < np.inf or setup.vital[i] else "good"
    if setup.stiffness[i] and p.value <= 0:
        text = f'{name} ended at {p.value:.4g}, which no stiffness can be. Try filter = "cgukf".'
        yield finding("negative_stiffness", "failed", text, **evidence)
    elif not lower <= p.value <= upper:
        text = f"{name} ended at {p.value:.4g}, beyond its bound of {bound:.4g}. "
        yield finding(
            "bound", severity, text + 'Only filter = "cgukf" keeps to bounds.', **evidence
        )
    elif setup.bounded and abs(p.value - bound) <= ON_BOUND * abs(bound):
        text = f"{name} ended on its bound of {bound:.4g}. Its value and sd are not the data's own."
        yield finding("bound", severity, text, **evidence)
    elif setup.stiffness[i] and not 1 / FAR < p.value / p.start < FAR:
        text = f"{name} ended at {p.value / p.start:.3g} times its start."
        text += " Check the start, the masses and the units."
        yield finding("far_from_start", "doubtful", text, **evidence)


def changes(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    """Of the stiffness within the record."""
    fit, setup = estimate.fit, estimate.fit.likelihood.setup
    for time, i, size in fit.steps:
        name, percent = setup.model.parameters[i], 100 * np.expm1(size)
        text = (
            f"{name} {'rose' if percent > 0 else 'fell'} by {abs(percent):.3g}% at {time:.4g} s. "
            "The parameters are those after it."
        )
        yield finding("stiffness_step", "good", text, parameter=name, time=time, percent=percent)
    if not isinstance(estimate.motion, LinearMotion) or setup.prior.drift.any():
        return
    # Traffic comes in bursts, which temper the likelihood whatever the stiffness does.
    if fit.posterior.tempering > UNSTEADY and not setup.model.wavenumbers.any():
        text = (
            "The stiffness differs between parts of the record, as it does where it depends on "
            "the amplitude. The intervals allow for that; "
            'drift = { "k_*" = 0.01 } under [estimation] would follow it.'
        )
        yield finding("unsteady_stiffness", "good", text, tempering=fit.posterior.tempering)
