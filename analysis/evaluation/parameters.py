"""The parameters of a summary, with their standard deviations, alternatives and events."""

import numpy as np

from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.model.build import parameter_table
from polyrate.analysis.model.priors import prior
from polyrate.estimators.diagnostics import uncertainty
from polyrate.estimators.inference.fit import Fit
from polyrate.estimators.likelihoods.setup import Prior
from polyrate.estimators.motion.base import Motion
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.readers.reference import true_parameters
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Event, ParameterResult
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.structure import is_rotation

LEARNT = 0.4  # an identified parameter keeps at most this share of its starting sd
STRETCHED = 2.0  # an interval that a secondary mode widens so much leaves its parameter open


def parameter_results(estimate: Estimate) -> dict[str, ParameterResult]:
    study, fit, motion = estimate.study, estimate.fit, estimate.motion
    setup, known = fit.likelihood.setup, identified(fit) & ~_damps_only_unseen_modes(estimate)
    values, covariance, random_sd = motion.final_parameters()
    table = results(study, setup.model.parameters, setup.prior, values, covariance, known)
    for result, sd, steps in zip(table.values(), random_sd, motion.joint.bound_steps, strict=True):
        result.random_sd, result.bound_steps = float(sd), int(steps)
    return table | _of_idle_laws(estimate)


def identified(fit: Fit) -> np.ndarray:
    """For each parameter, whether the data has settled it."""
    setup = fit.likelihood.setup
    start, sd = setup.prior.start, setup.prior.sd
    before = sd / fit.posterior.unknowns.slopes_at(np.where(start > 0, start, sd))
    near, wide = (np.sqrt(np.diag(fit.parameter_covariance(wide=w))) for w in (False, True))
    moved = set(np.flatnonzero(setup.used)) - set(fit.corrections.silent)
    return (wide < LEARNT * before) & (wide < STRETCHED * near) & bool(moved)


def results(
    study: Study,
    names: list[str],
    before: Prior,
    values: np.ndarray,
    covariance: np.ndarray,
    known: np.ndarray,
) -> dict[str, ParameterResult]:
    """From the parameters' values and covariance in SI. `known` flags those that are identified."""
    truth = true_parameters(study)
    return {
        name: ParameterResult(
            value=values[i],
            sd=np.sqrt(covariance[i, i]),
            identified=known[i],
            start=before.start[i],
            trades_with=[names[j] for j in uncertainty.trade_offs(covariance, i)],
            true=truth.get(name),
            error_percent=100 * (values[i] / truth[name] - 1) if truth.get(name) else None,
        )
        for i, name in enumerate(names)
    }


def _damps_only_unseen_modes(estimate: Estimate) -> np.ndarray:
    """A modal damping ratio beyond the Nyquist frequency stands in for the logger's filter."""
    model, modes = estimate.fit.likelihood.setup.model, estimate.histories.modes
    if not (isinstance(estimate.motion, LinearMotion) and modes):
        return np.zeros(len(model.estimated), bool)
    ratios, seen = (
        estimate.motion.passes.model.structure.modal,
        np.sum(modes.hertz < 0.5 / model.interval),
    )
    unseen = np.setdiff1d(ratios.owners, ratios.owners[:seen]) if ratios else np.zeros(0)
    return np.isin(model.estimated, unseen)


def _of_idle_laws(estimate: Estimate) -> dict[str, ParameterResult]:
    """The law of an element that stayed elastic is as the study has it, and is not identified.

    The posterior's curvature cannot see that its yield could as well lie anywhere higher.
    """
    study, model = estimate.study, estimate.fit.likelihood.setup.model
    if not getattr(study.structure, "hysteresis", None):
        return {}
    table, settled = parameter_table(study), parameter_table(study, elastic=True).estimated
    if isinstance(model, HystereticModel):
        yielded = [
            element.ductility is not None for element in estimate.histories.elements.values()
        ]
        settled += [model.names[i] for i in model.law.owners[1:, yielded].flat]
    names = [name for name in table.estimated if name not in settled]
    idle = prior(study, table._replace(estimated=names))
    return results(study, names, idle, idle.start, np.diag(idle.sd**2), np.zeros(len(names), bool))


def alternatives(fit: Fit) -> list[dict[str, float]]:
    names = fit.likelihood.setup.model.parameters
    return [
        dict(zip(names, mode.parameters().tolist(), strict=True)) for mode in fit.secondary_modes
    ]


def events(fit: Fit) -> list[Event]:
    names = fit.likelihood.setup.model.parameters
    return [
        Event(kind="stiffness_change", parameter=names[i], time=time, percent=100 * np.expm1(size))
        for time, i, size in fit.steps
    ]


def suggested_sensor(motion: Motion, parameters: dict[str, ParameterResult]) -> str | None:
    """The DOF at which one more sensor would help most, if a stiffness is left open."""
    if not isinstance(motion, LinearMotion):
        return None
    model, setup = motion.passes.model, motion.passes.setup
    if all(parameters[name].identified for name in np.array(model.parameters)[setup.stiffness]):
        return None
    places = [k for k, dof in enumerate(model.dofs) if not is_rotation(dof)]
    sensed = model.sensed(setup.used)
    places = [k for k in places or range(len(model.dofs)) if not sensed[k]]
    return (
        model.dofs[places[motion.shape_errors.best_place(model.basis[places])]] if places else None
    )
