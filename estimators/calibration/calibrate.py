"""The calibration from start to end. docs/method.md explains it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyrate.estimators.calibration import changes, channels
from polyrate.estimators.calibration.channels import Corrected
from polyrate.estimators.calibration.posterior import Fit, Posterior, maximise, start_at
from polyrate.estimators.calibration.residuals import fits_to_the_noise, mends, rings_on
from polyrate.estimators.calibration.scopes import refined
from polyrate.estimators.calibration.search import broadened, exact_cost, isospectral, sharpened
from polyrate.estimators.calibration.segments import spans
from polyrate.estimators.calibration.setup import Setup
from polyrate.estimators.calibration.unknowns import LEVELS, STEP
from polyrate.estimators.calibration.whittle import FLOOR
from polyrate.estimators.covariance import sampling_sd
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.warm_start import WarmStart

PLAUSIBLE = 7.0  # in log posterior: another maximum this near the best has odds of 1 in 1,000
MOST_CHANGES, MOST_RIVALS = 3, 6
ROUNDS, TOLERANCE = 15, 0.5


@dataclass(frozen=True)
class Calibration:
    fit: Fit
    channels: Corrected  # the corrections that the fit's channels have had
    rivals: list[Fit]  # other maxima that are about as high
    searched: bool = True  # or else it came from a warm start

    def warm_start(self) -> WarmStart | None:
        """For other records of the study, if a search found one maximum that explains all."""
        fit, found = self.fit, self.channels
        plain = not (self.rivals or fit.setup.changes or found.tones or found.silent)
        plain &= not (found.swapped or any(own != Correction() for own in found.corrections))
        if not (self.searched and plain and fits_to_the_noise(fit)):
            return None
        values = {name: fit[name].tolist() for name in fit.unknowns.slices}
        return WarmStart(values=values, scales=fit.scales)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of all unknowns, near the best maximum."""
        return self.fit.covariance()

    def log_parameters(self, fit: Fit | None = None, epoch: int | None = None) -> np.ndarray:
        return self._rows(epoch) @ (fit or self.fit).x

    def parameter_covariance(self, epoch: int | None = None, rivals: bool = True) -> np.ndarray:
        """Of the parameters' logarithms. Their 95% intervals reach every rival."""
        rows = self._rows(epoch)
        covariance, setup = rows @ self.covariance @ rows.T, self.fit.setup
        # A mesh is an approximation. An error as small as the likelihood's floor shows in no fit.
        covariance += np.diag(FLOOR * setup.stiffness * setup.model.reduced)
        if self.rivals and rivals:
            offsets = np.array([rows @ (rival.x - self.fit.x) for rival in self.rivals])
            reach = np.max(np.maximum(abs(offsets), np.expm1(offsets)), axis=0) / 1.96
            moments = offsets.T @ offsets
            scale = reach / np.sqrt(np.diag(moments)).clip(1e-300)
            covariance += moments * np.outer(scale, scale)
        return covariance

    def random_sd(self) -> np.ndarray:
        """Of the parameters' logarithms, the part of the sd that the record's noise causes.

        The rest comes from the prior, as a wrong mass does, and is the same in every record.
        """
        assert self.fit.trusted is not None
        return sampling_sd(self._rows(None) @ self.covariance, self.fit.trusted)

    def _rows(self, epoch: int | None) -> np.ndarray:
        """From the unknowns to the parameters after so many changes; by default after all."""
        unknowns, setup = self.fit.unknowns, self.fit.setup
        each = np.eye(unknowns.size)
        rows = each[unknowns["parameters"]].copy()
        steps = each[unknowns["steps"]].reshape(
            len(setup.changes), setup.stiffness.sum(), len(each)
        )
        rows[setup.stiffness] += steps[:epoch].sum(axis=0)
        return rows

    @property
    def steps(self) -> list[tuple[float, int, float]]:
        return changes.sure_steps(self.fit, self.covariance)


def calibrate(
    setup: Setup, progress: Callable[[float], None] = lambda _: None, start: WarmStart | None = None
) -> Calibration:
    """A `start` from another record spares the search, if this one turns out as plain as that."""
    warm = _from_warm_start(setup, start) if start else None
    fit, found = (warm.fit, warm) if warm else _searched(setup, progress)
    progress(0.7)
    fit, dispersion = _with_changes(fit, found.fit)
    if dispersion > 1:
        # The noise is held, or a weakened likelihood would let it swallow the response.
        tempered = replace(fit, dispersion=dispersion, free=fit.free & ~fit.unknowns.mask(LEVELS))
        fit = maximise(tempered, ROUNDS, TOLERANCE, learn_scales=True)
    if not converged(fit):  # a group's scale and its members can chase each other
        fit = maximise(fit, ROUNDS, TOLERANCE)
    progress(0.9)
    fit, *rivals = _maxima(fit)
    if rings_on(fit):  # the model is wrong, so its odds cannot rule out the driven response
        driven = start_at(fit.posterior, broadened(fit), fit.free, fit.scales)
        rivals.append(maximise(driven, 2 * ROUNDS, TOLERANCE, learn_scales=True))
    return Calibration(fit, found, rivals, searched=warm is None)


def _searched(setup: Setup, progress: Callable[[float], None]) -> tuple[Fit, Corrected]:
    found = channels.with_tones_removed(channels.synchronised(setup))
    progress(0.3)
    found = channels.without_silent_sensors(channels.with_faults_undone(found))
    progress(0.5)
    fit = _full(refined(found.fit.setup, np.exp(found.fit["parameters"])), found.fit)
    if any(sensor.free_delay for sensor in setup.sensors if sensor) and not found.swapped:
        found, retimed = channels.with_refined_clocks(setup, found, fit)
        known = ~fit.unknowns.mask(["delay"]) | (fit.unknowns.group != "")
        fit = _full(retimed, replace(fit, x=fit.x * known))
    return _sharpened(fit), found


def _from_warm_start(setup: Setup, start: WarmStart) -> Corrected | None:
    """The maximum near the start, unless a search might find a better one, or a fault."""
    theta = np.array(start.values["parameters"])
    setup = refined(setup, np.exp(theta))
    posterior = Posterior(setup, spans(setup))
    unknowns = posterior.unknowns
    if {k: len(v) for k, v in start.values.items()} != unknowns.sizes:
        return None
    x = np.concatenate(list(start.values.values()))
    try:
        first = start_at(posterior, x, unknowns.sd > 0, start.scales)
        fit = maximise(first, ROUNDS, TOLERANCE, learn_scales=True)
    except np.linalg.LinAlgError:
        return None
    moved = np.any(abs(fit["parameters"] - theta)[setup.stiffness] > STEP)
    if moved or not (converged(fit) and fits_to_the_noise(fit)):
        return None
    found = Corrected(fit, [Correction()] * len(setup.channels))
    if channels.silent_sensors(fit) or channels.with_tones_removed(found).tones:
        return None
    return found


def converged(fit: Fit) -> bool:
    """Whether the next step would move no stiffness by its standard deviation."""
    far = abs(fit.remaining) > np.sqrt(np.diag(fit.covariance()))
    return not np.any(far[fit.unknowns["parameters"]] & fit.setup.stiffness)


def _full(setup: Setup, like: Fit) -> Fit:
    """With every unknown free, on the whole record."""
    posterior = Posterior(setup, spans(setup))
    unknowns = posterior.unknowns
    start = start_at(
        posterior, unknowns.carried(like.unknowns, like.x), unknowns.sd > 0, like.scales
    )
    return maximise(start, ROUNDS, TOLERANCE, learn_scales=True)


def _sharpened(fit: Fit) -> Fit:
    """After a poor fit, a mode may lie broadly over a sharp peak and its neighbours."""
    if fits_to_the_noise(fit) or (x := sharpened(fit)) is None:
        return fit
    start = start_at(fit.posterior, x, fit.free, fit.scales)
    return min(fit, maximise(start, ROUNDS, TOLERANCE, learn_scales=True), key=exact_cost)


def _with_changes(fit: Fit, start: Fit) -> tuple[Fit, float]:
    """With the steps in stiffness that explain a poor fit; and the dispersion that is left."""
    scatter = changes.scatter(fit)
    while len(fit.setup.changes) < MOST_CHANGES:
        if fits_to_the_noise(fit) and scatter.evidence < changes.DECISIVE:
            break
        # A structure whose stiffness varies with its amplitude fits no better after one step.
        stepped = changes.with_step(fit, start, scatter)
        if stepped is None or not (mends(stepped, fit) or fits_to_the_noise(stepped)):
            break
        trial = _full(stepped.setup, stepped)
        after = changes.scatter(trial)
        steps = changes.sure_steps(trial, trial.covariance(after.dispersion))
        if len({time for time, *_ in steps}) < len(trial.setup.changes):
            break
        fit, start, scatter = trial, stepped, after
    return fit, scatter.dispersion


def _maxima(fit: Fit) -> list[Fit]:
    """The highest maximum, and then those that are about as high and clearly elsewhere."""
    places, found = np.flatnonzero(fit.setup.stiffness), [fit]

    def is_new(x: np.ndarray) -> bool:
        sds = (np.sqrt(np.diag(other.covariance())[places]) for other in found)
        return all(np.any(abs(x - o.x)[places] > 3 * sd) for o, sd in zip(found, sds, strict=True))

    samples = sum(part.segment.present.sum() for part in fit.parts) / fit.dispersion
    for x in isospectral(fit)[: 2 * MOST_RIVALS]:
        if len(found) > MOST_RIVALS or not is_new(x):
            continue
        # The frequencies are the same, so the bands are too. Most are plainly worse at once.
        rival = replace(fit, x=x, parts=fit.posterior.at(x, fit.parts))
        if rival.cost < fit.cost + samples + 100:
            rival = maximise(rival, 2, TOLERANCE)
            if rival.cost < fit.cost + samples / 50 + 10 * PLAUSIBLE:
                rival = maximise(rival, ROUNDS, TOLERANCE) if rival.remaining.any() else rival
                found += [rival] * is_new(rival.x)
    costs = np.array([exact_cost(other) for other in found] if len(found) > 1 else [0.0])
    return [found[k] for k in np.argsort(costs) if costs[k] < costs.min() + PLAUSIBLE]
