"""Runs a nonlinear model's filter through the compiled kernels, a block of steps at a time."""

from collections.abc import Callable, Iterator
from copy import deepcopy

import numba
import numpy as np

from polyrate.estimators.compiled.engine import BLOCK_BYTES, checked, intervals, sliced
from polyrate.estimators.compiled.interface import Breakdown, FilterSettings, FilterState
from polyrate.estimators.compiled.kernels.algebra import matrix, padded
from polyrate.estimators.compiled.kernels.constraints import constraints
from polyrate.estimators.compiled.kernels.forward import Output
from polyrate.estimators.compiled.kernels.points import Points
from polyrate.estimators.compiled.kernels.smoother import run_smoother
from polyrate.estimators.compiled.kernels.unscented import (
    Extras,
    Levels,
    Moments,
    System,
    run_readings,
    run_unscented,
)
from polyrate.estimators.compiled.kernels.yielding import yielding
from polyrate.estimators.compiled.lowering.packs import WIDE, WIDTH
from polyrate.estimators.compiled.user_functions import Binding, obstacle
from polyrate.estimators.series import Block
from polyrate.estimators.track import Track, empty_track, joined
from polyrate.schemas.errors import EstimationError
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.nonlinear import NonlinearModel
from polyrate.structures.user_model import UserModel


class NonlinearEngine:
    """It keeps no working memory, so threads may share one."""

    def __init__(self, model: NonlinearModel) -> None:
        self.model = model

    @property
    def threads(self) -> int:
        """How many passes are worth running at once."""
        if isinstance(self.model, UserModel) and obstacle(self.model):
            return 1
        return min(numba.config.NUMBA_NUM_THREADS, 8)  # type: ignore[attr-defined]

    def blocks(self, steps: int, copies: int = 1) -> list[slice]:
        """Short enough for so many passes to hold their covariances at once."""
        n = self.model.size
        size = int(np.clip(BLOCK_BYTES // (8 * (4 + copies) * n * padded(n)), 16, 2**13))
        return [slice(first, min(first + size, steps)) for first in range(0, steps, size)]

    def record(
        self,
        settings: FilterSettings,
        state: FilterState,
        whole: Block,
        smooth: bool,
        covariances: bool,
    ) -> tuple[Track, FilterState]:
        if not smooth:
            return self._forward(settings, state, whole, covariances)[:2]
        blocks = self.blocks(len(whole.time))
        parts = list(self.smoothed(settings, state, blocks, lambda steps: sliced(whole, steps)))
        track = joined([track for track, _ in parts[::-1]])
        blank = np.empty((len(track.time), 0, 0))
        return track if covariances else track._replace(covariances=blank), parts[0][1]

    def start(self, settings: FilterSettings, state: FilterState) -> "NonlinearRun":
        return NonlinearRun(self, settings, state)

    def whitened(
        self, settings: FilterSettings, state: FilterState, block: Block
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's innovation given all before it, in standard deviations; and those."""
        extras = self._forward(settings, state, block, False, whiten=True)[2]
        return extras.white, extras.scale

    def smoothed(
        self,
        settings: FilterSettings,
        state: FilterState,
        blocks: list[slice],
        block: Callable[[slice], Block],
    ) -> Iterator[tuple[Track, FilterState]]:
        """The last block first, each with its covariances and with the filter's state at its end.

        The forward pass keeps only each block's start, and the backward one filters it again.
        """
        n, starts = self.model.size, [state]
        for steps in blocks[:-1]:
            starts.append(self._forward(settings, starts[-1], block(steps), False)[1])
        last = None
        for steps, start in zip(blocks[::-1], starts[::-1], strict=True):
            track, end, extras = self._forward(settings, start, block(steps), True, keep=True)
            means, covs = np.vstack([start.x, track.means]), matrix(len(track.time) + 1, n, n)
            covs[0, :, :n], covs[1:, :, :n] = start.P, track.covariances
            if last:
                means[-1], covs[-1] = last
            scratch = matrix(n, 3 * padded(n)), matrix(3, n, n)
            run_smoother(means, covs, extras.predicted, extras.ahead, *scratch)
            last, covs = (means[0], covs[0].copy()), covs[1:, :, :n]
            variances = np.einsum("kii->ki", covs).copy()
            means = means[1:].clip(*settings.bounds)
            yield track._replace(means=means, variances=variances, covariances=covs), end

    def read(self, states: np.ndarray) -> np.ndarray:
        """For each row, what the sensors read, and then a user's model's outputs."""
        system, binding = self._system()
        readings, count = (
            np.zeros((len(states), len(system.points.readings))),
            len(system.estimated),
        )
        free = np.outer([-np.inf, np.inf], np.ones(count))
        if not run_readings(system, free, np.ascontiguousarray(states), readings):
            raise EstimationError(binding.explain())
        return readings

    def _system(self) -> tuple[System, Binding]:
        model, loads = self.model, len(self.model.loads)
        own = model if isinstance(model, UserModel) else None
        count = model.size + loads + 1
        half = padded(count, WIDE // 2)
        lanes, values = matrix(model.size, 2 * half), matrix(len(model.start) + 1, 2 * half)
        values[:-1] = model.start[:, None]
        rows = loads, loads, len(own.readings if own else model.sensors)
        points = Points(count, half, values, lanes[model.own], *(matrix(k, 2 * half) for k in rows))
        biases = model.biases(model.loads + model.sensors)
        biases = np.where(biases.any(axis=1), biases.argmax(axis=1), -1)
        binding = Binding(own)
        structure = yielding(model if isinstance(model, HystereticModel) else None)
        rest = model.estimated.astype(int), biases, float(model.longest)
        return System(structure, binding.functions, points, lanes, *rest), binding

    def _moments(self, s: FilterSettings, state: FilterState, points: Points) -> Moments:
        n, m, half = self.model.size, len(self.model.sensors), points.half
        cov, weights, most = matrix(n, n), matrix(2, half), max(n, m)
        cov[:, :n], weights[:, :n], weights[0, n : points.used - 1] = state.P, 0.5 / s.gamma, 0.5
        return Moments(
            state.x.astype(float),
            cov,
            float(s.gamma),
            float(s.kurtosis),
            weights,
            bounds=s.bounds[:, self.model.theta].copy(),
            root=matrix(n, n),
            spread=matrix(most, 2 * half),
            turned=matrix(2 * half, most),
            panel=matrix(m, padded(m) + padded(n) + WIDTH),
            picked=matrix(m, 2 * half),
            present=np.zeros(m, int),
            column=np.zeros(most),
        )

    def _forward(
        self,
        s: FilterSettings,
        state: FilterState,
        block: Block,
        covariances: bool,
        whiten: bool = False,
        keep: bool = False,
    ) -> tuple[Track, FilterState, Extras]:
        model, steps = self.model, len(block.time)
        n, m, loads = model.size, len(model.sensors), len(model.loads)
        system, binding = self._system()
        moments, gate = self._moments(s, state, system.points), deepcopy(state.gate)
        root = np.linalg.cholesky(s.correlation[:loads, :loads])
        levels = (
            s.sensor_noise,
            s.density,
            s.random_walk,
            s.travel,
            root,
            s.correlation[loads:, loads:],
        )
        sensors, *others = (np.array(part, float, order="C") for part in levels)
        track, covs = (
            empty_track(block.time, n, m, len(s.limits)),
            matrix(steps * covariances, n, n),
        )
        extras = Extras(
            np.full((steps * whiten, m), np.nan),
            np.full((steps * whiten, m), np.nan),
            np.zeros((steps * keep, n)),
            matrix(steps * keep, n, 2 * padded(n)),
        )
        done = run_unscented(
            moments,
            system,
            Levels(sensors, model.driven.start, *others),
            gate,
            constraints(s.rows, s.limits),
            intervals(state.time, block),
            *checked(block, m, loads),
            Output(track.means, track.variances, covs, *track[4:]),
            extras,
        )
        if done < steps:
            before = Track(*(part[:done] for part in track))
            raise Breakdown(block.time[done], before, binding.explain())
        track = track._replace(covariances=covs[..., :n]) if covariances else track
        return (
            track,
            FilterState(moments.mean, moments.cov[:, :n].copy(), float(block.time[-1]), gate),
            extras,
        )


class NonlinearRun:
    """A forward pass from one block to the next, like the linear engine's `Run`."""

    def __init__(
        self, engine: NonlinearEngine, settings: FilterSettings, state: FilterState
    ) -> None:
        self.engine, self.settings, self.state = engine, settings, state

    def over(self, block: Block, covariances: bool) -> Track:
        track, self.state = self.engine.record(self.settings, self.state, block, False, covariances)
        return track
