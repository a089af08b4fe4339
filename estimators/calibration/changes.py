"""Whether the stiffness is the same all through the record, and if it stepped, where and when."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators.calibration.posterior import Fit, Posterior
from polyrate.estimators.calibration.residuals import burstiness, whitened
from polyrate.estimators.calibration.search import quick
from polyrate.estimators.calibration.segments import Span, fast_duration, spans
from polyrate.estimators.calibration.setup import Change

PIECES = 8
MOST_WATCHED = 16  # stiffnesses, the best known
DECISIVE = 30.0  # a chi-square of one degree that chance does not give


class Scatter(NamedTuple):
    """How the pieces of a record disagree on the stiffness."""

    dispersion: float  # their variance over what the likelihood expects, beyond chance; at least 1
    evidence: float  # the score statistic of the likeliest step, a chi-square of one degree
    around: Span  # the stretch in which that step lies
    time: float


def scatter(fit: Fit) -> Scatter:
    """From the likelihood's gradient in each stiffness, moment by moment."""
    time, scores, shares = _scores(fit)
    if not len(scores):
        return Scatter(1.0, 0.0, (time[0], time[-1]), time[0])
    # Each score is now a Brownian bridge in its share of the information, if the model is right.
    sums = [
        np.interp(np.linspace(0, 1, PIECES + 1), *row) for row in zip(shares, scores, strict=True)
    ]
    squares = np.mean(np.sum(np.diff(sums) ** 2, axis=1)) * PIECES / (PIECES - 1)
    steps = scores**2 / (shares * (1 - shares)).clip(0.02)
    i, k = np.unravel_index(steps.argmax(), steps.shape)
    low, high = np.interp(shares[i, k] + np.array([-1, 1]) / PIECES, shares[i], time)
    return Scatter(max(squares - 1, burstiness(fit)), steps[i, k], (low, high), time[k])


def _scores(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times; and by stiffness, the running sums of its normalised score and of its information."""
    assert fit.information is not None
    places = np.flatnonzero(fit.setup.stiffness)
    places = places[np.argsort(-np.diag(fit.information)[places])][:MOST_WATCHED]
    base = [whitened(part) for part in fit.posterior.at(fit.x, fit.parts)]
    spans_of = (part.segment.span for part in fit.parts)
    time = np.concatenate([np.linspace(*s, len(w)) for s, w in zip(spans_of, base, strict=True)])
    white, scores, shares = np.vstack(base), [], []
    for i in places:
        size = np.sqrt(fit.information[i, i] * fit.dispersion + 1)
        x = fit.x + (np.arange(len(fit.x)) == i) * 0.01 / size
        slope = (np.vstack([whitened(p) for p in fit.posterior.at(x, fit.parts)]) - white) / 0.01
        share = np.cumsum(np.sum(abs(slope) ** 2, axis=1) + 1e-100)
        score = 2 * np.cumsum(np.sum(slope * white.conj(), axis=1).real)
        shares.append(share / share[-1])
        scores.append(score - shares[-1] * score[-1])
    return time, np.array(scores), np.array(shares)


def with_step(fit: Fit, start: Fit, found: Scatter) -> Fit | None:
    """A quick fit, from `start`, in which each stiffness may step once more. None if none does."""

    def stepped(time: float, like: Fit) -> Fit:
        change = Change(time, margin=fit.setup.period)
        setup = replace(fit.setup, changes=tuple(sorted([*fit.setup.changes, change])))
        posterior = Posterior(setup, spans(setup))
        return quick(posterior, posterior.unknowns.carried(like.unknowns, like.x), rounds=10)

    if not found.evidence or np.ptp(fit.posterior.stretches) < 10 * fit.setup.period:
        return None
    trial, time = stepped(found.time, start), found.time
    for _ in range(2):
        if not sure_steps(trial, trial.covariance(found.dispersion / 4)):
            return None
        last, time = time, _located(trial, time, found.around)
        trial = stepped(time, trial)
        if abs(time - last) < fit.setup.period:
            break
    return trial


def sure_steps(fit: Fit, covariance: np.ndarray) -> list[tuple[float, int, float]]:
    """The time, the parameter and the log factor of each step that the data is sure of."""
    places, steps = np.flatnonzero(fit.setup.stiffness), fit["steps"]
    sure = np.flatnonzero(steps**2 > DECISIVE * np.diag(covariance)[fit.unknowns["steps"]])
    return [
        (fit.setup.changes[k // len(places)].time, int(places[k % len(places)]), float(steps[k]))
        for k in sure
    ]


def _located(fit: Fit, time: float, around: Span) -> float:
    """The time of the change at `time` that leaves the least residual, on ever finer grids."""
    setup, (low, high) = fit.setup, around
    room = max((high - low) / 4, 3 * setup.period)
    first = max(low - room, fit.posterior.stretches[0][0])
    last = min(high + room, fit.posterior.stretches[-1][1])
    others = [change for change in setup.changes if change.time != time]

    def excess(at: float) -> float:
        moved = replace(setup, changes=tuple(sorted([*others, Change(at)])))
        begin = at - fast_duration(setup, at - first)
        parts = Posterior(moved, [(begin, at), (at, last)]).at(fit.x)
        return sum(np.sum(abs(part.white) ** 2) - part.segment.present.sum() for part in parts)

    best, step = (low + high) / 2, (high - low) / 8
    while step > setup.period / 30:
        times = np.unique((best + step * np.arange(-3, 4)).clip(first + room / 4, last - room / 4))
        best, step = min(times, key=excess), step / 3
    return float(best)
