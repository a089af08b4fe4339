"""The run as its own critic. docs/results.md lists the checks."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.diagnosis import diagnose
from polyrate.estimators.faults import fault_of
from polyrate.estimators.findings import Finding, verdict
from polyrate.estimators.guess import noise_ceilings
from polyrate.estimators.replay import INPUT_NOISE, replay
from polyrate.estimators.series import Samples
from polyrate.estimators.statistics import excess, match, rms
from polyrate.schemas.summary import Summary
from polyrate.tasks.estimate import Estimate
from polyrate.tasks.screen import Use

MISFIT = 0.1  # of a sensor's RMS, beyond its noise
GROSS = 0.8
HELD_OUT = 0.15
PREDICTABLE = 0.1
NIS = 2.0
SPIKY = 0.02  # share of a sensor's samples
FAR = 5.0  # factor between a stiffness and its start


def judge(
    estimate: Estimate, summary: Summary, widening: np.ndarray
) -> tuple[list[Finding], list[Finding]]:
    """The cause of a poor fit if one is found, and all other findings."""
    problem = estimate.problem
    setting, steps, *_ = estimate.plan.tuned
    if not problem.prior.drift.any():
        theta = estimate.theta.clip(problem.prior.lower, problem.prior.upper)
        setting = setting._replace(theta=theta)
    misfit = replay(problem, setting, steps).misfits
    noisy_inputs = list(_inputs(estimate, summary))
    fit = [*_fit(summary, misfit), *noisy_inputs]
    others = [
        *_held_out(estimate, summary),
        *_parameters(estimate, summary, widening),
        *_guessed_loads(estimate, summary),
        *_spikes(summary),
    ]
    nis = np.array([sensor.nis or 0.0 for sensor in summary.sensors.values()])
    correlation = np.array([sensor.correlation or 0.0 for sensor in summary.sensors.values()])
    causes = []
    silent = [name for name, readings in estimate.readings.items() if readings.only_noise()]
    gross = misfit.max() > GROSS or nis.max() > 5 * NIS or verdict(others) == "failed"
    if silent and (fit or len(silent) == np.count_nonzero(nis)):
        text = "holds nothing but noise: nothing moved, or it is disconnected or the wrong column."
        causes = [Finding("doubtful", f"{name} {text}") for name in silent]
    elif fit and (gross or noisy_inputs or misfit.max() > 1.5 * MISFIT or nis.max() > 2 * NIS):
        causes = diagnose(problem, nis * (1 + correlation) + misfit, thorough=gross)
    return causes, [*fit, *others]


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


def _inputs(estimate: Estimate, summary: Summary) -> Iterator[Finding]:
    for (name, result), load in zip(
        summary.inputs.items(), estimate.problem.series.loads, strict=True
    ):
        size = rms(np.nan_to_num(Samples(*load[:2]).within(estimate.plan.tuned.steps).values))
        if (
            load.measured
            and result.noise_source == "estimated"
            and result.noise > 2 * INPUT_NOISE * size > 0
        ):
            text = f"The fit needs a noise on the input {name} of {result.noise / size:.0%} of its RMS."
            yield Finding(
                "doubtful", f"{text} If the sensor is really that noisy, give its `noise`."
            )


def _held_out(estimate: Estimate, summary: Summary) -> Iterator[Finding]:
    for name, r in estimate.readings.items():
        held = r.use == Use.held_out
        time, measured, estimated = r.time[held], r.measured[held], r.estimated[held]
        if len(time) < 8:
            continue
        noise = summary.sensors[name].noise
        (ceiling,) = noise_ceilings([Samples(np.arange(len(time)), measured)], slice(0, 2**16))
        noise = (
            noise or np.sqrt(ceiling / 1.5 if np.isfinite(ceiling) else 0) or 1e-6 * rms(measured)
        )
        if not noise:
            continue
        signal = max(measured.var() / noise**2 - 1, 1)
        if (miss := np.sqrt(excess((measured - estimated) / noise) / signal)) > HELD_OUT:
            text = f"The held-out sensor {name} is missed by {miss:.0%} beyond its noise."
            cause = fault_of(name, match(time, measured, time, estimated), measured.std())
            yield Finding(
                "doubtful", f"{text} {cause.finding('It seems that').text}" if cause else text
            )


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
        coarse = model.structure.mesh_error > 0
        advice = (
            "Try more elements. " * coarse
            + "If the structure changed within the record, set estimation.drift."
        )
        yield Finding(
            "doubtful",
            f"Estimates wandered more than their spread allows, so it was widened: {_listed(moved)}. {advice}",
        )
    if unstable := [str(k) for k, ratio in enumerate(summary.damping_ratios[:3], 1) if ratio < 0]:
        names = ", ".join(
            n for n, stiff in zip(model.parameters, stiffness, strict=True) if not stiff
        )
        yield Finding(
            "doubtful", f"With {names} as estimated, mode {unstable[0]} has negative damping."
        )


def _guessed_loads(estimate: Estimate, summary: Summary) -> Iterator[Finding]:
    unknown = [name for name, load in summary.inputs.items() if not load.measured]
    heard = sum(sensor.nis is not None for sensor in summary.sensors.values())
    if estimate.setting.noise.memory and len(unknown) > heard:
        yield Finding(
            "doubtful",
            f"The unknown loads {', '.join(unknown)} are not white, and outnumber the sensors. The "
            "stiffness then rests on a guess at their spectrum, and may be off by more than its "
            "spread. Add sensors, or estimate fewer parameters.",
        )


def _spikes(summary: Summary) -> Iterator[Finding]:
    for name, s in summary.sensors.items():
        if s.rejected:
            many = s.rejected > SPIKY * s.samples
            count = f"{s.rejected} spikes were" if s.rejected > 1 else "1 spike was"
            yield Finding("doubtful" if many else "good", f"{count} rejected from {name}.")
