"""Model updating of a nonlinear model: the search from several starts, and the full fit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.gating import GATE
from polyrate.estimators.inference.optimiser import start_at
from polyrate.estimators.inference.posterior import PLAUSIBLE, Posterior
from polyrate.estimators.inference.trace import Trace
from polyrate.estimators.likelihoods.innovations import yielding
from polyrate.estimators.likelihoods.innovations.filter import FilterFamily
from polyrate.estimators.likelihoods.innovations.likelihood import InnovationsLikelihood
from polyrate.estimators.likelihoods.innovations.setup import NonlinearSetup
from polyrate.estimators.likelihoods.unknowns import Unknowns
from polyrate.structures.hysteretic import HystereticModel

NonlinearPosterior = Posterior[InnovationsLikelihood]

SHORT, LONG = 2500, 12_000  # steps: to try starts on, and at most in the full fit
ROUNDS = 12
STARTS = 4  # more, after a poor fit
# Output errors below which no other start could do much better: for a user's model, and for a
# Bouc-Wen law, which is never exact.
CLOSE_FIT, CLOSE_LAW = 0.05, 0.25
# With this much noise the filter follows the data from any start, which widens the basin.
NOISY = {"noise": 0.01, "process": 0.01, "plastic": 0.03, "initial": 1.0}
QUIET = 1e-10  # the level of noise that leaves the filter a simulation


def starting(setup: NonlinearSetup, values: np.ndarray | None = None) -> NonlinearPosterior:
    """A posterior on the strongest window that has yet to move, at these parameters or the prior's.

    It has no errors of the study but those that the study leaves open.
    """
    family = FilterFamily(setup)
    unknowns = family.unknowns
    x = _noisy(unknowns, unknowns.mean)
    if values is not None:
        x[unknowns["parameters"]] = unknowns.from_values(values)
    free = (unknowns.sd > 0) & (unknowns.group == "")
    return _begin(family, setup.strongest_window(SHORT), x, free)


def quick(
    label: str, start: NonlinearPosterior, trace: Trace, rounds: int = 20
) -> NonlinearPosterior:
    """Roughly the maximum nearest to the start."""
    return trace.climb(label, start, rounds, tolerance=3.0)


def search(first: NonlinearPosterior, trace: Trace, thorough: bool) -> list[NonlinearPosterior]:
    """That fit and, if `thorough`, those from more starts while they are poor, the best first."""
    fits = [first]

    def climb(label: str, x: np.ndarray, rounds: int = 20) -> None:
        with suppress(Breakdown):
            start = _begin(first.likelihood.family, first.likelihood.steps, x, first.free)
            fits.append(end := quick(label, start, trace, rounds))
            best, fits[:] = fits[0], _ranked(fits)
            is_same = (
                abs(np.log(_error(end) / _error(best))) < np.log(2)
                and abs(end.cost - best.cost) < PLAUSIBLE
            )
            trace.judge("same" if is_same else "better" if fits[0] is end else "worse")

    starts = _other_starts(first, trace)
    while thorough and not is_close(fits[0]) and (start := next(starts, None)):
        climb(*start)
        # Starts that end together have most likely found the best there is.
        if len(fits) > 2 and fits[1].cost < fits[0].cost + PLAUSIBLE:
            break
    # An element that hardly yielded has a maximum as a smooth law, and one as a sharp law.
    if _yields(first) and (x := yielding.sharpened(fits[0].likelihood)) is not None:
        climb("that fit, with sharper laws", x, rounds=8)
    return fits


def is_close(posterior: NonlinearPosterior) -> bool:
    limit = CLOSE_LAW if _yields(posterior) else CLOSE_FIT
    return bool(posterior.likelihood.output_errors.max() < limit)


def full(quick_fits: list[NonlinearPosterior], trace: Trace) -> list[NonlinearPosterior]:
    """From a search's fits: the highest mode, and then those that are about as high.

    The first has every unknown free, on all of the record that is fitted.
    """
    first = quick_fits[0]
    family = FilterFamily(_revised(first.likelihood))
    unknowns, steps = family.unknowns, family.setup.strongest_window(LONG)
    every = np.ones(len(first["parameters"]), bool)
    modes = list[NonlinearPosterior]()
    for fit in quick_fits:
        is_new = all(mode.is_distinct(fit.x, every) for mode in modes)
        if is_new and fit.cost < first.cost + 10 * PLAUSIBLE:
            x = fit.x.copy()
            x[unknowns["initial"]] *= steps.start == first.likelihood.steps.start
            start, label = _begin(family, steps, x, fit.free), "another" if modes else "the best"
            modes.append(
                trace.climb(f"{label} fit so far, in full", start, ROUNDS, 1.0, learn=True)
            )
    best, *others = sorted(modes, key=lambda mode: replace(mode, tempering=1.0).cost)
    near = [o for o in others if replace(o, tempering=best.tempering).cost < best.cost + PLAUSIBLE]
    label = "the best fit, with errors of masses, gains and clocks"
    best = trace.climb(label, replace(best, free=unknowns.sd > 0), ROUNDS, 1.0, learn=True)
    return [best, *(other for other in near if best.is_distinct(other.x, every))]


def flipped(poor: NonlinearPosterior, trace: Trace) -> tuple[int, NonlinearPosterior] | None:
    """The channel whose sign, once changed, halves a poor fit's error; and the fit then."""
    setup, n = poor.likelihood.setup, len(poor.likelihood.setup.sensors)

    def negated(i: int) -> NonlinearSetup:
        sensors = [
            replace(s, values=-s.values) if k == i else s for k, s in enumerate(setup.sensors)
        ]
        holds = [
            h._replace(values=-h.values) if k == i else h for k, h in enumerate(setup.holds, n)
        ]
        return replace(setup, sensors=sensors, holds=holds)

    places = np.flatnonzero(np.r_[setup.used, setup.measured]).tolist()
    try:
        best = min([-1, *places], key=lambda i: starting(negated(i)).cost)
    except Breakdown:
        return None
    if best < 0:
        return None
    name = (setup.model.sensors + setup.model.loads)[best]
    trial = quick(f"the study's values, with {name} reversed", starting(negated(best)), trace)
    after, before = (p.likelihood.output_errors.max() for p in (trial, poor))
    if after < before / 2:
        return best, trial
    trace.judge("worse")
    return None


def _begin(
    family: FilterFamily, steps: slice, x: np.ndarray, free: np.ndarray
) -> NonlinearPosterior:
    x = x.clip(family.unknowns.lower, family.unknowns.upper)
    return start_at(InnovationsLikelihood(family, steps, x), free)


def _ranked(fits: list[NonlinearPosterior]) -> list[NonlinearPosterior]:
    """The likeliest first, without those that have twice another's output error.

    Process noise can carry a wrong model from sample to sample, and make it as likely as the right.
    """
    least = min(map(_error, fits))
    return sorted((fit for fit in fits if _error(fit) <= 2 * least), key=lambda fit: fit.cost)


def _error(posterior: NonlinearPosterior) -> float:
    """The worst output error. Those of close fits all count the same."""
    limit = CLOSE_LAW if _yields(posterior) else CLOSE_FIT
    return max(float(posterior.likelihood.output_errors.max()), limit)


def _yields(posterior: NonlinearPosterior) -> bool:
    return isinstance(posterior.likelihood.setup.model, HystereticModel)


def _noisy(unknowns: Unknowns, x: np.ndarray) -> np.ndarray:
    x = x.copy()
    for block, level in NOISY.items():
        x[unknowns[block]] = np.log(level)
    return x


def _other_starts(first: NonlinearPosterior, trace: Trace) -> Iterator[tuple[str, np.ndarray]]:
    """Those that suit the kind of model, and then a Latin hypercube over the prior."""
    unknowns, place, count = first.unknowns, first.unknowns["parameters"], STARTS
    if _yields(first):
        # An element that starts too strong never yields, so nothing would weaken it.
        yield (
            "that fit, with weaker elements",
            _noisy(unknowns, yielding.weakened(first.likelihood)),
        )
        yield "the study's values", _noisy(unknowns, unknowns.mean)
        count -= 2
    elif (x := _by_simulation_error(first, trace)) is not None:
        yield "that fit, with the filter's noise free", x
    rng, ends = np.random.default_rng(0), np.linspace(-1.5, 1.5, STARTS)
    for draw in np.transpose([rng.permutation(ends) for _ in range(place.stop)])[:count]:
        x = unknowns.mean.copy()
        x[place] += draw * unknowns.sd[place]
        yield "a draw from the prior", _noisy(unknowns, x)


def _by_simulation_error(first: NonlinearPosterior, trace: Trace) -> np.ndarray | None:
    """The unknowns at which the model, left to itself, best follows the sensors.

    Sigma points that lie far apart blur a sharp law such as friction, and a fit can hide in that.
    With next to no noise on the states or the loads, the filter is a plain simulation.
    """
    likelihood, unknowns = first.likelihood, first.unknowns
    if likelihood.setup.unknown_inputs:
        return None
    x, held = _noisy(unknowns, unknowns.mean), unknowns.mask(["process", "walk"])
    held[unknowns["noise"]][len(likelihood.setup.sensors) :] = True
    x[held] = np.log(QUIET)
    try:
        start = _begin(likelihood.family, likelihood.steps, x, first.free & ~held)
        return quick("the study's values, by the simulation's error alone", start, trace).x
    except Breakdown:
        return None


def _revised(likelihood: InnovationsLikelihood) -> NonlinearSetup:
    """The setup with substeps that suit the fit, and without the spikes that its filter finds."""
    setup, gated = likelihood.setup, replace(likelihood.filter, gate=GATE)
    model = setup.model.holding(setup.model.start, setup.model.estimated)
    means = likelihood.smoothed.means
    model.longest = gated.model.longest_at(means[:: 1 + len(means) // 50])
    steps = setup.strongest_window(LONG)
    rows, sensors = np.nonzero(gated.over(gated.block(steps)).rejected)
    return replace(setup, model=model, spikes=(steps.start + rows, sensors))
