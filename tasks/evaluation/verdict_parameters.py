"""The verdict's checks on the parameters themselves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyrate.estimators.diagnostics.findings import Finding, listed
from polyrate.estimators.problem import Problem
from polyrate.schemas.summary import InputResult, ParameterResult, SensorResult, Verdict

FAR = 5.0  # factor between a stiffness and its start
WANDER = 4.0  # widening of a spread


class Figures(NamedTuple):
    """The parts of a summary that its verdict rests on."""

    parameters: dict[str, ParameterResult]
    sensors: dict[str, SensorResult]
    inputs: dict[str, InputResult]
    damping_ratios: list[float]


def parameter_findings(
    problem: Problem, summary: Figures, widening: np.ndarray
) -> Iterator[Finding]:
    model, prior = problem.model, problem.prior
    wandered, damping = {}, []
    for i, (name, p) in enumerate(summary.parameters.items()):
        # Damping is often out of the data's reach, and that does the rest no harm.
        weight: Verdict = "doubtful" if problem.stiffness[i] else "good"
        lower = prior.lower[i] if abs(prior.lower[i]) > 1e-5 * prior.sd[i] else 0.0
        if problem.stiffness[i] and p.value <= 0:
            text = (
                f'{name} ended at {p.value:.4g}, which no stiffness can be. Try filter = "cgukf".'
            )
            yield Finding("failed", text)
        elif text := _at_bound(name, p, lower, prior.upper[i]):
            yield Finding("doubtful" if lower or prior.upper[i] < np.inf else weight, text)
        elif problem.stiffness[i] and not 1 / FAR < p.value / p.start < FAR:
            text = f"{name} ended at {p.value / p.start:.3g} times its start."
            yield Finding("doubtful", f"{text} Check the start, the masses and the units.")
        if not p.identified:
            text = f"{name} is not identified: the data did not pin it down."
            partners = (
                f" It trades off against {', '.join(p.trades_with)}." if p.trades_with else ""
            )
            yield Finding(weight, text + partners)
        if not problem.stiffness[i]:
            damping.append(name)
        elif widening[i] > WANDER and p.sd > 1e-3 * abs(p.value):
            wandered[name] = widening[i]

    if wandered:
        mesh = "Try more elements. " if model.structure.mesh_error else ""
        yield Finding(
            "doubtful",
            "Estimates wandered more than their spread allows, so it was widened: "
            f"{listed(wandered, '{:.0f} times')}. {mesh}If the structure changed within the "
            "record, set estimation.drift.",
        )
    for mode, ratio in enumerate(summary.damping_ratios[:3], 1):
        if ratio < 0:
            text = f"With {', '.join(damping)} as estimated, mode {mode} has negative damping."
            yield Finding("doubtful", text)
            break


def _at_bound(name: str, p: ParameterResult, lower: float, upper: float) -> str:
    bound = min(lower, upper, key=lambda limit: abs(limit - p.value))
    if not lower <= p.value <= upper:
        return (
            f"{name} ended at {p.value:.4g}, beyond its bound of {bound:.4g}. "
            'Only filter = "cgukf" keeps to bounds.'
        )
    if p.bound_steps and abs(p.value - bound) < max(p.sd, 1e-3 * abs(bound)):
        return (
            f"{name} ended on its bound of {bound:.4g}, which was active at {p.bound_steps} steps. "
            "Its value and spread are not the data's own."
        )
    return ""
