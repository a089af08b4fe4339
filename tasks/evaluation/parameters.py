"""The parameters of a summary, with their standard deviations, alternatives and events."""

import numpy as np

from polyrate.estimators.calibration.setup import Prior
from polyrate.estimators.diagnostics import uncertainty
from polyrate.readers.reference import true_parameters
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Event, ParameterResult
from polyrate.tasks.estimation.linear import Estimate
from polyrate.tasks.model import parameter_table
from polyrate.tasks.priors import prior

LEARNT = 0.4  # an identified parameter keeps at most this share of its starting sd


def parameter_results(study: Study, estimate: Estimate) -> dict[str, ParameterResult]:
    calibration, own = estimate.calibration, estimate.problem.prior
    values, covariance = estimate.final_parameters()
    near, wide = (
        np.sqrt(np.diag(calibration.parameter_covariance(rivals=r))) for r in (False, True)
    )
    before = own.sd / np.where(own.start > 0, own.start, own.sd)
    # A rival that lies beyond the interval leaves the parameter open, however narrow that is.
    identified = (wide < LEARNT * before) & (wide < 2 * near)
    # A silent sensor stays in the fit only if all are: nothing moved.
    identified &= not calibration.fit.setup.used[list(calibration.channels.silent)].any()
    identified &= ~_damps_only_unheard_modes(estimate)
    names, steps = estimate.problem.model.parameters, estimate.bound_steps
    random = estimate.random_sd(values)
    return results(study, names, own, values, covariance, identified, steps, random)


def _damps_only_unheard_modes(estimate: Estimate) -> np.ndarray:
    """Such a modal damping ratio would stand in for the logger's anti-aliasing filter."""
    model = estimate.problem.model
    modal, heard = model.structure.modal, np.sum(estimate.modes.hertz < 0.5 / model.interval)
    unheard = np.setdiff1d(modal.owners, modal.owners[:heard]) if modal else np.zeros(0)
    return np.isin(model.estimated, unheard)


def results(
    study: Study,
    names: list[str],
    before: Prior,
    values: np.ndarray,
    covariance: np.ndarray,
    identified: np.ndarray,
    bound_steps: np.ndarray,
    random_sd: np.ndarray | None = None,
) -> dict[str, ParameterResult]:
    truth, found = true_parameters(study), {}
    for i, name in enumerate(names):
        true = truth.get(name)
        found[name] = ParameterResult(
            value=values[i],
            sd=np.sqrt(covariance[i, i]),
            random_sd=None if random_sd is None else random_sd[i],
            identified=identified[i],
            start=before.start[i],
            trades_with=[names[j] for j in uncertainty.trade_offs(covariance, i)],
            bound_steps=bound_steps[i],
            true=true,
            error_percent=100 * (values[i] / true - 1) if true else None,
        )
    return found


def of_idle_laws(study: Study) -> dict[str, ParameterResult]:
    """Where nothing yielded, a law's parameters are as the study has them."""
    if not study.built_in.hysteresis:
        return {}
    table, elastic = parameter_table(study), parameter_table(study, elastic=True).estimated
    names = [name for name in table.estimated if name not in elastic]
    own, none = prior(study, table._replace(estimated=names)), np.zeros(len(names), int)
    return results(study, names, own, own.start, np.diag(own.sd**2), none > 0, none)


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
