"""The evaluation step: errors, residuals, frequencies and the verdict, as the run's summary."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from polyrate.estimators.calibration.residuals import output_errors
from polyrate.estimators.diagnostics import model_checks
from polyrate.estimators.diagnostics.findings import Finding, ranked, verdict
from polyrate.estimators.signals.statistics import percent_error, predictable, rms
from polyrate.readers.reference import true_states
from polyrate.schemas.errors import InputError
from polyrate.schemas.results import BASELINE
from polyrate.schemas.study import Study
from polyrate.schemas.summary import InputResult, SensorResult, Summary
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.baselines import run_baselines
from polyrate.tasks.estimation.estimate import Estimate
from polyrate.tasks.estimation.setup import given_noise
from polyrate.tasks.estimation.tables import ParquetStream
from polyrate.tasks.evaluation import parameter_checks, parameters, scoring, sensor_checks
from polyrate.tasks.model import load_inputs


@threadpool_limits.wrap(1, "blas")
def evaluate(study: Study, timeline: Timeline, estimate: Estimate, out: Path) -> Summary:
    problem, calibration = estimate.problem, estimate.calibration
    model, steps = problem.model, len(problem.series.time)
    values, events = parameters.parameter_results(study, estimate), parameters.events(estimate)
    sensors = {name: _sensor(study, estimate, i) for i, name in enumerate(model.sensors)}
    place = parameter_checks.suggested_sensor(estimate, values)
    remarks, baselines = [Finding("good", text) for text in timeline.record.warnings], {}
    try:
        baselines = _baselines(study, timeline, out)
    except InputError as error:
        remarks.append(Finding("good", f"The baselines were not run. {error}"))

    found = [
        *estimate.record.timeline.findings,
        *model_checks.fit_findings(calibration),
        *model_checks.fixed_stiffness(calibration),
        *parameter_checks.findings(estimate, values, events, place),
        *sensor_checks.findings(estimate, sensors),
        *sensor_checks.traffic(study, estimate),
        *model_checks.allowances(calibration),
        *estimate.findings,
    ]
    findings = model_checks.causes(calibration) + ranked(found + remarks)
    modal_density = np.trace(problem.noise.density @ model.core.mass) / len(model.core.dofs)
    return Summary(
        verdict=verdict(findings),
        warnings=[finding.text for finding in findings],
        steps=steps,
        seconds_per_step=estimate.seconds / steps,
        passes=problem.work / steps,
        filter=study.estimation.filter,
        smoothed=study.estimation.smooth,
        parameters=values,
        alternatives=parameters.alternatives(estimate),
        suggested_sensor=place,
        events=events,
        frequencies_hz=estimate.modes.hertz.tolist(),
        frequencies_sd_hz=estimate.modes.sd.tolist(),
        damping_ratios=estimate.modes.ratios.tolist(),
        mass_factors=_masses(study, estimate),
        sensors=sensors,
        inputs=_inputs(study, estimate),
        outputs=estimate.outputs,
        process_noise=np.sqrt(modal_density / model.structure.heaviest),
        constrained_steps=estimate.constrained_steps,
        errors=scoring.stored_errors(study, out / "states.parquet"),
        baselines=baselines,
    )


def _masses(study: Study, estimate: Estimate) -> dict[str, float]:
    calibration = estimate.calibration
    wanted = study.structure.mass_uncertainty or model_checks.is_called_for(calibration, "scale")
    if not (wanted and calibration.fit["mass"].any()):
        return {}
    factors = np.exp(calibration.fit["mass"]).tolist()
    return dict(zip(estimate.problem.model.mass_parts.names, factors, strict=True))


def _calibrated(study: Study, estimate: Estimate, name: str, i: int) -> dict:
    """A channel's gain and clock, where they were estimated."""
    spec, record = {**study.sensors, **study.inputs}[name], estimate.record
    calibration, found = estimate.calibration, {}
    fitted, own = bool(calibration.fit.setup.channels[i]), calibration.channels.corrections[i]
    if spec.gain or own.gain != 1 or (fitted and model_checks.is_called_for(calibration, "scale")):
        found["gain"] = record.gains[i]
    if spec.delay == "estimate":
        found |= {"delay": record.delays[i], "slip": record.slips[i]}
    elif own.delay or (record.delays[i] and model_checks.is_called_for(calibration, "delay")):
        found["delay"] = spec.delay + record.delays[i]
    return found


def _noise(study: Study, estimate: Estimate, name: str, i: int, used: float) -> dict:
    """The noise that was given, or else the filter's, in the channel's own scale."""
    noise, source = given_noise(study, estimate.record.timeline, name)
    noise = np.sqrt(used) * abs(estimate.record.gains[i]) if np.isnan(noise) else noise
    return {} if np.isnan(noise) else {"noise": noise, "noise_source": source}


def _inputs(study: Study, estimate: Estimate) -> dict[str, InputResult]:
    problem = estimate.problem
    loads = load_inputs(study).items()
    return {
        load: InputResult(
            measured=study.inputs[name].measured,
            **_noise(study, estimate, name, len(study.sensors) + j, problem.noise.loads[j]),
            **_calibrated(study, estimate, name, len(study.sensors) + j),
        )
        for j, (load, name) in enumerate(loads)
    }


def _sensor(study: Study, estimate: Estimate, i: int) -> SensorResult:
    name, timeline = estimate.problem.model.sensors[i], estimate.record.timeline
    r, holdout = estimate.readings[name], study.sensors[name].holdout
    scored = r.use == (Use.held_out if holdout else Use.used)
    innovations = r.innovations[r.use == Use.used].astype(float)
    used, size = (
        len(innovations) > 0 and estimate.calibration.fit.setup.used[i],
        rms(r.measured[scored]),
    )
    # Between steps that are far apart, a straight line says nothing about the estimate.
    fine = max(timeline.rates.values()) * estimate.problem.period > 20
    left_out = (r.use == Use.left_out) & np.isfinite(r.estimated) & fine
    gated = int(np.sum(r.use != timeline.channels[name].use))
    return SensorResult(
        samples=int(np.sum(r.use < Use.left_out)),
        rms_percent=percent_error(r.estimated[scored], r.measured[scored]),
        band_percent=100 * rms(r.sd[scored]) / size if size else None,
        output_error_percent=100 * output_errors(estimate.calibration.fit)[i] if used else None,
        nis=np.mean(innovations**2) if used else None,
        correlation=predictable(innovations) if used else None,
        rejected=timeline.channels[name].spikes + gated,
        holdout=holdout,
        left_out_percent=percent_error(r.estimated[left_out], r.measured[left_out]),
        **_noise(study, estimate, name, i, estimate.problem.noise.sensors[i] if used else np.nan),
        **_calibrated(study, estimate, name, i),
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
