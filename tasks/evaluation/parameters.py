"""The parameters of a summary, with their standard deviations, alternatives and events."""

import numpy as np

from polyrate.estimators.diagnostics import uncertainty
from polyrate.readers.reference import true_parameters
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Event, ParameterResult
from polyrate.tasks.estimation.estimate import Estimate

LEARNT = 0.4  # an identified parameter keeps at most this share of its starting sd


def parameter_results(study: Study, estimate: Estimate) -> dict[str, ParameterResult]:
    calibration, prior = estimate.calibration, estimate.problem.prior
    names, truth, found = estimate.problem.model.parameters, true_parameters(study), {}
    values, covariance = estimate.final_parameters()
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
