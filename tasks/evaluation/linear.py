"""What the estimate of a linear structure says, and the checks on it."""

from typing import Any

import numpy as np

from polyrate.estimators.calibration.residuals import output_errors
from polyrate.estimators.diagnostics import model_checks
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.schemas.study import Study
from polyrate.tasks.estimation.linear import Estimate
from polyrate.tasks.evaluation import element_checks, parameter_checks, parameters, sensor_checks
from polyrate.tasks.evaluation.channels import Channels
from polyrate.tasks.evaluation.yield_check import signs_of_yield


def assess(study: Study, estimate: Estimate) -> tuple[list[Finding], list[Finding], dict[str, Any]]:
    """The causes that explain whatever else is wrong, the other findings, and summary fields."""
    problem, calibration = estimate.problem, estimate.calibration
    model, setup = problem.model, calibration.fit.setup
    errors = model_checks.study_errors(calibration)
    channels = Channels(
        study,
        estimate.record,
        estimate.readings,
        problem.noise,
        errors,
        fitted=np.r_[setup.used, setup.measured],
        gained=[own.gain != 1 for own in calibration.channels.corrections],
        retimed=[own.delay != 0 for own in calibration.channels.corrections],
        output_errors=output_errors(calibration.fit),
        period=problem.period,
    )
    values, events = parameters.parameter_results(study, estimate), parameters.events(estimate)
    sensors, place = channels.sensors(), parameter_checks.suggested_sensor(estimate, values)
    causes, yielded = model_checks.causes(calibration), signs_of_yield(study, estimate)
    rough = channels.output_errors.max() > model_checks.NOTABLE or not setup.measured.all()
    elements = element_checks.vouched_for(estimate.elements, model.structure, rough, bool(yielded))
    found = [
        *model_checks.fit_findings(calibration),
        *model_checks.fixed_stiffness(calibration),
        *parameter_checks.findings(estimate, values, events, place),
        *sensor_checks.findings(estimate, sensors),
        *sensor_checks.traffic(study, estimate),
        *errors.findings(setup.interval),
        *element_checks.findings(elements, model.structure),
        *estimate.findings,
    ]
    if yielded:
        # The other findings would blame a sensor, a mass or a start. But it flips no sign.
        own = calibration.channels
        rewired = own.swapped or any(own.corrections[i].gain < 0 for i in own.faulty)
        causes, found, events = [*(causes if rewired else []), yielded], [], []
    modal_density = np.trace(problem.noise.density @ model.core.mass) / len(model.core.dofs)
    fields = {
        "passes": problem.work / len(problem.series.time),
        "parameters": values | parameters.of_idle_laws(study),
        "alternatives": parameters.alternatives(estimate),
        "suggested_sensor": place,
        "events": events,
        "elements": elements,
        "mass_factors": errors.mass_factors(bool(study.built_in.mass_uncertainty)),
        "sensors": sensors,
        "inputs": channels.inputs(),
        "process_noise": np.sqrt(modal_density / model.structure.heaviest),
    }
    return causes, found, fields
