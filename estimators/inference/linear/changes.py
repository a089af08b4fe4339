"""Whether the stiffness is the same all through the record, and if it stepped, where and when."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polyrate.estimators.inference.fit import StiffnessStep
from polyrate.estimators.inference.hyperparameters import PIECES
from polyrate.estimators.inference.linear.climbs import (
    ROUGHLY,
    LinearPosterior,
    heavily_damped,
    is_close,
    mends,
)
from polyrate.estimators.inference.trace import Trace
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra
from polyrate.estimators.likelihoods.whittle.residuals import burstiness, whitened
from polyrate.estimators.likelihoods.whittle.segments import SHORTEST, Span, fast_duration, spans
from polyrate.estimators.likelihoods.whittle.setup import Change

MOST_WATCHED = 16  # stiffnesses, the best known
HELPS = 0.9  # of the output error: a step at a rough time that leaves more is not the cause
DECISIVE = 30.0  # a chi-square of one degree that chance does not give


class Stability(NamedTuple):
    """How the pieces of a record disagree on the stiffness."""

    tempering: float  # their variance over what the likelihood expects, beyond chance; at least 1
    evidence: float  # the score statistic of the likeliest step, a chi-square of one degree
    around: Span  # the stretch in which that step lies
    time: float


def stability(posterior: LinearPosterior) -> Stability:
    """A cumulative-score test of each stiffness.

    If the model is right, the running sum B of a normalised score is a Brownian bridge in its share
    s of the information. A step at s then has the statistic B^2 / (s (1 - s)).
    """
    time, scores, shares = _scores(posterior)
    if not len(scores):
        return Stability(1.0, 0.0, (time[0], time[-1]), time[0])
    edges = np.linspace(0, 1, PIECES + 1)
    sums = [np.interp(edges, *row) for row in zip(shares, scores, strict=True)]
    squares = np.mean(np.sum(np.diff(sums) ** 2, axis=1)) * PIECES / (PIECES - 1)
    steps = scores**2 / (shares * (1 - shares)).clip(0.02)
    i, k = np.unravel_index(steps.argmax(), steps.shape)
    low, high = np.interp(shares[i, k] + np.array([-1, 1]) / PIECES, shares[i], time)
    tempering = max(squares - 1, burstiness(posterior.likelihood.parts))
    return Stability(tempering, steps[i, k], (low, high), time[k])


def _scores(posterior: LinearPosterior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times; and by stiffness, the running sums of its normalised score and of its information."""
    likelihood, information = posterior.likelihood, np.diag(posterior.curvature)
    places = np.flatnonzero(likelihood.setup.stiffness)
    places = places[np.argsort(-information[places])][:MOST_WATCHED]

    def residuals(x: np.ndarray) -> list[np.ndarray]:
        return [whitened(part) for part in likelihood.spectra.at(x, likelihood).parts]

    base = residuals(posterior.x)
    pairs = zip(likelihood.parts, base, strict=True)
    time = np.concatenate([np.linspace(*part.segment.span, len(rows)) for part, rows in pairs])
    white, scores, shares = np.vstack(base), [], []
    for i in places:
        size = np.sqrt(information[i] * posterior.tempering + 1)
        x = posterior.x + (np.arange(len(posterior.x)) == i) * 0.01 / size
        slope = (np.vstack(residuals(x)) - white) / 0.01
        share = np.cumsum(np.sum(abs(slope) ** 2, axis=1) + 1e-100)
        score = 2 * np.cumsum(np.sum(slope * white.conj(), axis=1).real)
        shares.append(share / share[-1])
        scores.append(score - shares[-1] * score[-1])
    return time, np.array(scores), np.array(shares)


def with_step(
    posterior: LinearPosterior, start: LinearPosterior, test: Stability, trace: Trace
) -> LinearPosterior | None:
    """A quick fit, from `start`, in which each stiffness may step once more. None if none does."""
    setup = posterior.likelihood.setup

    def stepped(time: float, like: LinearPosterior) -> LinearPosterior:
        changes = tuple(sorted([*setup.changes, Change(time, margin=setup.period)]))
        changed = replace(setup, changes=changes)
        spectra = Spectra(changed, spans(changed))
        first = heavily_damped(spectra, spectra.unknowns.from_blocks(like.blocks))
        return trace.climb(f"a step in the stiffness at {time:.4g} s", first, 10, ROUGHLY)

    duration = np.ptp(posterior.likelihood.spectra.stretches)
    if not test.evidence or duration < SHORTEST * setup.period:
        return None
    trial, time = stepped(test.time, start), test.time
    for _ in range(2):
        # The step itself caused most of the tempering, so less of it is held against the step.
        after, before = (np.linalg.norm(p.likelihood.output_errors) for p in (trial, posterior))
        if not (
            certain_steps(trial, test.tempering / 4) and (after < HELPS * before or is_close(trial))
        ):
            return None
        last, time = time, _located(trial, time, test.around)
        trial = stepped(time, trial)
        if abs(time - last) < setup.period:
            break
    return trial if mends(trial, posterior) or is_close(trial) else None


def certain_steps(posterior: LinearPosterior, tempering: float = 1.0) -> list[StiffnessStep]:
    """The steps that the data is sure of, even with its information divided by `tempering`."""
    setup, steps = posterior.likelihood.setup, posterior["steps"]
    places = np.flatnonzero(setup.stiffness)
    variances = np.diag(posterior.tempered_covariance(tempering))[posterior.unknowns["steps"]]
    return [
        StiffnessStep(setup.changes[k // len(places)].time, int(places[k % len(places)]), steps[k])
        for k in np.flatnonzero(steps**2 > DECISIVE * variances)
    ]


def _located(posterior: LinearPosterior, time: float, around: Span) -> float:
    """The time of the change at `time` that leaves the least residual, on ever finer grids."""
    spectra, (low, high) = posterior.likelihood.spectra, around
    setup = spectra.setup
    room = max((high - low) / 4, 3 * setup.period)
    first = max(low - room, spectra.stretches[0][0])
    last = min(high + room, spectra.stretches[-1][1])
    others = [change for change in setup.changes if change.time != time]

    def excess(at: float) -> float:
        moved = replace(setup, changes=tuple(sorted([*others, Change(at)])))
        begin = at - fast_duration(setup, at - first)
        parts = Spectra(moved, [(begin, at), (at, last)]).at(posterior.x).parts
        return sum(np.sum(abs(part.white) ** 2) - part.segment.present.sum() for part in parts)

    best, step = (low + high) / 2, (high - low) / 8
    while step > setup.period / 30:
        times = np.unique((best + step * np.arange(-3, 4)).clip(first + room / 4, last - room / 4))
        best, step = min(times, key=excess), step / 3
    return float(best)
