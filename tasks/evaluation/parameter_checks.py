"""The verdict's checks on the parameters, and on the size of the motion."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.calibration.setup import Prior
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.schemas.summary import Event, ParameterResult, Verdict
from polyrate.structures.structure import is_rotation
from polyrate.tasks.estimation.linear import Estimate

FAR = 5.0  # factor between a stiffness and its start
UNSTEADY = 9.0  # the dispersion that is worth a remark: intervals three times as wide
REDUCTION_ERROR = 0.002  # of a frequency
IMPOSSIBLE = 30.0  # metres, or radians: the tallest masts sway a few metres


def suggested_sensor(estimate: Estimate, parameters: dict[str, ParameterResult]) -> str | None:
    """The DOF at which one more sensor would help most, if a stiffness is left open."""
    model, stiffness = estimate.problem.model, estimate.calibration.fit.setup.stiffness
    if all(p.identified for p, stiff in zip(parameters.values(), stiffness, strict=True) if stiff):
        return None
    free = [k for k, dof in enumerate(model.dofs) if not is_rotation(dof)] or range(len(model.dofs))
    sensed = model.sensed(estimate.calibration.fit.setup.used)
    free = [k for k in free if not sensed[k]]
    return model.dofs[free[estimate.shape_errors.best_place(model.basis[free])]] if free else None


def findings(
    estimate: Estimate,
    parameters: dict[str, ParameterResult],
    events: list[Event],
    place: str | None,
) -> Iterator[Finding]:
    calibration, prior = estimate.calibration, estimate.problem.prior
    yield from impossible_motion(estimate.peaks, estimate.problem.model.dofs)
    if estimate.modes.reduction_error > REDUCTION_ERROR:
        yield Finding(
            "doubtful",
            "The stiffness ended too far from its start for the reduced model, whose frequencies "
            f"are {estimate.modes.reduction_error:.1%} off there. Start from these estimates.",
        )
    advice = f" A sensor at {place} would best settle it." if place else ""
    stiffness, rivals = calibration.fit.setup.stiffness, len(calibration.rivals)
    bounded = estimate.problem.bounded
    yield from of_values(parameters, prior, bounded, stiffness, stiffness, rivals, advice)

    for event in events:
        percent = event.percent or 0.0
        yield Finding(
            "good",
            f"{event.parameter} {'rose' if percent > 0 else 'fell'} by "
            f"{abs(percent):.3g}% at {event.time:.4g} s. The parameters are those after it.",
        )
    # Traffic comes in bursts, which scatter the likelihood whatever the stiffness does.
    steady = not (prior.drift.any() or estimate.problem.model.wavenumbers.any())
    if calibration.fit.dispersion > UNSTEADY and steady:
        yield Finding(
            "good",
            "The stiffness differs between parts of the record, as it does where it depends on "
            "the amplitude. The intervals allow for that; "
            'drift = { "k_*" = 0.01 } under [estimation] would follow it.',
        )


def impossible_motion(peaks: np.ndarray, dofs: list[str]) -> Iterator[Finding]:
    if peaks.max() > IMPOSSIBLE:
        yield Finding(
            "failed",
            f"The estimated displacement at {dofs[peaks.argmax()]} reaches {peaks.max():.3g}, "
            "which no standing structure has. Check the channels' `unit` and `offset`.",
        )


def of_values(
    parameters: dict[str, ParameterResult],
    prior: Prior,
    bounded: bool,
    stiffness: np.ndarray,
    vital: np.ndarray,
    rivals: int,
    advice: str = "",
) -> Iterator[Finding]:
    """Of the parameters, the `vital` ones leave the rest in doubt if they are not identified."""
    if rivals:
        others = (
            "Another set of parameters fits"
            if rivals == 1
            else f"{rivals} other sets of parameters fit"
        )
        yield Finding("doubtful", f"{others} the data about as well: see `alternatives`.{advice}")

    left_open = []
    for i, (name, p) in enumerate(parameters.items()):
        # Damping is often out of the data's reach, and that does the rest no harm.
        weight: Verdict = "doubtful" if vital[i] else "good"
        lower = prior.lower[i] if abs(prior.lower[i]) > 1e-5 * prior.sd[i] else 0.0
        if stiffness[i] and p.value <= 0:
            text = (
                f'{name} ended at {p.value:.4g}, which no stiffness can be. Try filter = "cgukf".'
            )
            yield Finding("failed", text)
        elif text := _at_bound(name, p, lower, prior.upper[i], bounded):
            yield Finding("doubtful" if lower or prior.upper[i] < np.inf else weight, text)
        elif stiffness[i] and not 1 / FAR < p.value / p.start < FAR:
            text = f"{name} ended at {p.value / p.start:.3g} times its start."
            yield Finding("doubtful", f"{text} Check the start, the masses and the units.")
        if not p.identified and vital[i]:
            left_open.append(name)
        elif not p.identified and p.trades_with:
            text = f"{name} is not identified. It trades off against {', '.join(p.trades_with)}."
            yield Finding("good", text)
    if left_open:
        names, verb = ", ".join(left_open), "is" if len(left_open) == 1 else "are"
        yield Finding("doubtful", f"{names} {verb} not identified.{'' if rivals else advice}")


def _at_bound(name: str, p: ParameterResult, lower: float, upper: float, binding: bool) -> str:
    bound = min(lower, upper, key=lambda limit: abs(limit - p.value))
    if not lower <= p.value <= upper:
        return (
            f"{name} ended at {p.value:.4g}, beyond its bound of {bound:.4g}. "
            'Only filter = "cgukf" keeps to bounds.'
        )
    if binding and abs(p.value - bound) <= 1e-3 * abs(bound):
        return f"{name} ended on its bound of {bound:.4g}. Its value and sd are not the data's own."
    return ""
