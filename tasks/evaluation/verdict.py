"""The run as its own critic. docs/results.md lists the checks."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.calibration.guess import noise_ceilings
from polyrate.estimators.calibration.simulation import INPUT_NOISE, simulate
from polyrate.estimators.diagnostics.diagnosis import diagnose
from polyrate.estimators.diagnostics.faults import fault_of
from polyrate.estimators.diagnostics.findings import Finding, listed, verdict
from polyrate.estimators.series import Samples
from polyrate.estimators.signals.statistics import excess, match, rms
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.estimation.estimate import Estimate
from polyrate.tasks.evaluation.verdict_parameters import Figures, parameter_findings

MISFIT = 0.1  # of a sensor's RMS, beyond its noise
GROSS = 0.8
USELESS = 0.9
HELD_OUT = 0.15
PREDICTABLE = 0.1
NIS = 2.0
SPIKY = 0.02  # share of a sensor's samples


def judge(
    estimate: Estimate, summary: Figures, widening: np.ndarray
) -> tuple[list[Finding], list[Finding]]:
    """The cause of a poor fit if one is found, and all other findings."""
    problem, tuned = estimate.problem, estimate.plan.tuned
    setting = tuned.setting
    if not problem.prior.drift.any():
        setting = setting._replace(theta=problem.prior.clip(estimate.theta))
    output_error = simulate(problem, setting, tuned.steps).output_errors
    noisy_inputs = list(_inputs(estimate, summary))
    fit = [*_fit(summary, output_error), *noisy_inputs]
    parameters = list(parameter_findings(problem, summary, widening))
    if verdict(parameters) != "good" and np.sum(output_error > USELESS) == len(problem.silent):
        text = "The model explains no sensor. Check the units of its stiffness and masses first."
        parameters.insert(0, Finding("failed", text))
    others = [
        *_held_out(estimate, summary, trusted=verdict(fit) == "good"),
        *parameters,
        *_guessed_loads(estimate, summary),
        *_spikes(summary),
    ]

    nis = np.array([sensor.nis or 0.0 for sensor in summary.sensors.values()])
    correlation = np.array([sensor.correlation or 0.0 for sensor in summary.sensors.values()])
    worst = max(output_error.max(), estimate.plan.output_error)
    gross = worst > GROSS or nis.max() > 5 * NIS or verdict(others) == "failed"
    notable = gross or noisy_inputs or output_error.max() > 1.5 * MISFIT or nis.max() > 2 * NIS
    causes = []
    if (verdict(fit) != "good" and notable) or all(problem.silent.values()):
        scores = np.array([nis * (1 + correlation), output_error]) + 1e-9
        symptoms = np.sum(scores / scores.max(axis=1, keepdims=True), axis=0)
        causes = diagnose(problem, symptoms, thorough=gross)
    return causes, [*fit, *others]


def _fit(summary: Figures, output_error: np.ndarray) -> Iterator[Finding]:
    sensors = summary.sensors
    if poor := {n: x for n, x in zip(sensors, output_error, strict=True) if x > MISFIT}:
        yield Finding(
            "doubtful",
            f"On its own, the identified model misses {listed(poor, '{:.0%}')} beyond the "
            "noise. The model may be too simple, or a mass, the start or a channel wrong.",
        )
    if large := {
        n: s.nis for n, s in sensors.items() if s.nis and s.nis > NIS + 8 / s.samples**0.5
    }:
        yield Finding(
            "doubtful",
            f"Innovations have more power than the noise allows at {listed(large, '{:.3g} times')}."
            " The noise is understated, or the model misses something.",
        )
    given = {n: s.nis for n, s in sensors.items() if s.nis and s.noise_source == "study"}
    if small := {name: nis for name, nis in given.items() if nis < 1 / NIS**2}:
        yield Finding(
            "good",
            f"Innovations have less power than `noise` implies at {listed(small, '{:.2g} times')}. "
            "Spreads are too wide: lower it, or leave it to the data.",
        )
    quiet = {n: s.nis for n, s in sensors.items() if s.nis and s.noise_source == "quiet"}
    if loud := {name: nis for name, nis in quiet.items() if nis < 1 / NIS**4}:
        yield Finding(
            "doubtful",
            "Innovations are far weaker than record.quiet implies at "
            f"{listed(loud, '{:.2g} times')}. That stretch may hold motion, which spoils the "
            "offsets and hides faults. Shorten it.",
        )
    # A pattern in innovations that are far smaller than the noise does no harm.
    shares = {n: s.correlation or 0.0 for n, s in sensors.items() if (s.nis or 0) > 1 / NIS**2}
    if patterned := {name: share for name, share in shares.items() if share > PREDICTABLE}:
        yield Finding(
            "doubtful",
            "Innovations are not white: their own past predicts part of them at "
            f"{listed(patterned, '{:.0%}')}. The model misses something, or the noise is filtered.",
        )


def _inputs(estimate: Estimate, summary: Figures) -> Iterator[Finding]:
    loads = estimate.problem.series.loads
    for (name, result), load in zip(summary.inputs.items(), loads, strict=True):
        size = rms(load.within(estimate.plan.tuned.steps).values)
        if result.noise_source == "estimated" and result.noise > 2 * INPUT_NOISE * size > 0:
            yield Finding(
                "doubtful",
                f"The fit needs a noise on the input {name} of {result.noise / size:.0%} of its "
                "RMS. If its sensor is really that noisy, give its `noise`.",
            )


def _held_out(estimate: Estimate, summary: Figures, trusted: bool) -> Iterator[Finding]:
    """Only a model that is `trusted`, because it fits the other sensors, may blame this one."""
    for name, r in estimate.readings.items():
        held = r.use == Use.held_out
        time, measured, estimated = r.time[held], r.measured[held], r.estimated[held]
        if len(time) < 8 or not measured.any():
            continue
        (ceiling,) = noise_ceilings([Samples(np.arange(len(time)), measured)], slice(0, 2**16))
        own = np.sqrt(ceiling / 1.5) if np.isfinite(ceiling) else 1e-6 * rms(measured)
        noise = summary.sensors[name].noise or own
        signal = max(measured.var() / noise**2 - 1, 1)
        if (miss := np.sqrt(excess((measured - estimated) / noise) / signal)) > HELD_OUT:
            text = f"The held-out sensor {name} is missed by {miss:.0%} beyond its noise."
            fault = fault_of(name, match(time, measured, time, estimated), measured.std())
            if trusted and fault:
                text += " " + fault.finding("It seems that").text
            yield Finding("doubtful", text)


def _guessed_loads(estimate: Estimate, summary: Figures) -> Iterator[Finding]:
    unknown = [name for name, load in summary.inputs.items() if not load.measured]
    if estimate.plan.coloured and estimate.problem.outnumbered:
        yield Finding(
            "doubtful",
            f"The unknown loads {', '.join(unknown)} are not white, and there are no more sensors "
            "than loads. The stiffness then rests on a guess at their spectrum, and may be off by "
            "more than its spread. Add sensors, or estimate fewer parameters.",
        )


def _spikes(summary: Figures) -> Iterator[Finding]:
    for name, s in summary.sensors.items():
        if s.rejected:
            many = s.rejected > SPIKY * s.samples
            count = f"{s.rejected} spikes were" if s.rejected > 1 else "1 spike was"
            yield Finding("doubtful" if many else "good", f"{count} rejected from {name}.")
