"""The parameters and modes of a summary, with their standard deviations."""

import numpy as np

from polyrate.estimators.calibration import modal
from polyrate.estimators.diagnostics import uncertainty
from polyrate.readers.reference import true_parameters
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Event, ParameterResult
from polyrate.tasks.estimation.estimate import Estimate

LEARNT = 0.4  # an identified parameter keeps at most this share of its starting sd


def final_parameters(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Values and their covariance: the calibration's, but the filter's last for one that drifts."""
    calibration, prior = estimate.calibration, estimate.problem.prior
    values, drifts = np.exp(calibration.log_parameters()), prior.drift > 0
    if estimate.problem.bounded:
        values = values.clip(prior.lower, prior.upper)
    values = np.where(drifts, estimate.theta, values)
    covariance = calibration.parameter_covariance() * np.outer(values, values)
    return values, covariance + estimate.covariance * np.outer(drifts, drifts)


def parameter_results(study: Study, estimate: Estimate) -> dict[str, ParameterResult]:
    calibration, prior = estimate.calibration, estimate.problem.prior
    names, truth, found = estimate.problem.model.parameters, true_parameters(study), {}
    values, covariance = final_parameters(estimate)
    near, wide = (
        np.sqrt(np.diag(calibration.parameter_covariance(rivals=r))) for r in (False, True)
    )
    before = prior.sd / np.where(prior.start > 0, prior.start, prior.sd)
    # A rival that lies beyond the interval leaves the parameter open, however narrow that is.
    identified = (wide < LEARNT * before) & (wide < 2 * near)
    # A silent sensor stays in the fit only if all are: nothing moved.
    identified &= not calibration.fit.setup.used[list(calibration.channels.silent)].any()
    for i, name in enumerate(names):
        true = truth.get(name)
        found[name] = ParameterResult(
            value=values[i],
            sd=np.sqrt(covariance[i, i]),
            identified=identified[i],
            start=prior.start[i],
            trades_with=[names[j] for j in uncertainty.trade_offs(covariance, i)],
            bound_steps=estimate.bound_steps[i],
            true=true,
            error_percent=100 * (values[i] / true - 1) if true else None,
        )
    return found


def modes(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Natural frequencies in Hz, their standard deviations, and damping ratios."""
    fit, (values, covariance) = estimate.calibration.fit, final_parameters(estimate)
    hertz, sd, ratios = uncertainty.modal(fit.setup.model, values, covariance)
    # The modes that were fitted carry their own errors, and those of the masses.
    x = fit.x.copy()
    x[fit.unknowns["parameters"]] += (
        np.log(values.clip(1e-300)) - estimate.calibration.log_parameters()
    )
    found, count = (
        modal.modes(fit.setup, fit.unknowns, x[None], len(fit.setup.changes)),
        len(fit.setup.omega),
    )
    count = min(count, fit.setup.model.true_modes)
    hertz[:count], ratios[:count] = found.omega[0, :count] / (2 * np.pi), found.ratios[0, :count]
    if not estimate.problem.prior.drift.any():
        sd[:count] = hertz[:count] * fit.frequency_sd()[:count]
    order = np.argsort(hertz, kind="stable")
    return hertz[order], sd[order], ratios[order]


def alternatives(estimate: Estimate) -> list[dict[str, float]]:
    calibration, names = estimate.calibration, estimate.problem.model.parameters
    return [
        dict(zip(names, np.exp(calibration.log_parameters(rival)).tolist(), strict=True))
        for rival in calibration.rivals
    ]


def events(estimate: Estimate) -> list[Event]:
    names = estimate.problem.model.parameters
    return [
        Event(kind="stiffness_change", parameter=names[i], time=time, percent=100 * np.expm1(size))
        for time, i, size in estimate.calibration.steps
    ]
