"""The motion of a nonlinear model, from its fit.

The filter takes the fitted values as known. So it also runs at some draws from the posterior, and
a band's variance is the filter's own plus their scatter.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import linalg

from polyrate.estimators.channels.corrections import CorrectedRecord
from polyrate.estimators.compiled.interface import FilterState
from polyrate.estimators.gating import GATE
from polyrate.estimators.inference.fit import Z95, Fit
from polyrate.estimators.likelihoods.innovations import yielding
from polyrate.estimators.likelihoods.innovations.filter import Filter
from polyrate.estimators.likelihoods.innovations.likelihood import (
    InnovationsLikelihood,
    in_parallel,
)
from polyrate.estimators.likelihoods.innovations.residuals import variances
from polyrate.estimators.likelihoods.innovations.setup import engine
from polyrate.estimators.motion.base import Motion, Progress, Rows, in_reverse
from polyrate.estimators.motion.columns import Band, NonlinearColumns, Stretch, Wanted
from polyrate.estimators.track import Track
from polyrate.structures.hysteretic import HystereticModel

DRAWS = 12
NEAR = 0.1  # draws go this share of the way, and their effects are scaled up, as in a linearisation


class NonlinearMotion(Motion):
    fit: Fit[InnovationsLikelihood]
    form_error_varies = True  # a law's error depends on the motion

    def __init__(
        self, fit: Fit[InnovationsLikelihood], record: CorrectedRecord, wanted: Wanted
    ) -> None:
        """`record` is as the fit got it, with `fit.corrections` undone."""
        self.fit, self.work = fit, 0
        ukf, whole = fit.likelihood.filter, slice(0, len(record.timeline.time))
        used = fit.likelihood.setup.used
        sensors = [ukf.samples(i, whole) if used[i] else s for i, s in enumerate(record.sensors)]
        self.record = replace(record, corrections=fit.total_corrections(), sensors=sensors)
        self.noise, self.period = ukf.noise, fit.likelihood.setup.period
        self.envelope = fit.likelihood.setup.envelope
        self.columns = NonlinearColumns(ukf.model, wanted)

    def stretches(
        self, smooth: bool, rows: Rows, progress: Progress, scratch: Path | None = None
    ) -> Iterator[Stretch]:
        blocks = self._blocks(smooth, progress)
        for *parts, values, sd, draws in in_reverse(blocks, scratch) if smooth else blocks:
            track = Track(*parts)
            yield self.columns.read(track, Band(values, sd), draws, rows(track))

    def _joint_steps(self, covariance: np.ndarray) -> Iterator[tuple[Track, FilterState]]:
        ukf = Filter(self.fit.likelihood.family, self.fit.posterior.x, covariance, GATE)
        kernels = engine(ukf.model)
        run = kernels.start(ukf.settings, ukf.start)
        for steps in kernels.blocks(len(self.record.timeline.time)):
            self.work += steps.stop - steps.start
            yield run.over(ukf.block(steps), False), run.state

    def _blocks(self, smooth: bool, progress: Progress) -> Iterator[list[np.ndarray]]:
        """Each block's track, quantities, their sd and the elements' draws.

        When smoothed, the last block comes first.
        """
        likelihood, quantities = self.fit.likelihood, self.columns.quantities
        x, draws, count = likelihood.x.copy(), self._draws(), len(self.record.timeline.time)
        if likelihood.steps.start:  # the fit has not seen how the record begins
            x[likelihood.unknowns["initial"]] = 0.0
        best = Filter(likelihood.family, x, gate=GATE)
        drawn = [Filter(likelihood.family, x + offset, gate=GATE) for offset, _ in draws]
        width = quantities(best.model, best.start.x[None]).shape[1]
        blocks = engine(best.model).blocks(count, DRAWS + width // 8)
        passes = [ukf.tracks(blocks, smooth, ukf is best) for ukf in [best, *drawn]]
        self.work += len(passes) * (2 * count + blocks[-1].start if smooth else count)
        sets = yielding.set_errors(likelihood) if isinstance(best.model, HystereticModel) else None

        for done in range(1, len(blocks) + 1):
            track, *others = in_parallel(next, passes, best.model)
            if sets:
                share = np.interp(track.time, likelihood.smoothed.time, sets[1])[:, None, None]
                track.covariances[:, best.model.own, best.model.own] += share * sets[0]
                track = track._replace(variances=np.einsum("kii->ki", track.covariances))
            values = quantities(best.model, track.means)
            squares, kept = variances(lambda means: quantities(best.model, means), track), []
            for ukf, other, (_, weight) in zip(drawn, others, draws, strict=True):
                offset = weight * (quantities(ukf.model, other.means) - values)
                squares += offset**2
                kept.append(offset[:, self.columns.elements])
            progress("smoothing" if smooth else "filtering", done / len(blocks))
            shape = len(drawn), *values[:, self.columns.elements].shape
            track = track._replace(covariances=np.empty((len(values), 0, 0)))
            yield [*track, values, np.sqrt(squares), np.reshape(kept, shape)]

    def _draws(self) -> list[tuple[np.ndarray, float]]:
        """Offsets of the unknowns, each with the factor on its effect. Noise levels are held."""
        posterior = self.fit.posterior
        free = np.flatnonzero(posterior.free[: posterior.unknowns["noise"].start])
        count, draws = min(len(free), DRAWS), []
        if count:
            strengths, axes = linalg.eigh(posterior.covariance[np.ix_(free, free)])
            # Orthonormal mixtures of the principal axes, which are exact if there are few.
            mixtures = np.linalg.qr(np.random.default_rng(0).standard_normal((len(free), count)))[0]
            offsets = np.zeros((count, len(posterior.x)))
            offsets[:, free] = NEAR * (axes * np.sqrt(strengths.clip(0)) @ mixtures).T
            draws = [(offset, np.sqrt(len(free) / count) / NEAR) for offset in offsets]
        return draws + [(other.x - posterior.x, 1 / Z95) for other in self.fit.secondary_modes]
