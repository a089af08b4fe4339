"""The run as its own critic. docs/results.md lists the checks."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.diagnosis import described, diagnose
from polyrate.estimators.findings import Finding
from polyrate.estimators.guess import noise_ceilings
from polyrate.estimators.replay import misfits
from polyrate.estimators.series import Samples
from polyrate.estimators.statistics import excess, match
from polyrate.schemas.summary import Summary
from polyrate.tasks.estimate import Estimate
from polyrate.tasks.screen import Use

MISFIT = 0.1  # of a sensor's RMS, beyond its noise
HELD_OUT = 0.15
PREDICTABLE = 0.1
NIS = 2.0
SPIKY = 0.02  # share of a sensor's samples
FAR = 5.0  # factor between a stiffness and its start


def judge(estimate: Estimate, summary: Summary, widening: np.ndarray) -> list[Finding]:
    problem = estimate.problem
    setting, steps = estimate.tuned
    if not problem.prior.drift.any():
        setting = setting._replace(
            theta=estimate.state[problem.model.theta].clip(problem.prior.lower, problem.prior.upper)
        )
    misfit = misfits(problem, setting, steps)
    fit = list(_fit(summary, misfit))
    causes = diagnose(problem, misfit) if fit and misfit.max() > MISFIT / 2 else []
    return [
        *causes,
        *fit,
        *_held_out(estimate, summary),
        *_parameters(estimate, summary, widening),
        *_spikes(summary),
    ]


def _listed(entries: dict[str, str]) -> str:
    return ", ".join(f"{name} ({figure})" for name, figure in entries.items())


def _fit(summary: Summary, misfit: np.ndarray) -> Iterator[Finding]:
    """Each check names its sensors, the worst first."""
    sensors = summary.sensors
    poor = {n: x for n, x in zip(sensors, misfit, strict=True) if x > MISFIT}
    surprised = {
        n: s.nis for n, s in sensors.items() if s.nis and s.nis > NIS + 8 / np.sqrt(s.samples)
    }
    patterned = {n: s.correlation for n, s in sensors.items() if (s.correlation or 0) > PREDICTABLE}
    checks = [
        (
            poor,
            "{:.0%}",
            "On its own, the identified model misses {} beyond their noise. The model may be too simple, or a channel wrong.",
        ),
        (
            surprised,
            "{:.3g} times",
            "Innovations have more power than the noise allows at {}. The noise is understated, or the model misses something.",
        ),
        (
            patterned,
            "{:.0%}",
            "Innovations are not white: their own past predicts part of them at {}. The model misses something, or the noise is filtered.",
        ),
    ]
    for figures, form, text in checks:
        if figures:
            worst = sorted(figures, key=lambda name: -(figures[name] or 0))
            yield Finding(
                "doubtful", text.format(_listed({n: form.format(figures[n]) for n in worst}))
            )


def _held_out(estimate: Estimate, summary: Summary) -> Iterator[Finding]:
    for name, r in estimate.readings.items():
        held = r.use == Use.held_out
        time, measured, estimated = r.time[held], r.measured[held], r.estimated[held]
        noise = summary.sensors[name].noise
        (ceiling,) = noise_ceilings([Samples(np.arange(len(time)), measured)], slice(0, 2**16))
        variance = noise**2 if noise else ceiling / 1.5 if np.isfinite(ceiling) else 0.0
        if (miss := excess(measured, estimated, variance)) > HELD_OUT:
            text = f"The held-out sensor {name} is missed by {miss:.0%} beyond its noise."
            cause = described(name, match(time, measured, time, estimated), measured.std())
            yield Finding("doubtful", f"{text} It seems that {cause.text}" if cause else text)


def _parameters(estimate: Estimate, summary: Summary, widening: np.ndarray) -> Iterator[Finding]:
    model, prior = estimate.problem.model, estimate.problem.prior
    stiffness = model.structure.is_stiffness()[model.estimated]
    moved = {}
    for i, (name, p) in enumerate(summary.parameters.items()):
        grave = "doubtful" if stiffness[i] else "good"
        bound = min(prior.lower[i], prior.upper[i], key=lambda limit: abs(limit - p.value))
        chosen = prior.upper[i] < np.inf or prior.lower[i] > 1e-5 * prior.sd[i]
        if stiffness[i] and p.value <= 0:
            yield Finding(
                "failed",
                f'{name} ended at {p.value:.4g}, which no stiffness can be. Try filter = "cgukf".',
            )
        elif not prior.lower[i] <= p.value <= prior.upper[i]:
            yield Finding(
                "doubtful" if chosen else grave,
                f'{name} ended at {p.value:.4g}, beyond its bound of {bound if chosen else 0:.4g}. Only filter = "cgukf" keeps to bounds.',
            )
        elif p.bound_steps and abs(p.value - bound) < max(p.sd, 1e-3 * abs(bound)):
            yield Finding(
                "doubtful" if chosen else grave,
                f"{name} ended on its bound of {bound if chosen else 0:.4g}, which was active at {p.bound_steps} steps. Its value and spread are not the data's own.",
            )
        elif stiffness[i] and not 1 / FAR < p.value / p.start < FAR:
            yield Finding(
                "doubtful",
                f"{name} ended at {p.value / p.start:.3g} times its start. Check the start, the masses and the units.",
            )
        if not p.identified:
            partners = (
                f" It trades off against {', '.join(p.trades_with)}." if p.trades_with else ""
            )
            yield Finding(
                grave, f"{name} is not identified: the data did not pin it down.{partners}"
            )
        if stiffness[i] and widening[i] > 4 and p.sd > 1e-3 * abs(p.value):
            moved[name] = f"{widening[i]:.0f} times"
    if moved:
        yield Finding(
            "doubtful",
            f"Estimates wandered more than their spread allows, so it was widened: {_listed(moved)}. If the structure changed within the record, set estimation.drift.",
        )
    if unstable := [str(k) for k, ratio in enumerate(summary.damping_ratios[:3], 1) if ratio < 0]:
        names = ", ".join(
            n for n, stiff in zip(model.parameters, stiffness, strict=True) if not stiff
        )
        yield Finding(
            "doubtful", f"With {names} as estimated, mode {unstable[0]} has negative damping."
        )


def _spikes(summary: Summary) -> Iterator[Finding]:
    for name, s in summary.sensors.items():
        if s.rejected:
            many = s.rejected > SPIKY * s.samples
            count = f"{s.rejected} spikes were" if s.rejected > 1 else "1 spike was"
            yield Finding("doubtful" if many else "good", f"{count} rejected from {name}.")
