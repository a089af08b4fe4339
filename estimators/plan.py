"""Other starts, for when the study's own leads to a poor fit."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from polyrate.estimators.compiled import Breakdown
from polyrate.estimators.problem import Problem
from polyrate.estimators.replay import replay
from polyrate.estimators.tuning import Tuned, stretch, tune

POOR = 0.1  # misfit
FACTORS = (2.0, 0.5)  # on every stiffness
TRIAL_ROUNDS = 4


def best_tuning(problem: Problem, progress: Callable[[float], None] = lambda _: None) -> Tuned:
    """Tuning from the study's start; or from a stiffer or softer one, if that is likelier."""
    steps, short = stretch(problem), stretch(problem, 1500, 1500)
    tuned = tune(problem, steps, progress=progress)
    if not len(problem.prior.start) or replay(problem, tuned.setting, steps).misfits.max() < POOR:
        return tuned

    def likelihood(other: Tuned) -> float:
        ukf, noise = problem.filter(other.setting), other.setting.noise
        return sum(track.log_likelihoods.sum() for track in problem.forward(ukf, short, noise))

    to_beat = likelihood(tuned) + 0.2 * (short.stop - short.start)
    stiffness = problem.model.structure.is_stiffness()[problem.model.estimated]
    for factor in FACTORS:
        with suppress(Breakdown):
            start = problem.prior.start * np.where(stiffness, factor, 1.0)
            trial = tune(problem, short, TRIAL_ROUNDS, start)
            # A short tuning beats a full one only by having found a better place.
            if likelihood(trial) > to_beat:
                again = tune(problem, steps, start=trial.setting.theta, progress=progress)
                tuned = max(tuned, again, key=lambda t: t.log_likelihood)
    return tuned
