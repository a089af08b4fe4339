"""Finding the channel at fault, once a fit is known to be poor.

One bad channel spoils the fit of the others. So each suspect is left out in turn, and the model
that the rest give says what the suspect should have read.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators.compiled import Breakdown
from polyrate.estimators.findings import Finding
from polyrate.estimators.guess import noise_ceilings, oddness
from polyrate.estimators.problem import Problem
from polyrate.estimators.replay import misfits
from polyrate.estimators.series import Knots, Samples
from polyrate.estimators.statistics import Match, match
from polyrate.estimators.track import joined
from polyrate.estimators.tuning import stretch, tune

ROUNDS = 7
SUSPECTS = 4
CLEAN = 0.05  # misfit of the remaining sensors that settles the matter
UNITS = {9.80665: "g for m/s2", 1e3: "mm for m, or kN for N", 1e6: "microstrain for strain"}
DEBUG = False


class Trial(NamedTuple):
    misfit: float  # of the channels that were kept
    findings: list[Finding]


def diagnose(problem: Problem, symptoms: np.ndarray) -> list[Finding]:
    """What is wrong with which channel, if leaving some out explains it. Costs several tunings."""
    steps, best = stretch(problem, 2000, 4000), Trial(np.inf, [])
    for suspects in _suspects(problem, symptoms, steps):
        try:
            trial = _without(problem, suspects, steps)
        except Breakdown:
            continue
        if DEBUG:
            print("   trial", suspects, trial)
        best = min(best, trial, key=lambda t: t.misfit if t.findings else np.inf)
        if best.misfit < CLEAN:
            break
    return best.findings if best.misfit < max(CLEAN, 0.6 * symptoms.max()) else []


def _suspects(problem: Problem, symptoms: np.ndarray, steps: slice) -> Iterator[list[str]]:
    model, series = problem.model, problem.series
    heard = [i for i, s in enumerate(series.sensors) if len(s.within(steps).steps)]
    odd = oddness(problem, steps)
    order = sorted(heard, key=lambda i: (-odd[i] if odd[i] > 5 else 0, -symptoms[i]))
    queue = [[model.sensors[i]] for i in order[:SUSPECTS]] if len(heard) > 1 else []
    if len(heard) > 2 and odd.max() <= 5:
        queue.insert(0, _outvoted(problem, steps))
    elif len(heard) > 3 and odd[order[1]] > 5:
        queue.insert(0, [model.sensors[i] for i in order[:2]])
    if len(heard) > 2:
        queue.append([model.sensors[i] for i in order[:2]])
    inputs = [[n] for n, load in zip(model.loads, series.loads, strict=True) if load.measured]
    queue[2:2] = inputs[:2]
    for k, suspects in enumerate(queue):
        if 0 < len(set(suspects) - set(model.loads)) < len(heard) or suspects in inputs:
            if not any(set(suspects) == set(earlier) for earlier in queue[:k]):
                yield suspects


def _outvoted(problem: Problem, steps: slice) -> list[str]:
    """The sensors that the others overrule, when any may be written off as noisy."""
    given = replace(problem.given, sensors=np.full(len(problem.model.sensors), np.nan))
    try:
        noise = tune(problem.variant(given=given), steps, ROUNDS, trusting=False).setting.noise
    except Breakdown:
        return []
    variances = np.array(
        [
            np.mean(s.within(steps).values ** 2) if len(s.within(steps).values) else np.inf
            for s in problem.series.sensors
        ]
    )
    shares = (
        noise.sensors - noise_ceilings(problem.series.sensors, steps).clip(max=0.02 * variances)
    ) / variances
    worst = [
        i
        for i in np.argsort(-np.nan_to_num(shares))[:2]
        if shares[i] > max(0.01, np.nanmax(shares) / 30)
    ]
    return [problem.model.sensors[i] for i in worst]


def _without(problem: Problem, suspects: list[str], steps: slice) -> Trial:
    model, series = problem.model, problem.series
    nothing = Samples(np.zeros(0, int), np.zeros(0))
    sensors = [
        nothing if n in suspects else s for n, s in zip(model.sensors, series.sensors, strict=True)
    ]
    loads = [
        Knots(load.steps, np.full(len(load.steps), np.nan), measured=False)
        if n in suspects
        else load
        for n, load in zip(model.loads, series.loads, strict=True)
    ]
    given = replace(
        problem.given,
        sensors=np.full(len(sensors), np.nan),
        loads=np.where(np.isin(model.loads, suspects), np.nan, problem.given.loads),
    )
    rest = problem.variant(series=replace(series, sensors=sensors, loads=loads), given=given)
    setting = tune(rest, steps, ROUNDS).setting
    swept = list(rest.sweep(rest.filter(setting), steps, setting.noise, smooth=True))
    means = joined([s.smoothed for s in swept[::-1]]).means
    expected = dict(
        zip(
            model.sensors + model.loads,
            np.hstack([model.measure(means), means @ model.applied.T]).T,
            strict=True,
        )
    )
    findings = [f for name in suspects if (f := fault(problem, name, steps, expected))]
    complete = len(findings) == len(suspects)
    return Trial(
        float(misfits(rest, setting, steps).max()),
        list(dict.fromkeys(findings)) if complete else [],
    )


def fault(
    problem: Problem, name: str, steps: slice, expected: dict[str, np.ndarray]
) -> Finding | None:
    """How a channel differs from what it should have read, if it does so in a simple way."""
    model, series = problem.model, problem.series
    channel = (series.sensors + series.loads)[(model.sensors + model.loads).index(name)]
    where, values = Samples(*channel[:2]).within(steps)
    times, values = series.time[where[np.isfinite(values)]], values[np.isfinite(values)]
    own = match(times, values, series.time[steps], expected[name])
    for other in model.sensors:
        if other != name and name in model.sensors:
            twin = match(times, values, series.time[steps], expected[other])
            plain = (
                np.std(values - np.interp(times, series.time[steps], expected[name])) / values.std()
            )
            if (
                not twin.lag
                and abs(twin.gain - 1) < 0.2
                and twin.left < min(0.4, 0.6 * plain, 0.8 * own.left)
            ):
                first, second = sorted([name, other])
                return Finding(
                    "failed",
                    f"{first} and {second} seem to be swapped: one reads what the other should. Check their `column` and `at`.",
                )
    return described(name, own, values.std())


def described(name: str, m: Match, size: float) -> Finding | None:
    factor = max(abs(m.gain), 1 / abs(m.gain)) if m.gain else np.inf
    if m.left > 0.97:
        return Finding(
            "failed",
            f"{name} does not follow the motion that the other channels show. It may be disconnected, or in the wrong column.",
        )
    if m.left > 0.7:
        return None
    faults = []
    if m.gain < 0:
        faults.append("has its sign flipped (set `scale` negative, or check its direction)")
    if factor > 1.25:
        unit = next(
            (f" ({text}?)" for value, text in UNITS.items() if abs(np.log(factor / value)) < 0.3),
            "",
        )
        how = "large" if abs(m.gain) > 1 else "small"
        faults.append(f"reads {factor:.3g} times too {how}{unit}: check its `unit` and `scale`")
    if m.lag:
        how = "lags" if m.lag > 0 else "leads"
        faults.append(
            f"{how} the other channels by {abs(m.lag):.3g} s: add {m.lag:.3g} to its `delay`"
        )
    if abs(m.offset) > 0.1 * size:
        faults.append(f"has an offset of {m.offset:.3g}: set its `offset`, or record.quiet")
    grave = m.gain < 0 or factor > 2
    return (
        Finding("failed" if grave else "doubtful", f"{name} {', and '.join(faults)}.")
        if faults
        else None
    )
