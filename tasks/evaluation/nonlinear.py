"""What the estimate of a nonlinear model says, and the checks on it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from polyrate.estimators.diagnostics import faults
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.diagnostics.model_checks import NOTABLE, ROUGH, output_error_findings
from polyrate.estimators.diagnostics.study_errors import StudyErrors
from polyrate.estimators.nonlinear.residuals import predicted
from polyrate.estimators.signals.health import only_noise
from polyrate.schemas.study import Study
from polyrate.schemas.summary import ParameterResult
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.user_model import UserModel
from polyrate.tasks.estimation.nonlinear import NonlinearEstimate
from polyrate.tasks.evaluation import element_checks, parameter_checks, parameters, sensor_checks
from polyrate.tasks.evaluation.channels import Channels
from polyrate.tasks.user_model import how_it_runs


def assess(
    study: Study, estimate: NonlinearEstimate
) -> tuple[list[Finding], list[Finding], dict[str, Any]]:
    """The causes that explain whatever else is wrong, the other findings, and summary fields."""
    calibration, setup, record = estimate.calibration, estimate.setup, estimate.record
    fit, model, names = calibration.fit, setup.model, setup.model.sensors + setup.model.loads
    labels = {"gain": names, "delay": model.sensors}
    if isinstance(model, HystereticModel):
        labels = {"mass": model.linear.mass_parts.names} | labels
    errors = StudyErrors(fit.unknowns, fit.x, fit.free, fit.covariance, fit.scales, labels)
    mended = [estimate.faults.get(i) for i in range(len(names))]
    channels = Channels(
        study,
        record,
        estimate.readings,
        fit.filter.noise,
        errors,
        fitted=np.r_[setup.used, setup.series.measured],
        gained=[bool(own and own.gain != 1) for own in mended],
        retimed=[bool(own and own.delay) for own in mended],
        output_errors=calibration.output_errors,
        period=setup.period,
    )
    values, sensors = _parameters(study, estimate), channels.sensors()
    found = [
        *_of_the_fit(study, estimate, values),
        *errors.findings(model.interval),
        *estimate.findings,
    ]
    for i, (name, result) in enumerate(sensors.items()):
        found += sensor_checks.spikes(name, result)
        noise = fit.filter.noise.sensors[i] / setup.variances[i]
        if setup.used[i] and noise > 0.9 and only_noise(setup.series.sensors[i].values):
            found.append(faults.silent(name))
        if result.holdout:
            readings, prediction = estimate.readings[name], partial(predicted, fit)
            found += sensor_checks.held_out(name, readings, result, model.interval, prediction, i)
    causes = []
    for i, own in estimate.faults.items():
        gain = np.sign(own.gain) if abs(own.gain) == 1 else record.gains[i]
        cause = faults.fault(
            "Against the model,", names[i], gain, record.delays[i] * bool(own.delay)
        )
        causes.append(cause._replace(text=f"{cause.text} The results have this undone."))
    fields = {
        "passes": estimate.work / len(estimate.time),
        "parameters": values,
        "alternatives": [
            dict(zip(model.parameters, fit.unknowns.values(rival.x).tolist(), strict=True))
            for rival in calibration.rivals
        ],
        "events": element_checks.events(estimate.elements),
        "elements": estimate.elements,
        "mass_factors": errors.mass_factors(bool(setup.mass_uncertainty)),
        "sensors": sensors,
        "inputs": channels.inputs(),
    }
    if isinstance(model, HystereticModel):
        core, density = model.linear.core, fit.filter.noise.density
        fields["process_noise"] = np.sqrt(
            np.trace(density @ core.mass) / core.size / model.structure.heaviest
        )
    return causes, found, fields


def _parameters(study: Study, estimate: NonlinearEstimate) -> dict[str, ParameterResult]:
    calibration, model, before = estimate.calibration, estimate.setup.model, estimate.setup.prior
    near, wide = (np.sqrt(np.diag(calibration.covariance(rivals=r))) for r in (False, True))
    start = before.sd / calibration.fit.unknowns.slopes(calibration.fit.unknowns.mean)
    identified = (wide < parameters.LEARNT * start) & (wide < 2 * near)
    rest = estimate.values, estimate.covariance, identified, estimate.bound_steps
    found = parameters.results(study, model.parameters, before, *rest, estimate.random_sd)
    if isinstance(model, HystereticModel):
        # The curvature cannot see that an elastic element's yield could as well lie elsewhere.
        moved = [e.ductility is not None for e in estimate.elements.values()]
        used = [model.names[i] for i in model.law.owners[1:, moved].flat]
        found |= {n: p for n, p in parameters.of_idle_laws(study).items() if n not in used}
    return found


def _of_the_fit(
    study: Study, estimate: NonlinearEstimate, values: dict[str, ParameterResult]
) -> Iterator[Finding]:
    calibration, setup = estimate.calibration, estimate.setup
    fit, model = calibration.fit, setup.model
    errors = {model.sensors[i]: calibration.output_errors[i] for i in np.flatnonzero(setup.used)}
    if isinstance(model, HystereticModel):
        stiffness = vital = model.structure.is_stiffness()[model.estimated]
        advice, allowed = "Check the units of its stiffness and masses first.", ROUGH
        yield from parameter_checks.impossible_motion(estimate.peaks, model.dofs)
        yield from element_checks.findings(estimate.elements, model.structure)
        if not any(study.sensors[name].is_static for name in errors):
            text = (
                "No sensor reads a lasting deformation, so the residual deformations rest on the "
                "law alone, and may be off by more than their bands. Add a gauge or a camera."
            )
            yield Finding("doubtful", text)
    else:
        stiffness, vital = np.zeros(len(values), bool), np.ones(len(values), bool)
        advice = "Check its equations, its starting values and the channels' units first."
        allowed = NOTABLE  # nothing is known of how its errors may bias its parameters
    yield from output_error_findings(errors, advice, allowed)
    if setup.unknown_inputs and values:
        text = (
            "An input that nobody measured is taken to have a simple spectrum. If its own has "
            "peaks, they bias the parameters beyond their intervals. Measure it if you can."
        )
        yield Finding("doubtful", text)
    own = fit.unknowns["parameters"]
    if np.any((abs(fit.remaining) > np.sqrt(np.diag(fit.covariance)))[own] & vital):
        yield Finding("doubtful", "The calibration did not converge. Check the starting values.")
    rivals = len(calibration.rivals)
    yield from parameter_checks.of_values(
        values, setup.prior, setup.bounded, stiffness, vital, rivals
    )
    if isinstance(model, UserModel) and (text := how_it_runs(model)):
        yield Finding("good", text)
