"""NoiseLevels levels and a good start, from rounds of filtering a bounded stretch of the record.

Each round is a forward and a backward pass, which give the likelihood's slope in every variance
at once. Rounds begin with blurred sensors and some process noise, so that a poor start cannot
trap the parameters, and the likelihood then takes away whatever the data does not need.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators.calibration import impacts
from polyrate.estimators.calibration.guess import first_setting, signal_variances
from polyrate.estimators.calibration.levels import Optimiser
from polyrate.estimators.compiled.interface import Gradient
from polyrate.estimators.covariance import inverse, symmetric
from polyrate.estimators.problem import Problem, Setting

ROUNDS = 10
KEPT = 0.01  # of a round's information about the parameters, in the next pass's start
BLUR = (0.2, 0.02)  # the least sensor noise in the first rounds, as shares of the signals' variance
CAUTION = 0.6  # of the starting spread, in the first round


class Round(NamedTuple):
    log_likelihood: float
    gradient: Gradient
    theta: np.ndarray
    covariance: np.ndarray


class Tuned(NamedTuple):
    setting: Setting
    steps: slice
    log_likelihood: float
    model_error: bool  # whether the data called for much process noise
    doubt: np.ndarray  # per parameter: how far off other answers are that fit as well


def stretch(problem: Problem, least: int = 6000, most: int = 30_000) -> slice:
    """The liveliest part of the record: a third of it, within limits."""
    series, time = problem.series, problem.series.time
    total = len(time)
    slowest = min(len(s.steps) for s in series.sensors if len(s.steps))
    # Enough swings of the first mode, and enough samples of the slowest sensor.
    wanted = max(40 * problem.period / (time[-1] - time[0]), 300 / slowest) * total
    count = min(total, max(min(total // 3, int(np.clip(wanted, least, most))), 1500))
    times, level = problem.envelope
    starts = np.linspace(0, total - count, 200).astype(int)
    gathered = np.cumsum(level**2) - level**2 / 2
    before, after = np.interp(time[[starts, starts + count - 1]], times, gathered, left=0)
    energy = after - before
    # Of the stretches that are nearly the best, the first: it holds the motion's onset.
    start = int(starts[np.argmax(energy >= 0.97 * energy.max())])
    return slice(start, start + count)


def tune(
    problem: Problem,
    steps: slice,
    rounds: int | None = None,
    start: np.ndarray | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Tuned:
    problem = problem.within(50)
    setting = first_setting(problem, steps)
    optimiser = Optimiser(problem, steps, setting.noise)
    setting = _begin(problem, setting._replace(noise=optimiser.start), steps, start)
    history = []
    for turn in range(rounds or 2 * ROUNDS):
        noise = setting.noise
        if turn < len(BLUR):
            blurred = np.maximum(noise.sensors, BLUR[turn] * signal_variances(problem, steps))
            noise = replace(noise, sensors=blurred)
        last = _round(problem, setting._replace(noise=noise), steps)
        history.append((last.log_likelihood, last.theta))
        after, gain = optimiser.step(noise, last.gradient)
        after.impacts = impacts.found(problem, noise, last.gradient, steps)
        if turn < len(BLUR):
            after.sensors = setting.noise.sensors
        sd = np.sqrt(np.diag(last.covariance))
        moved = np.max(np.abs(last.theta - setting.theta) / sd, initial=0)
        setting = Setting(*_restart(problem, setting, last), setting.energy, after)
        progress(min((turn + 1) / ROUNDS, 1.0))
        # Parameters that are still on their way get more rounds than noise levels do.
        if turn >= len(BLUR) and ((gain < 2 and moved < 2) or (turn + 1 >= ROUNDS and moved < 5)):
            break
    # Where the data sees little, the filter can seem sure of a different answer in each round.
    rivals = [theta for likelihood, theta in history if likelihood > last.log_likelihood - 10]
    doubt = np.abs(rivals - last.theta).max(axis=0)
    doubt[doubt < 3 * sd] = 0.0
    return Tuned(setting, steps, last.log_likelihood, optimiser.model_error, doubt)


def hold(problem: Problem, setting: Setting, steps: slice, rounds: int) -> Setting:
    """The setting with its parameters held, and its noise levels tuned further to suit them."""
    setting = setting._replace(covariance=0 * setting.covariance)
    optimiser = Optimiser(problem, steps, setting.noise)
    for _ in range(rounds):
        noise = optimiser.step(setting.noise, _round(problem, setting, steps).gradient)[0]
        setting = setting._replace(noise=noise)
    return setting


def _begin(problem: Problem, setting: Setting, steps: slice, start: np.ndarray | None) -> Setting:
    prior = problem.prior
    theta = prior.start if start is None else prior.clip(start)
    scale = np.divide(theta, prior.start, out=np.ones(len(theta)), where=prior.start > 0)
    sd = CAUTION * prior.sd * scale.clip(0.5, 2)
    if not problem.series.measured.all():
        # A blow that the filter does not expect would throw the parameters, so hold them at first.
        held = _round(problem, setting._replace(theta=theta, covariance=np.diag(0 * sd)), steps)
        setting.noise.impacts = impacts.found(problem, setting.noise, held.gradient, steps)
    return setting._replace(theta=theta, covariance=np.diag(sd**2))


def _round(problem: Problem, setting: Setting, steps: slice) -> Round:
    ukf, theta = problem.filter(setting), problem.model.theta
    swept = list(problem.sweep(ukf, steps, setting.noise))[::-1]
    parts = list(zip(*(s.gradient for s in swept), strict=True))
    gradient = Gradient(*map(np.concatenate, parts[:4]), *map(sum, parts[4:]))
    likelihood = sum(s.filtered.log_likelihoods.sum() for s in swept)
    end = swept[0].end
    return Round(float(likelihood), gradient, end.x[theta], end.P[theta, theta])


def _restart(problem: Problem, before: Setting, last: Round) -> tuple[np.ndarray, np.ndarray]:
    """The next start: where this round ended, with nearly all that it learnt forgotten."""
    prior = problem.prior
    known = np.diag(prior.sd**-2.0)
    # What the data cannot see stays with the study's own start, and does not creep.
    theta = last.theta + last.covariance @ known @ (prior.start - before.theta)
    information = (1 - KEPT) * known + KEPT * inverse(last.covariance)
    return prior.clip(theta), symmetric(inverse(information))
