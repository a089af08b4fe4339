"""Runs a structure's filter through the compiled kernels, a block of steps at a time."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints

from polyrate.estimators.kernels.algebra import matrix, padded
from polyrate.estimators.kernels.backward import Slopes, adjoint, run_backward
from polyrate.estimators.kernels.belief import belief, lane_count
from polyrate.estimators.kernels.constraints import constraints
from polyrate.estimators.kernels.dynamics import plant
from polyrate.estimators.kernels.forward import Noise, Output, Work, run_forward
from polyrate.estimators.kernels.tape import Tape, tape
from polyrate.estimators.series import Block
from polyrate.estimators.track import Track, empty_track, joined
from polyrate.schemas.errors import EstimationError
from polyrate.structures.model import Forcing, StructureModel

if TYPE_CHECKING:
    from polyrate.estimators.ukf import MultiRateUKF

BLOCK_BYTES = 128 * 2**20  # the most that a block's tape and covariances take


class Swept(NamedTuple):
    """One block, seen from both sides."""

    steps: slice
    filtered: Track
    smoothed: Track  # the same as `filtered` unless smoothing was asked for
    slopes: Slopes
    score: np.ndarray  # of this block and all later ones, for the state before it
    information: np.ndarray


class Breakdown(EstimationError):
    """The arithmetic failed. `track` holds the steps before."""

    def __init__(self, time: float, track: Track) -> None:
        super().__init__(f"The filter diverged at {time:g} s.")
        self.time, self.track = time, track


class StructureNoise:
    """A structure's process noise: the filter's `Q`, as densities."""

    def __init__(self, model: StructureModel) -> None:
        self.model = model
        self.kicks = np.zeros_like(model.inverse_mass)  # the velocities' covariance per second
        self.walks = np.zeros(model.size)  # each state's variance per second

    def __call__(self, x: np.ndarray, dt: float, u: Forcing) -> np.ndarray:
        model, half = self.model, np.zeros((len(x), len(x)))
        half[model.v, model.v] = self.kicks * u.intensity * dt / 2
        before, after = self.walks * dt, np.zeros(len(x))
        before[model.rise] += u.variance
        before[model.theta], after[model.theta] = 0.0, before[model.theta].copy()
        step = model.transition(x, dt, u)
        return step @ (half + np.diag(before)) @ step.T + half + np.diag(after)


class Engine:
    """The kernels' working memory for one model. The filter that owns it holds the estimate."""

    def __init__(self, model: StructureModel) -> None:
        self.model = model
        n, p, m = self.sizes = model.size, len(model.parameters), len(model.sensors)
        self.plant = plant(model, lane_count(n - p, p))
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

    def suits(self, ukf: "MultiRateUKF") -> bool:
        """Whether the filter is still one that the kernels compute exactly."""
        points, noise = ukf.points_fn, ukf._square(ukf.R, self.sizes[2])
        return (
            isinstance(ukf.Q, StructureNoise)
            and (ukf.fx, ukf.hx) == (self.model.advance, self.model.measure)
            and type(points) is MerweScaledSigmaPoints
            and points.beta >= points.alpha**2
            and np.array_equal(noise, np.diag(np.diag(noise)))
            and not np.isfinite(ukf._bounds()[:, self.sizes[1] :]).any()
        )

    def blocks(self, steps: int, covariances: bool) -> list[slice]:
        """Only the last block's tape outlives the forward pass, so that block is a full one."""
        n, p, m = self.sizes
        numbers = (n - p + 2 * m + 3 * n * covariances) * padded(n) + 2 * m * padded(m + 1)
        numbers += 8 * len(self.model.structure.dofs)  # for the results
        size = min(max(BLOCK_BYTES // (8 * numbers), 16), self.longest_block)
        return [slice(max(end - size, 0), end) for end in reversed(range(steps, 0, -size))]

    def record(
        self,
        ukf: "MultiRateUKF",
        time: np.ndarray,
        z: np.ndarray,
        forcing: Forcing,
        smooth: bool,
        covariances: bool,
    ) -> Track:
        if not smooth:
            return self.forward(ukf, Block(time, z, forcing), covariances, self.blank)

        def block(steps: slice) -> Block:
            return Block(time[steps], z[steps], Forcing(*(part[steps] for part in forcing)))

        tracks = [swept.smoothed for swept in self.sweep(ukf, len(time), block, True, covariances)]
        return joined(tracks[::-1])

    def forward(self, ukf: "MultiRateUKF", block: Block, covariances: bool, tape: Tape) -> Track:
        n, p, m = self.sizes
        points, limits = ukf.points_fn, constraints(*ukf._constraints())
        gamma = points.alpha * math.sqrt(n + points.kappa)
        weights = gamma, math.sqrt(points.beta - points.alpha**2)
        b = belief(np.asarray(ukf.x), ukf._square(ukf.P), weights, ukf._bounds()[:, :p], m)
        densities = (np.array(part, float, order="C") for part in (ukf.Q.kicks, ukf.Q.walks))
        noise = Noise(np.diag(ukf._square(ukf.R, m)).copy(), *densities)
        track = empty_track(block.time, n, m, len(limits.limits))
        covs = matrix(len(block.time) if covariances else 0, n, n)
        out = Output(track.means, track.variances, covs, *track[4:])
        dts = np.diff(block.time, prepend=block.time[:1] if ukf.time is None else ukf.time)
        gate = ukf._spikes._replace(threshold=float(ukf.gate))

        z, forcing = self._checked(block)

        done = run_forward(
            b, self.plant, self.work, noise, gate, limits, dts, z, forcing, out, tape
        )
        if done < len(dts) or not np.isfinite(b.mean).all():
            done = min(done, len(dts) - 1)
            raise Breakdown(block.time[done], Track(*(part[:done] for part in track)))
        ukf.x, ukf.P, ukf.time = b.mean, b.root @ b.root.T, float(block.time[-1])
        ukf.P[p:, p:] += b.spread[:, : n - p]
        return track._replace(covariances=covs[..., :n]) if covariances else track

    def _checked(self, block: Block) -> tuple[np.ndarray, Forcing]:
        """As the kernels need them, for those read without looking at sizes."""
        z, *parts = (np.ascontiguousarray(x, float) for x in (block.measurements, *block.forcing))
        steps, found = len(block.time), [x.shape for x in (z, *parts)]
        needed = [(steps, self.sizes[2]), *4 * [(steps, len(self.model.loads))], (steps,)]
        if found != needed:
            raise ValueError(f"Measurements and forcing need the shapes {needed}, not {found}.")
        return z, Forcing(*parts)

    def sweep(
        self,
        ukf: "MultiRateUKF",
        steps: int,
        block: Callable[[slice], Block],
        smooth: bool,
        covariances: bool = False,
    ) -> Iterator[Swept]:
        """Forward over all steps, then back, giving the last block first.

        Memory stays bounded because the forward pass keeps only each block's starting estimate,
        and the backward pass filters the block again from there.
        """
        blocks, starts = self.blocks(steps, smooth), []
        for part in blocks[:-1]:
            starts.append(_snapshot(ukf))
            self.forward(ukf, block(part), False, self.blank)
        starts.append(_snapshot(ukf))
        if len(self.tape.counts) < (longest := blocks[-1].stop - blocks[-1].start):
            self.tape = tape(longest, *self.sizes)

        n, _, m = self.sizes
        carried, end = adjoint(n, m), None
        for part, start in zip(blocks[::-1], starts[::-1], strict=True):
            ukf.__dict__.update(start)
            time, _, forcing = data = block(part)
            seconds = np.diff(time, prepend=time[0] if ukf.time is None else ukf.time)
            track = filtered = self.forward(ukf, data, smooth, self.tape)
            end = end or _snapshot(ukf)
            ukf.__dict__.update(end)

            r = len(ukf.Q.kicks)
            shapes = [(len(time), n)] * 2 + [(len(time), m)] * 2 + [(r, r)] * 2
            slopes, means = Slopes(*map(np.zeros, shapes)), filtered.means.copy()
            covs = matrix(len(time) if smooth else 0, n, n)
            if smooth:
                covs[..., :n] = filtered.covariances
            run_backward(carried, self.tape, seconds * forcing.intensity, means, covs, slopes)
            if smooth:
                filtered = filtered._replace(covariances=np.empty((len(time), 0, 0)))
                track = filtered._replace(
                    means=means.clip(*ukf._bounds()),
                    variances=np.einsum("kii->ki", covs[..., :n]).copy(),
                    covariances=covs[..., :n] if covariances else filtered.covariances,
                )
            yield Swept(
                part, filtered, track, slopes, carried.score[0, :n], carried.information[:, :n]
            )


def _snapshot(ukf: "MultiRateUKF") -> dict[str, object]:
    return {name: deepcopy(getattr(ukf, name)) for name in ("x", "P", "time", "_spikes")}
