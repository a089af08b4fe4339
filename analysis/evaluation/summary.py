"""The evaluation step: what an estimate says, and the verdict that the checks add up to."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from polyrate.analysis.alignment import Aligned
from polyrate.analysis.estimation.estimate import Diverged, Estimate
from polyrate.analysis.evaluation import (
    calibration_checks,
    channels,
    element_checks,
    faults,
    fit_checks,
    parameter_checks,
    parameters,
    record_checks,
    sensor_checks,
)
from polyrate.analysis.evaluation.circumstances import circumstances
from polyrate.estimators.diagnostics.study_errors import mass_factors
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.estimators.motion.modes import ModalResults
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.findings import Finding, finding, ranked, verdict
from polyrate.schemas.summary import Summary
from polyrate.structures.hysteretic import HystereticModel

# Each takes the estimate and the summary's numbers, and yields findings.
CHECKS = (
    calibration_checks.against_the_calibration,
    fit_checks.output_errors,
    fit_checks.resonances,
    fit_checks.convergence,
    fit_checks.fixed_stiffness,
    parameter_checks.motion,
    parameter_checks.values,
    parameter_checks.changes,
    sensor_checks.each_sensor,
    sensor_checks.traffic,
    fit_checks.study_errors,
    element_checks.elements,
    fit_checks.limits_of_the_method,
    sensor_checks.biases,
    fit_checks.joint_filter,
)


@threadpool_limits.wrap(1, "blas")
def evaluate(estimate: Estimate) -> Summary:
    """The summary. Its findings have the causes first, and then the rest, worst first."""
    aligned, summary = estimate.aligned, _numbers(estimate)
    causes = faults.causes(estimate.fit)
    others = [item for check in CHECKS for item in check(estimate, summary)]
    if yielded := element_checks.probably_yielded(estimate):
        causes = element_checks.not_from_yielding(causes)
        causes += [*element_checks.beyond_yielding(estimate), yielded]
        others, summary.events = element_checks.not_from_yielding(others), []
    samples = record_checks.of_samples(aligned, estimate.motion.record.timeline)
    remarks = record_checks.of_reading(aligned.record)
    if reason := estimate.histories.no_baselines:
        remarks.append(finding("no_baselines", "good", f"The baselines were not run. {reason}"))
    return with_findings(summary, causes + ranked([*samples, *others, *remarks]))


def evaluate_failure(aligned: Aligned, error: EstimationError) -> Summary:
    """The summary of a run that has no estimate."""
    text = str(error)
    if isinstance(error, Diverged):
        own_model = aligned.study.structure.type == "python"
        units = "the starting values" if own_model else "stiffness and mass"
        likely = f"Likely causes are a channel's unit, sign or place, or the units of {units}."
        known = " ".join(cause.text for cause in faults.causes(error.fit)) if error.fit else ""
        text += f" {known or likely}"
    findings = [finding("diverged", "failed", text)]
    findings += record_checks.of_samples(aligned) + record_checks.of_reading(aligned.record)
    return with_findings(Summary(verdict="failed"), findings)


def with_findings(summary: Summary, findings: list[Finding]) -> Summary:
    texts = [item.text for item in findings]
    update = {"verdict": verdict(findings), "warnings": texts, "findings": findings}
    return summary.model_copy(update=update)


def modal_fields(modes: ModalResults | None) -> dict[str, Any]:
    if modes is None:
        return {}
    return {
        "frequencies_hz": modes.hertz.tolist(),
        "frequencies_sd_hz": modes.sd.tolist(),
        "damping_ratios": modes.ratios.tolist(),
    }


def _numbers(estimate: Estimate) -> Summary:
    study, fit, motion, histories = (
        estimate.study,
        estimate.fit,
        estimate.motion,
        estimate.histories,
    )
    steps, elements = len(motion.record.timeline.time), element_checks.vouched_for(estimate)
    values = parameters.parameter_results(estimate)
    return Summary(
        verdict="good",
        steps=steps,
        seconds_per_step=motion.joint.seconds / steps,
        passes=estimate.passes,
        filter=study.estimation.filter,
        smoothed=study.estimation.smooth,
        parameters=values,
        alternatives=parameters.alternatives(fit),
        search=fit.climbs,
        suggested_sensor=parameters.suggested_sensor(motion, values),
        calibration=estimate.calibration.digest if estimate.calibration else None,
        events=calibration_checks.events(estimate)
        + parameters.events(fit)
        + element_checks.events(elements),
        mass_factors=mass_factors(fit.posterior),
        sensors=channels.sensor_results(estimate),
        inputs=channels.input_results(estimate),
        outputs=histories.outputs,
        elements=elements,
        process_noise=_process_noise(estimate),
        constrained_steps=motion.joint.constrained_steps,
        errors=histories.errors,
        baselines=histories.baselines,
        **modal_fields(histories.modes),
        **circumstances(estimate.aligned),
    )


def _process_noise(estimate: Estimate) -> float:
    """The random walk that it gives the heaviest DOF's velocity, in m/s per root second."""
    motion, model = estimate.motion, estimate.fit.likelihood.setup.model
    if isinstance(motion, LinearMotion):
        linear = motion.passes.model
    elif isinstance(model, HystereticModel):
        linear = model.linear
    else:
        return 0.0
    per_mode = np.trace(motion.noise.density @ linear.core.mass) / linear.core.size
    return float(np.sqrt(per_mode / linear.structure.heaviest))
