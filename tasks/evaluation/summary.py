"""The evaluation step: errors, residuals, frequencies and the verdict, as the run's summary."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from polyrate.estimators.diagnostics import uncertainty
from polyrate.estimators.diagnostics.findings import Finding, ranked, verdict
from polyrate.estimators.signals.statistics import percent_error, predictable
from polyrate.readers.reference import true_parameters, true_states
from polyrate.schemas.errors import InputError
from polyrate.schemas.results import BASELINE
from polyrate.schemas.study import Study
from polyrate.schemas.summary import InputResult, ParameterResult, SensorResult, Summary
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.baselines import run_baselines
from polyrate.tasks.estimation.estimate import Estimate
from polyrate.tasks.estimation.problem import given_noise, load_inputs
from polyrate.tasks.estimation.tables import ParquetStream
from polyrate.tasks.evaluation import scoring
from polyrate.tasks.evaluation.verdict import judge
from polyrate.tasks.evaluation.verdict_parameters import Figures

LEARNT = 0.4  # an identified parameter keeps at most this share of its starting spread


def evaluate(study: Study, timeline: Timeline, estimate: Estimate, out: Path) -> Summary:
    problem, noise, steps = estimate.problem, estimate.setting.noise, len(timeline.time)
    model = problem.model
    path = np.concatenate(estimate.path, axis=1)
    widening = np.array(
        [
            1.0 if drift else uncertainty.widening(*path[:, :, i])
            for i, drift in enumerate(problem.prior.drift)
        ]
    )
    covariance = estimate.covariance * np.outer(widening, widening)
    covariance += uncertainty.mesh_covariance(model, estimate.theta, estimate.motion)
    covariance += np.diag(estimate.plan.tuned.doubt**2)
    frequencies, frequencies_sd, ratios = uncertainty.modal(model, estimate.theta, covariance)
    inputs = {
        load: InputResult(
            measured=study.inputs[name].measured,
            noise=np.sqrt(variance),
            noise_source=given_noise(study, timeline, name)[1],
        )
        for (load, name), variance in zip(
            load_inputs(study, model.structure).items(), noise.loads, strict=True
        )
    }
    sensors = {name: _sensor(study, timeline, estimate, name) for name in model.sensors}
    figures = Figures(_parameters(study, estimate, covariance), sensors, inputs, ratios.tolist())
    remarks, baselines = [Finding("good", text) for text in timeline.record.warnings], {}
    try:
        baselines = _baselines(study, timeline, out)
    except InputError as error:
        remarks.append(Finding("good", f"The baselines were not run. {error}"))
    with threadpool_limits(1, "blas"):
        causes, found = judge(estimate, figures, widening)
    findings = causes + ranked([*timeline.findings, *found, *estimate.findings, *remarks])
    return Summary(
        verdict=verdict(findings),
        warnings=[finding.text for finding in findings],
        steps=steps,
        seconds_per_step=estimate.seconds / steps,
        passes=sum(problem.work) / steps,
        filter=study.estimation.filter,
        smoothed=study.estimation.smooth,
        frequencies_hz=frequencies.tolist(),
        frequencies_sd_hz=frequencies_sd.tolist(),
        process_noise=np.sqrt(noise.process.mean()),
        constrained_steps=estimate.constrained_steps,
        errors=scoring.stored_errors(study, out / "states.parquet"),
        baselines=baselines,
        **figures._asdict(),
    )


def _parameters(
    study: Study, estimate: Estimate, covariance: np.ndarray
) -> dict[str, ParameterResult]:
    names, prior = estimate.problem.model.parameters, estimate.problem.prior
    truth, found = true_parameters(study), {}
    # With no motion, a filter learns its parameters from noise.
    moved = not all(estimate.problem.silent.values())
    for i, name in enumerate(names):
        value, sd, true = estimate.theta[i], np.sqrt(covariance[i, i]), truth.get(name)
        # A drifting parameter loses what it learnt whenever the structure is still.
        least = (
            np.sqrt(min(block[1, :, i].min() for block in estimate.path)) if prior.drift[i] else sd
        )
        identified = least < LEARNT * prior.sd[i] and moved
        found[name] = ParameterResult(
            value=value,
            sd=sd,
            identified=identified,
            start=prior.start[i],
            trades_with=[names[j] for j in uncertainty.trade_offs(estimate.covariance, i)],
            bound_steps=estimate.bound_steps[i],
            true=true,
            error_percent=100 * (value / true - 1) if true else None,
        )
    return found


def _sensor(study: Study, timeline: Timeline, estimate: Estimate, name: str) -> SensorResult:
    r, holdout = estimate.readings[name], study.sensors[name].holdout
    scored = r.use == (Use.held_out if holdout else Use.used)
    innovations = r.innovations[r.use == Use.used].astype(float)
    noise, source = given_noise(study, timeline, name)
    if len(innovations):
        noise = np.sqrt(estimate.setting.noise.sensors[estimate.problem.model.sensors.index(name)])
    # Between steps that are far apart, a straight line says nothing about the estimate.
    fine = max(timeline.rates.values()) * estimate.problem.period > 20
    left_out = (r.use == Use.left_out) & np.isfinite(r.estimated) & fine
    gated = int(np.sum(r.use != timeline.channels[name].use))
    return SensorResult(
        samples=int(np.sum(r.use != Use.left_out)),
        noise=None if np.isnan(noise) else noise,
        noise_source=None if np.isnan(noise) else source,
        rms_percent=percent_error(r.estimated[scored], r.measured[scored]),
        nis=np.mean(innovations**2) if len(innovations) else None,
        correlation=predictable(innovations) if len(innovations) else None,
        rejected=timeline.channels[name].spikes + gated,
        holdout=holdout,
        left_out_percent=percent_error(r.estimated[left_out], r.measured[left_out]),
    )


def _baselines(study: Study, timeline: Timeline, out: Path) -> dict[str, dict[str, float]]:
    """Their series go beside ours. Their errors need a reference, like ours."""
    scores = {}
    for method, series in run_baselines(study, timeline.record).items():
        with ParquetStream(out / f"{method}.parquet", BASELINE) as table:
            table.add({name: series[name].to_numpy() for name in series})
        truth = true_states(study, series.columns)
        scores[method] = {} if truth is None else scoring.errors([series], truth)
    return scores
