"""The one optimiser: Fisher scoring with Levenberg-Marquardt damping, for either likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from polyrate.estimators.covariance import solve
from polyrate.estimators.inference.hyperparameters import learnt_scales, tempering_factor
from polyrate.estimators.inference.posterior import L, Posterior

TRIES = 6  # ever shorter steps in one round, before the optimiser gives up
AT_START = 10.0  # in log posterior: how near to their best the spectral levels are brought at first
IDLE = 3  # rounds in a row that reach no new height, after which it does too


def start_at(
    likelihood: L, free: np.ndarray, scales: dict[str, float] | None = None
) -> Posterior[L]:
    """The posterior to start from. Only its spectral levels, which are always free, are fitted."""
    unknowns, free = likelihood.unknowns, free.copy()
    free[unknowns.levels] = unknowns.sd[unknowns.levels] > 0
    return _with_best_levels(Posterior(likelihood, free, dict(scales or {})), AT_START, afresh=True)


def maximise(
    posterior: Posterior[L],
    rounds: int,
    tolerance: float,
    learn: bool = False,
    watch: Callable[[Posterior[L], float], bool] = lambda *_: False,
) -> Posterior[L]:
    """The nearest maximum.

    Each round solves (information + precision + damping) step = -gradient.

    Args:
        posterior: Where to start, and which unknowns may move.
        rounds: The most evaluations of the derivatives.
        tolerance: In log posterior. It stops once Newton's step promises less.
        learn: Whether the prior's scales are learnt on the way, and the tempering factor where the
            likelihood gives it.
        watch: Is told each round's posterior and gain. The climb ends if it gives True.
    """
    unknowns = posterior.unknowns
    sd = np.where(posterior.free, unknowns.sd, 1.0)
    search = _Marquardt(sd, sd * unknowns.reach)
    lowest, idle = np.inf, 0
    for _ in range(rounds):
        posterior, gradient = _linearised(posterior, learn)
        gradient += posterior.precision @ ((posterior.x - unknowns.mean) * posterior.free)
        hessian, before = posterior.curvature + posterior.precision, posterior.cost
        at_bound = np.where(
            gradient > 0, posterior.x <= unknowns.lower, posterior.x >= unknowns.upper
        )
        free = posterior.free & ~at_bound
        newton = -solve(hessian, gradient, free)
        # A spectrum's slopes may go on following their prior's scale without changing the fit.
        levels = unknowns.levels
        promise = -gradient @ newton - newton[levels] ** 2 @ np.diag(posterior.precision)[levels]
        close = promise / 2 < tolerance
        for step in search.steps(hessian, gradient, free, 1 if close else TRIES):
            if likelihood := posterior.likelihood.stepped(step, damped=search.damping >= 1):
                trial = _with_best_levels(replace(posterior, likelihood=likelihood), tolerance / 2)
                if trial.cost < before:
                    posterior = trial
                    search.accept()
                    break
        unwanted = watch(posterior, before - posterior.cost)
        if close:
            return replace(posterior, remaining=0 * newton)
        # A likelihood that is refreshed may take back what the steps gained, again and again.
        lowest, idle = (
            min(lowest, posterior.cost),
            (idle + 1) * (posterior.cost > lowest - tolerance),
        )
        if unwanted or idle == IDLE or before - posterior.cost < tolerance / 4:
            break  # it has stalled, though Newton's step promised more
    return replace(posterior, remaining=newton)


def _linearised(posterior: Posterior[L], learn: bool) -> tuple[Posterior[L], np.ndarray]:
    """The posterior with its information brought up to date, and the likelihood's gradient."""
    likelihood, tempering = posterior.likelihood.refreshed(), posterior.tempering
    derivatives = likelihood.derivatives(posterior.free)
    if learn and derivatives.by_sample:
        tempering = tempering_factor(posterior, derivatives)
    gradient, curvature, information = (part / tempering for part in derivatives[:3])
    posterior = replace(
        posterior,
        likelihood=likelihood,
        tempering=tempering,
        information=information,
        curvature=curvature,
    )
    if learn:
        posterior = replace(posterior, scales=learnt_scales(posterior, gradient))
    return posterior, gradient


def _with_best_levels(
    posterior: Posterior[L], tolerance: float, afresh: bool = False
) -> Posterior[L]:
    precision = posterior.precision * posterior.tempering
    likelihood = posterior.likelihood.with_best_levels(precision, posterior.free, tolerance, afresh)
    return replace(posterior, likelihood=likelihood)


class _Marquardt:
    """The damping is in prior sds, so it shortens first what the data sees least."""

    def __init__(self, sd: np.ndarray, reach: np.ndarray) -> None:
        self.sd, self.reach, self.damping = sd, reach, 0.0

    def steps(
        self, hessian: np.ndarray, gradient: np.ndarray, free: np.ndarray, tries: int
    ) -> Iterator[np.ndarray]:
        """Each within `reach`, and shorter than the last. Call `accept` on one that gains."""
        for _ in range(tries):
            step = -solve(hessian + np.diag(self.damping / self.sd**2), gradient, free)
            while np.any(abs(step) > self.reach):
                self.damping = max(3 * self.damping, 0.3)
                step = -solve(hessian + np.diag(self.damping / self.sd**2), gradient, free)
            yield step
            curvature = step @ hessian @ step / np.sum((step / self.sd) ** 2)
            self.damping = max(6 * self.damping, curvature)

    def accept(self) -> None:
        self.damping /= 8
