"""Noise levels and a good start, from rounds of filtering a bounded stretch of the record.

Each round is a forward and a backward pass, which give the likelihood's slope in every variance
at once. Rounds begin with ample process noise, so that a poor start cannot trap the parameters,
and the likelihood then takes away whatever the data does not need.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators import blows
from polyrate.estimators.guess import first_setting, noise_ceilings
from polyrate.estimators.kernels.backward import Slopes
from polyrate.estimators.linear import inverse, symmetric
from polyrate.estimators.problem import Problem, Setting
from polyrate.estimators.track import Track, joined

ROUNDS = 12
KEPT = 0.01  # of a round's information about the parameters, in the next pass's start
UNEVEN = 10.0  # the most that one DOF's process noise falls below the mean
DEBUG = False


class Round(NamedTuple):
    track: Track
    slopes: Slopes
    theta: np.ndarray
    covariance: np.ndarray


class Tuned(NamedTuple):
    setting: Setting
    steps: slice
    log_likelihood: float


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
    ends = np.interp(
        time[[starts, starts + count - 1]], times, np.cumsum(level**2) - level**2 / 2, 0
    )
    energy = ends[1] - ends[0]
    # Of the stretches that are nearly the best, the first: it holds the motion's onset.
    start = int(starts[np.argmax(energy >= 0.97 * energy.max())])
    return slice(start, start + count)


def tune(
    problem: Problem,
    steps: slice,
    rounds: int = ROUNDS,
    progress: Callable[[float], None] = lambda _: None,
) -> Tuned:
    problem = problem.within(50)
    setting, free = first_setting(problem, steps), np.isnan(problem.given.flat())
    least, most = 1e-12 * setting.noise.flat(), np.full(len(free), np.inf)
    most[: len(problem.model.sensors)] = noise_ceilings(problem.series.sensors, steps)
    most[~free] = np.inf
    noise = setting.noise.with_levels(np.minimum(setting.noise.flat(), most))
    if not all(load.measured for load in problem.series.loads):
        # A blow that the filter does not expect would throw the parameters, so hold them at first.
        held = setting._replace(covariance=0 * setting.covariance, noise=noise)
        noise.blows = blows.found(problem, noise, _round(problem, held, steps).slopes, steps)
    setting, ascent = setting._replace(noise=noise), _Ascent(len(free))

    for turn in range(rounds):
        last, levels = _round(problem, setting, steps), setting.noise.flat()
        squares, information = levels * _evidence(problem, setting, last, steps)
        change = ascent.step(squares, information, free)
        noise = setting.noise.with_levels(np.clip(levels * np.exp(change), least, most))
        noise = replace(
            noise,
            process=np.maximum(noise.process, noise.process.mean() / UNEVEN),
            blows=blows.found(problem, setting.noise, last.slopes, steps),
        )
        change = ascent.took(
            np.log(np.divide(noise.flat(), levels, out=np.ones(len(free)), where=levels > 0))
        )
        gain = np.sum(np.abs((squares - information) * change)) / 2
        moved = np.abs(last.theta - setting.theta) / np.sqrt(np.diag(last.covariance))
        if DEBUG:
            print(
                turn,
                f"ll {last.track.log_likelihoods.sum():.1f} gain {gain:.1f} moved {moved.max(initial=0):.1f} rej {last.track.rejected.sum()}",
                last.theta[:7] / problem.prior.start[:7],
                "\n     ",
                np.sqrt(setting.noise.sensors[:4]),
                np.sqrt(setting.noise.loads),
                np.sqrt(setting.noise.walks[:2]),
                np.sqrt(setting.noise.process[:3]),
                {j: int((b > 0).sum()) for j, b in noise.blows.items()},
            )
        setting = Setting(*_restart(problem, setting, last), setting.energy, noise)
        progress((turn + 1) / rounds)
        if gain < 2 and moved.max(initial=0) < 2:
            break
    return Tuned(setting, steps, float(last.track.log_likelihoods.sum()))


class _Ascent:
    """Steps in the logarithms of the levels.

    Multiplying a level by squares / information is safe, but slow for one that the data barely
    sees. Two rounds show how fast that pull is easing, and so the boost that would cancel it.
    """

    def __init__(self, count: int) -> None:
        self.boost, self.pull = np.ones(count), np.zeros(count)

    def step(self, squares: np.ndarray, information: np.ndarray, free: np.ndarray) -> np.ndarray:
        ones, usable = np.ones(len(free)), free & (information > 0) & (squares > 0)
        pull = np.log(np.divide(squares, information, out=ones.copy(), where=usable))
        eased = 1 - np.divide(pull, self.pull, out=0 * ones, where=self.pull != 0)
        boost, self.pull = np.clip(self.boost / np.maximum(eased, 0.4), 0.7, 100), pull
        # A level that the data sees well needs no boost, and would overshoot.
        boost = np.minimum(
            boost, np.maximum(information.max() / np.maximum(information, 1e-9), 1.5)
        )
        return np.clip(boost * pull, -4, np.maximum(pull, 2))

    def took(self, change: np.ndarray) -> np.ndarray:
        self.boost = np.divide(
            change, self.pull, out=np.ones(len(change)), where=self.pull != 0
        ).clip(0.7)
        return change


def _round(problem: Problem, setting: Setting, steps: slice) -> Round:
    ukf, theta = problem.filter(setting), problem.model.theta
    swept = list(problem.sweep(ukf, steps, setting.noise))[::-1]
    parts = list(zip(*(s.slopes for s in swept), strict=True))
    slopes = Slopes(*map(np.concatenate, parts[:4]), *map(sum, parts[4:]))
    return Round(joined([s.filtered for s in swept]), slopes, ukf.x[theta], ukf.P[theta, theta])


def _evidence(problem: Problem, setting: Setting, last: Round, steps: slice) -> np.ndarray:
    """Squared scores and information for each level, in the order of `Noise.flat`."""
    model, s, shapes = problem.model, last.slopes, problem.kick_shapes
    states = np.array([s.state_scores**2, s.state_information])
    seconds = np.diff(problem.series.time[steps], prepend=problem.series.time[steps.start])
    loads = np.zeros((2, len(model.loads)))
    for j, load in enumerate(problem.series.loads):
        knots, rows = load.leaving(steps)
        plain = ~np.isnan(load.values[knots]) if load.measured else np.ones(len(knots), bool)
        if j in setting.noise.blows:
            plain &= setting.noise.blows[j][knots] == 0
        loads[:, j] = states[:, rows[plain], model.rise.start + j].sum(axis=1)
    kicks = np.array([np.sum(shapes * (x @ shapes), axis=0) for x in s[4:]])
    # Each DOF gets a level of its own only while there is plenty of model error to tell them by.
    if model.reduced or kicks[1] @ setting.noise.process < 30 * len(shapes):
        kicks[:] = (
            (kicks @ setting.noise.process)[:, None]
            / np.maximum(setting.noise.process, 1e-300)
            / len(shapes)
        )
    sensors = np.sum([s.sensor_scores**2, s.sensor_information], axis=1)
    return np.hstack([sensors, loads, seconds @ states[:, :, model.bias], kicks])


def _restart(problem: Problem, before: Setting, last: Round) -> tuple[np.ndarray, np.ndarray]:
    """The next start: where this round ended, with nearly all that it learnt forgotten."""
    prior = problem.prior
    known = np.diag(prior.sd**-2.0)
    # What the data cannot see stays with the study's own start, and does not creep.
    theta = last.theta + last.covariance @ known @ (prior.start - before.theta)
    information = (1 - KEPT) * known + KEPT * inverse(last.covariance)
    return theta.clip(prior.lower, prior.upper), symmetric(inverse(information))
