"""The joint filter of a calibrated model, advanced over steps as they arrive.

A run knows its record's amplitude beforehand, and this does not. So the process noise follows a
running mean of the sensors' squares, and the bands widen by the root of the running mean squared
innovation wherever that is above 1. While it is far above, the structure has changed or was struck,
so the covariance is reset at regular steps, and the filter learns motion and parameters anew.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import signal

from polyrate.estimators.channels.stream import Steps
from polyrate.estimators.compiled.interface import FilterSettings, FilterState
from polyrate.estimators.covariance import solve
from polyrate.estimators.gating import GATE, Gate
from polyrate.estimators.likelihoods.innovations.filter import Filter, FilterFamily
from polyrate.estimators.likelihoods.innovations.residuals import variances
from polyrate.estimators.likelihoods.innovations.setup import engine
from polyrate.estimators.likelihoods.unknowns import Unknowns
from polyrate.estimators.likelihoods.whittle import modal
from polyrate.estimators.likelihoods.whittle.modal import ample_energy
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns
from polyrate.estimators.motion.bands import Bands, ShapeErrors
from polyrate.estimators.motion.base import WIDER, WIDEST, scaled_covariance
from polyrate.estimators.motion.columns import (
    Band,
    Columns,
    LinearColumns,
    NonlinearColumns,
    Wanted,
)
from polyrate.estimators.motion.passes import Passes, fitted_model
from polyrate.estimators.series import NoiseLevels, Series
from polyrate.estimators.track import Track, empty_track
from polyrate.schemas import online as stored
from polyrate.schemas.warm_start import WarmStart
from polyrate.structures.state_space import StateSpace

if TYPE_CHECKING:
    from polyrate.estimators.compiled.engine import Engine
    from polyrate.estimators.compiled.nonlinear_engine import NonlinearEngine

Levels = tuple[np.ndarray, float]  # each sensor's mean and sd; and the intensity at that motion
MISFIT_PERIODS, MISFIT_STEPS = 10, 300  # the misfit is a mean over the longer of these
PRIOR_SAMPLES = 30.0  # with a misfit of 1, so that a few samples do not widen the bands by chance
MISFIT = 4.0  # a mean squared innovation at which the bands would be half too narrow
RESETS = 4  # at most, within the steps that the misfit is a mean over
QUIETEST = 0.01  # of the calibrated amplitude, which the motion at a start is always allowed
NO_ENVELOPE = np.zeros(1), np.ones(1)


class StreamFilter:
    def __init__(
        self,
        model: StateSpace,
        kernels: "Engine | NonlinearEngine",
        start: tuple[FilterSettings, FilterState],
        noise: NoiseLevels,
        read: Callable[[Track], Columns],
        steps_per_period: float,
        levels: Levels,
    ) -> None:
        """`read` gives the columns of the states from a track that has its covariances."""
        self.model, self.kernels, self.noise, self.read = model, kernels, noise, read
        self.settings, self.start = start
        self._run, (sizes, self.intensity) = kernels.start(*start), levels
        self.means, self.weights = sizes[:, 0], 1 / np.where(sizes[:, 1], sizes[:, 1], np.inf) ** 2
        self.longest_block = max(part.stop - part.start for part in kernels.blocks(2**13, True))
        self._memories = steps_per_period, max(MISFIT_PERIODS * steps_per_period, MISFIT_STEPS)
        self._amplitude, self._misfit = np.zeros((1, 2)), np.zeros((1, 2 * len(model.sensors)))
        self.worst_misfit = np.zeros(len(model.sensors))  # since the start
        self._steps, self._reset_steps = 0, int(self._memories[1] / RESETS)

        rest = empty_track(np.zeros(1), model.size, len(model.sensors), 0)
        rest = rest._replace(
            means=self.start.x[None],
            variances=np.diag(self.start.P)[None],
            covariances=self.start.P[None],
        )
        self.columns = list(read(rest))
        self._bands = np.array([n.endswith("_sd") and n[:-3] in self.columns for n in self.columns])

    @property
    def state(self) -> FilterState:
        return self._run.state

    def advance(self, steps: Steps) -> np.ndarray:
        """The rows of the states at these steps, as (steps, columns)."""
        if steps.fresh:
            self._run = self.kernels.start(self.settings, self._restarted(steps))
        parts, start = [], steps.rows.start
        while start < steps.rows.stop:  # cut at fixed counts, which the chunks have no part in
            stop = min(start + self._reset_steps - self._steps, steps.rows.stop)
            parts.append(self._over(steps.series, slice(start, stop)))
            start, self._steps = stop, (self._steps + stop - start) % self._reset_steps
            if not self._steps and self._latest_misfit > MISFIT:
                self._reset_covariance()
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _reset_covariance(self) -> None:
        state, theta = self.state, self.model.theta
        covariance = state.P + self.start.P
        covariance[theta, theta] += np.diag((WIDEST * state.x[theta]) ** 2)
        self._run = self.kernels.start(self.settings, state._replace(P=covariance))

    def _over(self, series: Series, steps: slice) -> np.ndarray:
        block = series.block(steps, self.noise, NO_ENVELOPE)
        present, squares = self._squares(block.measurements)
        sums, amplitude = _running(
            np.array([squares, present.sum(axis=1)]).T, self._memories[0], self._amplitude
        )
        block.forcing.intensity[:] = self.intensity * np.sqrt(
            (sums[:, 0] + 1e-9) / (sums[:, 1] + 1e-9)
        )

        track = self._run.over(block, covariances=True)
        self._amplitude, counted = amplitude, present & ~track.rejected
        squares = np.minimum(np.where(counted, track.innovations**2, 0.0), GATE**2)
        sums, self._misfit = _running(
            np.concatenate([squares, counted], axis=1), self._memories[1], self._misfit
        )
        squares, counts = sums[:, : present.shape[1]], sums[:, present.shape[1] :]
        misfit = (squares + PRIOR_SAMPLES) / (counts + PRIOR_SAMPLES)
        self.worst_misfit = np.maximum(self.worst_misfit, misfit.max(axis=0))
        self._latest_misfit = misfit[-1].max(initial=0.0)

        rows = np.array(list(self.read(track).values())).T
        rows[:, self._bands] *= np.sqrt(misfit.max(axis=1, initial=1.0))[:, None]
        return rows

    def _squares(self, measurements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which samples are there; and by step, the sum of their squares over the calibrated."""
        present = np.isfinite(measurements) & (self.weights > 0)
        return present, np.where(present, (measurements - self.means) ** 2, 0.0) @ self.weights

    def _restarted(self, steps: Steps) -> FilterState:
        """With the motion unknown again, but smaller if the first step's samples are.

        The parameters keep their values, unless they are lost.
        """
        first = slice(steps.rows.start, steps.rows.start + 1)
        samples = steps.series.block(first, self.noise, NO_ENVELOPE).measurements
        present, squares = self._squares(samples)
        share = squares[0] / present.sum() if present.sum() > 1 else 1.0
        sizes = np.full(self.model.size, min(QUIETEST + np.sqrt(share), 1.0))
        sizes[self.model.theta] = sizes[self.model.bias] = 1.0
        x, theta = self.start.x.copy(), self.model.theta
        if self.state.time is not None and np.all(
            abs(self.state.x[theta] - x[theta]) < abs(x[theta])
        ):
            x[theta] = self.state.x[theta]
        return self.start._replace(x=x, P=self.start.P * np.outer(sizes, sizes))

    def snapshot(self) -> stored.FilterState:
        x, covariance, time, gate = self.state
        return stored.FilterState(
            x=x.tolist(),
            covariance=covariance.tolist(),
            time=time,
            usual=gate.usual.tolist(),
            alarmed=gate.alarmed.tolist(),
            amplitude=self._amplitude[0].tolist(),
            misfit=self._misfit[0].tolist(),
            steps=self._steps,
        )

    def restore(self, saved: stored.FilterState) -> None:
        gate = Gate(self.start.gate.threshold, np.array(saved.usual), np.array(saved.alarmed))
        state = FilterState(np.array(saved.x), np.array(saved.covariance), saved.time, gate)
        self._run = self.kernels.start(self.settings, state)
        self._amplitude, self._misfit = np.array([saved.amplitude]), np.array([saved.misfit])
        self._steps = saved.steps


def _running(values: np.ndarray, steps: float, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's sum so far, forgotten over so many steps; and the next call's `memory`."""
    return signal.lfilter([1.0], [1.0, -np.exp(-1 / steps)], values, axis=0, zi=memory)


def _starting(unknowns: Unknowns, start: WarmStart) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The calibrated unknowns, their covariance, and the parameters' for the joint filter."""
    x = np.where(unknowns.learnt, unknowns.mean, unknowns.from_blocks(start.values))
    x[unknowns.open_delays] = 0.0
    covariance = solve(unknowns.precision(start.scales), np.eye(len(x)), unknowns.sd > 0)
    place = unknowns["parameters"]
    slopes = unknowns.slopes_at(unknowns.to_values(x[place]))
    return x, covariance, scaled_covariance(covariance[place, place], slopes, WIDER, WIDEST)


def linear_filter(
    setup: LinearSetup,
    unknowns: LinearUnknowns,
    start: WarmStart,
    noise: NoiseLevels,
    process: tuple[np.ndarray, np.ndarray],
    misses: tuple[float, float],
    wanted: Wanted,
    levels: Levels,
) -> StreamFilter:
    """`process` has the calibrated modes' circular frequencies and process-noise densities."""
    x, covariance, joint = _starting(unknowns, start)
    x[unknowns.mask(["frequency", "damping"]) & ~unknowns.learnt] = 0.0
    modes = modal.modes(setup, unknowns, x[None], 0)
    nearest = abs(np.log(modes.omega[0, :, None] / process[0])).argmin(axis=1)
    noise = replace(noise, density=(modes.shapes[0] * process[1][nearest]) @ modes.shapes[0].T)
    model, theta = fitted_model(setup, modes), unknowns.to_values(x[unknowns["parameters"]])
    no_record = Series(np.zeros(0), [], [])
    passes = Passes(model, setup, theta, modes, noise, ample_energy(setup, modes)[0], no_record)
    ukf, errors = passes.filter(joint), ShapeErrors(setup, unknowns, x[None], covariance, misses)
    columns = LinearColumns(Bands(model, noise.sensors, errors), wanted)
    return StreamFilter(
        model,
        passes.engine,
        (ukf.settings, ukf.state),
        noise,
        lambda track: columns.states(track, slice(None))[0],
        passes.period / model.interval,
        levels,
    )


def nonlinear_filter(
    family: FilterFamily,
    start: WarmStart,
    noise: NoiseLevels,
    period: float,
    wanted: Wanted,
    levels: Levels,
) -> StreamFilter:
    x, _, joint = _starting(family.unknowns, start)
    x[family.unknowns["initial"]] = 0.0  # the motion at the start is as large as it comes
    ukf = Filter(family, x, joint, GATE, noise)
    model, columns = ukf.model, NonlinearColumns(ukf.model, wanted)

    def read(track: Track) -> Columns:
        sd = np.sqrt(variances(lambda means: columns.quantities(model, means), track))
        band = Band(columns.quantities(model, track.means), sd)
        return columns.read(
            track, band, np.zeros((0, *sd[:, columns.elements].shape)), slice(None)
        ).columns

    settings = ukf.settings, ukf.start
    return StreamFilter(
        model, engine(model), settings, noise, read, period / model.interval, levels
    )
