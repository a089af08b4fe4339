"""All that is settled before the pass over the whole record."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators.calibration import impacts
from polyrate.estimators.calibration.guess import signal_variances
from polyrate.estimators.calibration.initial import initial_energy
from polyrate.estimators.calibration.simulation import simulate
from polyrate.estimators.calibration.tuning import Tuned, hold, stretch, tune
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.problem import Problem, Setting

POOR = 0.1  # output_error
FACTORS = (2.0, 0.5)  # on every stiffness, for other starts
FEW_ROUNDS = 4
GENEROUS = 8.0  # on an unknown load's variance; ten times more would drown what the sensors tell


class Plan(NamedTuple):
    tuned: Tuned
    setting: Setting  # for the pass that finds the parameters
    output_error: float  # the worst sensor's, after tuning
    coloured: bool  # whether the unknown loads turned out not to be white
    rough: bool  # if so, that pass overstates the noise, and the motion needs one of its own


def plan(problem: Problem, progress: Callable[[float], None] = lambda _: None) -> Plan:
    tuned = tune(problem, stretch(problem), progress=progress)
    output_errors = simulate(problem, tuned.setting, tuned.steps).output_errors
    unknown = np.isnan(problem.given.loads) & ~problem.series.measured
    # With few sensors, a lasting load's own peaks can pass for impacts.
    lasting = bool(unknown.any() and (problem.outnumbered or not tuned.setting.noise.impacts))
    if lasting and (
        tuned.model_error or _propped(problem, tuned) or output_errors.max() > POOR / 2
    ):
        tuned = _coloured(problem, tuned, int(unknown.argmax()))
        output_errors = simulate(problem, tuned.setting, tuned.steps).output_errors
    constant = len(problem.prior.start) > 0 and not problem.prior.drift.any()
    if constant and output_errors.max() > POOR and (better := _restarted(problem, tuned)):
        tuned, output_errors = better, simulate(problem, better.setting, better.steps).output_errors

    output_error, setting, rough = float(output_errors.max()), tuned.setting, True
    coloured = lasting and (
        setting.noise.ar_coefficient > 0 or _propped(problem, tuned) or output_error > POOR
    )
    if constant and problem.driven and output_error > POOR:
        setting = _blurred(problem, tuned, output_errors)
    elif constant and coloured and problem.outnumbered:
        setting = _generous(problem, setting)
    else:
        setting, rough = impacts.everywhere(problem, setting, tuned.steps), False
    return Plan(tuned, initial_energy(problem, setting), output_error, coloured, rough)


def for_motion(problem: Problem, tuned: Tuned, theta: np.ndarray) -> Setting:
    """For a rough model: its parameters held, and the sensors sharp again."""
    theta = problem.prior.clip(theta)
    return initial_energy(
        problem, hold(problem, tuned.setting._replace(theta=theta), tuned.steps, 2)
    )


def _propped(problem: Problem, tuned: Tuned) -> bool:
    """Whether process noise and the loads' wander feed the first mode more than the loads do."""
    model, noise, series = problem.model, tuned.setting.noise, problem.series
    omega, shape = problem.modes[0][0], problem.modes[1][:, 0] @ model.core.mass
    pushes = (shape @ model.push) ** 2 * ~series.measured
    intervals = [np.ptp(series.time) / len(load.steps) for load in series.loads]
    random_walk = dict(zip(model.drifting, noise.random_walk, strict=True))
    props = pushes @ [random_walk.get(name, 0.0) / omega**2 for name in model.loads]
    props += (shape @ problem.noise_shapes) ** 2 @ noise.process
    return bool(props > pushes @ (noise.loads * intervals))


def _coloured(problem: Problem, white: Tuned, load: int) -> Tuned:
    """Tuning with the unknown loads' likeliest spectrum: flat up to a corner, then falling."""
    knots = problem.series.time[problem.series.loads[load].steps[:1000]]
    interval, short = np.median(np.diff(knots)), stretch(problem, 2000, 2000)
    lowest, highest = problem.modes[0][[0, -1]]
    corners = np.array([np.inf, 3 * highest, np.sqrt(lowest * highest), lowest / 4])
    trials = []
    for ar_coefficient in np.unique(np.exp(-corners * interval).round(3).clip(max=0.999)):
        other = problem.variant(given=replace(problem.given, ar_coefficient=float(ar_coefficient)))
        with suppress(Breakdown):
            trials.append((tune(other, short, FEW_ROUNDS + 2), other))
    trials.sort(key=lambda trial: -trial[0].log_likelihood)
    if len(trials) < 2 or not trials[0][1].given.ar_coefficient:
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
    problem = problem.variant(
        given=replace(problem.given, ar_coefficient=tuned.setting.noise.ar_coefficient)
    )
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


def _blurred(problem: Problem, tuned: Tuned, output_errors: np.ndarray) -> Setting:
    """The setting in which each sensor's output_error counts as noise.

    Sharp sensors make the filter fit a rough model from one sample to the next, which bends the
    frequencies and inflates the damping. Blurred, they make it fit the swings.
    """
    time, setting = problem.series.time, tuned.setting
    highest = problem.model.core.frequencies(problem.model.values(setting.theta))[-1]
    rates = np.array([len(s.within(tuned.steps).steps) for s in problem.series.sensors])
    rates = rates / np.ptp(time[tuned.steps])
    # The error lies within the structure's band, and white noise that strong there is this large.
    crowding = np.maximum(rates / 2 / highest, 1.0)
    extra = crowding * output_errors.clip(POOR, 1.0) ** 2 * signal_variances(problem, tuned.steps)
    given = replace(problem.given, sensors=setting.noise.sensors + extra)
    return tune(problem.variant(given=given), tuned.steps, FEW_ROUNDS, setting.theta).setting


def _generous(problem: Problem, setting: Setting) -> Setting:
    """The setting in which the unknown loads are overstated.

    A guessed spectrum understates them at some modes, and the stiffness would make up for it.
    """
    loads = setting.noise.loads * np.where(problem.series.measured, 1.0, GENEROUS)
    covariance = np.diag((0.3 * problem.prior.sd) ** 2)
    return setting._replace(covariance=covariance, noise=replace(setting.noise, loads=loads))
