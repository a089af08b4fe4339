"""Runs a structure's filter through the compiled kernels, a block of steps at a time."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

from polyrate.estimators.compiled.interface import (
    Breakdown,
    FilterSettings,
    FilterState,
    Gradient,
    Swept,
)
from polyrate.estimators.compiled.kernels.algebra import matrix, padded
from polyrate.estimators.compiled.kernels.backward import adjoint, run_backward
from polyrate.estimators.compiled.kernels.belief import belief, lane_count
from polyrate.estimators.compiled.kernels.constraints import constraints
from polyrate.estimators.compiled.kernels.dynamics import plant
from polyrate.estimators.compiled.kernels.forward import NoiseCovariances, Output, Work, run_forward
from polyrate.estimators.compiled.kernels.tape import Tape, tape
from polyrate.estimators.compiled.lowering.views import Reference
from polyrate.estimators.series import Block
from polyrate.estimators.track import Track, empty_track, joined
from polyrate.structures.model import StructureModel
from polyrate.structures.state_space import Forcing

BLOCK_BYTES = 128 * 2**20  # the most that a block's tape and covariances take


class Engine:
    """The kernels' working memory for one model."""

    def __init__(self, model: StructureModel, tolerance: float = 1e-11) -> None:
        """`tolerance` is a step's relative error, per radian of the fastest motion."""
        self.model = model
        n, p, m = self.sizes = model.size, len(model.parameters), len(model.sensors)
        self.plant = plant(model, lane_count(n - p, p), tolerance)
        self.work = Work(
            present=np.zeros(m, int),
            readings=matrix(m, self.plant.lanes.shape[1]),
            residual=np.zeros(m),
            sd=np.zeros(m),
            panel=matrix(m, padded(m) + padded(n - p) + padded(p + 1)),
            information=matrix(p + 1, 2 * padded(p + 1)),
        )
        self.longest_block = 2**15
        self.blank = self.tape = tape(0, *self.sizes)

    def blocks(self, steps: int, covariances: bool) -> list[slice]:
        """Only the last block's tape outlives the forward pass, so that block is a full one."""
        n, p, m = self.sizes
        numbers = (n - p + 2 * m + 3 * n * covariances) * padded(n) + 2 * m * padded(m + 1)
        numbers += 8 * len(self.model.dofs)  # for the results
        size = min(max(BLOCK_BYTES // (8 * numbers), 16), self.longest_block)
        return [slice(max(end - size, 0), end) for end in reversed(range(steps, 0, -size))]

    def record(
        self,
        settings: FilterSettings,
        state: FilterState,
        whole: Block,
        smooth: bool,
        covariances: bool,
    ) -> tuple[Track, FilterState]:
        if not smooth:
            return self.forward(settings, state, whole, covariances, self.blank)
        block = partial(sliced, whole)
        swept = list(self.sweep(settings, state, len(whole.time), block, True, covariances))
        return joined([part.smoothed for part in swept[::-1]]), swept[0].end

    def forward(
        self, s: FilterSettings, state: FilterState, block: Block, covariances: bool, tape: Tape
    ) -> tuple[Track, FilterState]:
        run = Run(self, s, state, tape)
        return run.over(block, covariances), run.state

    def start(self, settings: FilterSettings, state: FilterState) -> "Run":
        return Run(self, settings, state, self.blank)

    def sweep(
        self,
        settings: FilterSettings,
        state: FilterState,
        steps: int,
        block: Callable[[slice], Block],
        smooth: bool,
        covariances: bool = False,
    ) -> Iterator[Swept]:
        """Forward over all steps, then back, giving the last block first.

        Memory stays bounded because the forward pass keeps only each block's starting estimate,
        and the backward pass filters the block again from there.
        """
        blocks, starts = self.blocks(steps, smooth), [state]
        for part in blocks[:-1]:
            starts.append(self.forward(settings, starts[-1], block(part), False, self.blank)[1])
        if len(self.tape.counts) < (longest := blocks[-1].stop - blocks[-1].start):
            self.tape = tape(longest, *self.sizes)

        n, _, m = self.sizes
        carried, end = adjoint(n, m), None
        for part, start in zip(blocks[::-1], starts[::-1], strict=True):
            time, _, forcing = data = block(part)
            filtered, after = self.forward(settings, start, data, smooth, self.tape)
            track, end, seconds = filtered, end or after, intervals(start.time, data)

            r = len(settings.density)
            shapes = [(len(time), n)] * 2 + [(len(time), m)] * 2 + [(r, r)] * 2
            gradient, means = Gradient(*map(np.zeros, shapes)), filtered.means.copy()
            covs = matrix(len(time) if smooth else 0, n, n)
            if smooth:
                covs[..., :n] = filtered.covariances
            run_backward(carried, self.tape, seconds * forcing.intensity, means, covs, gradient)
            if smooth:
                filtered = filtered._replace(covariances=np.empty((len(time), 0, 0)))
                track = filtered._replace(
                    means=means.clip(*settings.bounds),
                    variances=np.einsum("kii->ki", covs[..., :n]).copy(),
                    covariances=covs[..., :n] if covariances else filtered.covariances,
                )
            score, information = carried.score[0, :n], carried.information[:, :n]
            yield Swept(part, filtered, track, gradient, score, information, end)


class Run:
    """A forward pass that stays in the kernels' own form from one block to the next.

    A short block then costs little more than its steps.
    """

    def __init__(self, engine: Engine, s: FilterSettings, state: FilterState, tape: Tape) -> None:
        _, p, m = engine.sizes
        self.engine, self.time, self.gate = engine, state.time, deepcopy(state.gate)
        self.belief = belief(state.x, state.P, (s.gamma, s.kurtosis), s.bounds[:, :p], m)
        levels = s.sensor_noise, s.density, s.random_walk, s.correlation
        noise = NoiseCovariances(*(np.array(part, float, order="C") for part in levels))
        limits, self.constraints = constraints(s.rows, s.limits), len(s.limits)
        # A reference does not keep its arrays alive, so they are held too.
        self._held = self.belief, engine.plant, engine.work, noise, self.gate, limits, tape
        self._references: list[Any] = list(map(Reference, self._held))

    def over(self, block: Block, covariances: bool) -> Track:
        """Filters the next steps. Raises Breakdown, after which the run is of no more use."""
        n, _, m = self.engine.sizes
        track = empty_track(block.time, n, m, self.constraints)
        covs = matrix(len(block.time) if covariances else 0, n, n)
        out = Output(track.means, track.variances, covs, *track[4:])
        dts, (z, forcing) = (
            intervals(self.time, block),
            checked(block, m, len(self.engine.model.loads)),
        )
        *lasting, tape = self._references
        done = run_forward(*lasting, dts, z, forcing, out, tape)  # type: ignore[call-arg]
        if done < len(dts) or not np.isfinite(self.belief.mean).all():
            done = min(done, len(dts) - 1)
            raise Breakdown(block.time[done], Track(*(part[:done] for part in track)))
        self.time = float(block.time[-1])
        return track._replace(covariances=covs[..., :n]) if covariances else track

    @property
    def state(self) -> FilterState:
        (n, p, _), b = self.engine.sizes, self.belief
        cov = b.root @ b.root.T
        cov[p:, p:] += b.conditional[:, : n - p]
        return FilterState(b.mean.copy(), cov, self.time, deepcopy(self.gate))


def intervals(before: float | None, block: Block) -> np.ndarray:
    """Each step's length, after the time `before` the block. The first of all has none."""
    first = block.time[0] if before is None else before
    return block.time - np.concatenate([[first], block.time[:-1]])


def sliced(whole: Block, steps: slice) -> Block:
    time, z, forcing = whole
    return Block(time[steps], z[steps], Forcing(*(part[steps] for part in forcing)))


def checked(block: Block, sensors: int, loads: int) -> tuple[np.ndarray, Forcing]:
    """As the kernels need them, for those read without looking at sizes."""
    z, *parts = (np.ascontiguousarray(x, float) for x in (block.measurements, *block.forcing))
    steps, found = len(block.time), [x.shape for x in (z, *parts)]
    needed = [(steps, sensors), *4 * [(steps, loads)], (steps,)]
    if found != needed:
        raise ValueError(f"Measurements and forcing need the shapes {needed}, not {found}.")
    return z, Forcing(*parts)
