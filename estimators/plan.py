"""All that is settled before the pass over the whole record."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators import blows
from polyrate.estimators.compiled import Breakdown
from polyrate.estimators.guess import signal_variances
from polyrate.estimators.opening import opening
from polyrate.estimators.problem import Problem, Setting
from polyrate.estimators.replay import replay
from polyrate.estimators.tuning import Tuned, hold, stretch, tune

POOR = 0.1  # misfit
FACTORS = (2.0, 0.5)  # on every stiffness, for other starts
FEW_ROUNDS = 4


class Plan(NamedTuple):
    tuned: Tuned
    setting: Setting  # for the pass that finds the parameters
    misfit: float  # the worst sensor's, after tuning
    rough: bool  # if so, that pass blurs the sensors, and the motion needs one of its own


def plan(problem: Problem, progress: Callable[[float], None] = lambda _: None) -> Plan:
    tuned = tune(problem, stretch(problem), progress=progress)
    misfits = replay(problem, tuned.setting, tuned.steps).misfits
    unknown = np.isnan(problem.given.loads) & ~problem.series.measured
    lasting = unknown.any() and not tuned.setting.noise.blows
    if lasting and (tuned.model_error or misfits.max() > POOR / 2):
        tuned = _coloured(problem, tuned, int(unknown.argmax()))
        misfits = replay(problem, tuned.setting, tuned.steps).misfits
    poor = misfits.max() > POOR and len(problem.prior.start) > 0 and not problem.prior.drift.any()
    if poor and (better := _restarted(problem, tuned)):
        tuned, misfits = better, replay(problem, better.setting, better.steps).misfits
    driven = problem.series.measured.all() and len(unknown) > 0
    if rough := bool(poor and driven and misfits.max() > POOR):
        setting = _blurred(problem, tuned, misfits)
    else:
        setting = blows.everywhere(problem, tuned.setting, tuned.steps)
    return Plan(tuned, opening(problem, setting), float(misfits.max()), rough)


def for_motion(problem: Problem, tuned: Tuned, theta: np.ndarray) -> Setting:
    """For a rough model: its parameters held, and the sensors sharp again."""
    theta = problem.prior.clip(theta)
    return opening(problem, hold(problem, tuned.setting._replace(theta=theta), tuned.steps, 2))


def _coloured(problem: Problem, white: Tuned, load: int) -> Tuned:
    """Tuning with the unknown loads' likeliest spectrum: flat up to a corner, then falling."""
    knots = problem.series.time[problem.series.loads[load].steps[:1000]]
    interval, short = np.median(np.diff(knots)), stretch(problem, 2000, 2000)
    lowest, highest = problem.modes[0][[0, -1]]
    corners = np.array([np.inf, 3 * highest, np.sqrt(lowest * highest), lowest / 4])
    trials = []
    for memory in np.unique(np.exp(-corners * interval).round(3).clip(max=0.999)):
        other = problem.variant(given=replace(problem.given, memory=float(memory)))
        with suppress(Breakdown):
            trials.append((tune(other, short, FEW_ROUNDS + 2), other))
    trials.sort(key=lambda trial: -trial[0].log_likelihood)
    if len(trials) < 2 or not trials[0][1].given.memory:
        return white
    (best, other), (second, _) = trials[:2]
    tuned = tune(other, white.steps, start=best.setting.theta)
    if tuned.log_likelihood < white.log_likelihood:
        return white
    # The spectrum is a guess, so the answer is no surer than the guesses agree.
    doubt = np.abs(best.setting.theta - second.setting.theta).clip(max=problem.prior.sd) / 2
    return tuned._replace(doubt=np.maximum(tuned.doubt, doubt))


def _restarted(problem: Problem, tuned: Tuned) -> Tuned | None:
    """Tuning from a stiffer or a softer start, if that leads somewhere likelier."""
    problem = problem.variant(given=replace(problem.given, memory=tuned.setting.noise.memory))
    short = stretch(problem, 1500, 1500)

    def likelihood(setting: Setting) -> float:
        tracks = problem.forward(problem.filter(setting), short, setting.noise)
        return sum(track.log_likelihoods.sum() for track in tracks)

    for factor in FACTORS:
        with suppress(Breakdown):
            start = problem.prior.start * np.where(problem.stiffness, factor, 1.0)
            trial = tune(problem, short, FEW_ROUNDS, start).setting
            # The trial has the advantage of being tuned on these very steps.
            if likelihood(trial) > likelihood(tuned.setting) + 0.5 * (short.stop - short.start):
                again = tune(problem, tuned.steps, start=trial.theta)
                if again.log_likelihood > tuned.log_likelihood:
                    return again
    return None


def _blurred(problem: Problem, tuned: Tuned, misfits: np.ndarray) -> Setting:
    """The setting in which each sensor's misfit counts as noise.

    Sharp sensors make the filter fit a rough model from one sample to the next, which bends the
    frequencies and inflates the damping. Blurred, they make it fit the swings.
    """
    time, setting = problem.series.time, tuned.setting
    highest = problem.model.core.frequencies(problem.model.values(setting.theta))[-1]
    rates = np.array([len(s.within(tuned.steps).steps) for s in problem.series.sensors])
    rates = rates / np.ptp(time[tuned.steps])
    # The misfit lies within the structure's band, and white noise that strong there is this large.
    crowding = np.maximum(rates / 2 / highest, 1.0)
    extra = crowding * misfits.clip(POOR, 1.0) ** 2 * signal_variances(problem, tuned.steps)
    given = replace(problem.given, sensors=setting.noise.sensors + extra)
    return tune(problem.variant(given=given), tuned.steps, FEW_ROUNDS, setting.theta).setting
