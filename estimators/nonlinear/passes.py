"""The filter that one value of the unknowns stands for, and its passes over the record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from polyrate.estimators.calibration.whittle import FLOOR
from polyrate.estimators.compiled.interface import FilterSettings, FilterState
from polyrate.estimators.filters.region import region
from polyrate.estimators.filters.ukf import SIGMA_SPACING
from polyrate.estimators.gating import gate
from polyrate.estimators.nonlinear.setup import Setup, engine
from polyrate.estimators.nonlinear.unknowns import Unknowns
from polyrate.estimators.series import Block, NoiseLevels, Samples
from polyrate.estimators.signals.sampling import advanced
from polyrate.estimators.track import Track
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.nonlinear import NonlinearModel

MARGIN = 500  # steps on either side of a block, for shifting its samples in time


class Problem:
    """A setup with its unknowns, and with the size of each state and load."""

    def __init__(self, setup: Setup, work: int = 0) -> None:
        self.setup, self.unknowns = setup, Unknowns(setup)
        self.work = work  # steps filtered so far, forward or backward

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of the own states, then the loads: a change of this size moves a sensor by its RMS."""
        setup, series = self.setup, self.setup.series
        model = setup.model.holding(setup.model.start, np.zeros(0, int))
        count = int(np.clip(np.searchsorted(series.time, series.time[0] + setup.period), 5, 500))
        ones = np.ones((count, len(model.loads)))
        known = [np.nan_to_num(load.values[0]) for load in series.loads]
        start = np.r_[model.initial, known]
        free = settings_of(model, model.process_noise().density, np.ones(len(model.sensors)))

        def readings(x: np.ndarray) -> np.ndarray:
            mean = np.pad(x[: len(model.initial)], (0, model.size - len(model.initial)))
            state = FilterState(mean, np.zeros((model.size,) * 2), None, gate(np.inf, 0))
            forcing = model.forcing(ones * x[len(model.initial) :], count)
            block = Block(
                series.time[:count], np.full((count, len(model.sensors)), np.nan), forcing
            )
            means = engine(model).record(free, state, block, False, False)[0].means
            return engine(model).read(means)[:, : len(setup.used)][:, setup.used]

        base, nudges = readings(start), 1e-6 * np.maximum(np.abs(start), 0.01)
        changes = np.array([readings(start + nudge) - base for nudge in np.diag(nudges)])
        variances = setup.variances[: len(setup.used)][setup.used]
        effects = np.sqrt(np.max(np.mean(changes**2, axis=1) / variances, axis=1))
        return np.divide(nudges, effects, out=np.maximum(np.abs(start), 1.0), where=effects > 0)


def settings_of(model: NonlinearModel, density: np.ndarray, sensors: np.ndarray) -> FilterSettings:
    """With no other noise, and no constraints."""
    free, noise = region(model.size), model.process_noise()
    rest = noise.random_walk, noise.correlation, free.bounds, free.rows, free.limits, noise.travel
    return FilterSettings(SIGMA_SPACING, np.sqrt(2), sensors, density, *rest)


@dataclass(frozen=True)
class Filter:
    """Only the parameters that drift are in its state, unless it is given their `covariance`."""

    problem: Problem
    x: np.ndarray
    covariance: np.ndarray | None = None
    gate: float = np.inf

    def __getitem__(self, name: str) -> np.ndarray:
        return self.x[self.problem.unknowns[name]]

    @cached_property
    def moving(self) -> np.ndarray:
        """For each estimated parameter, whether it is in the state."""
        return (self.problem.setup.prior.drift > 0) | (self.covariance is not None)

    @cached_property
    def model(self) -> NonlinearModel:
        model = self.problem.setup.model
        values = model.start.copy()
        values[model.estimated] = self.problem.unknowns.values(self.x)
        if isinstance(model, HystereticModel):
            model = model.with_masses(np.exp(self["mass"]))
            model.exponents = np.exp(self["exponent"]).clip(1)
        return model.holding(values, model.estimated[self.moving])

    @cached_property
    def gains(self) -> np.ndarray:
        return self.problem.unknowns.gains(self.x)

    def samples(self, sensor: int, steps: slice) -> Samples:
        """With the sensor's gain and delay undone."""
        series, delay = self.problem.setup.series, self["delay"][sensor]
        near, values = series.sensors[sensor].within(
            slice(steps.start - MARGIN, steps.stop + MARGIN)
        )
        if delay and len(near) > 1:
            values = advanced(series.time[near], values, delay)
        return Samples(near, values / self.gains[sensor]).within(steps)

    @cached_property
    def noise(self) -> NoiseLevels:
        setup, model, n = self.problem.setup, self.model, len(self.model.sensors)
        own, count = len(model.initial), len(model.loads)
        sizes = self.problem.sizes
        squares = np.where(np.r_[setup.used, setup.series.measured], setup.variances, 0.0)
        # A given noise is a floor. The model's error may call for more.
        variances = np.fmax(setup.given, FLOOR * squares) + np.exp(self["noise"]) * squares
        variances[:n] = np.where(setup.used, variances[:n], 1.0)
        loads, coefficients = variances[n:], np.zeros(count)
        correlation, factors = np.eye(count + len(model.drifting)), {}
        levels = self["load"], self["correlation_time"], self["coherence"]
        for group, level, time, shared in zip(setup.unknown_inputs, *levels, strict=True):
            squares[n + group] = np.mean(sizes[own + group] ** -2.0) ** -1
            given = setup.given[n + group]
            loads[group] = np.where(np.isnan(given), np.exp(level) * squares[n + group], given)
            coefficients[group] = np.exp(-model.interval / (np.exp(time) * setup.period))
            correlation[np.ix_(group, group)] = 0.99 * special.expit(shared)
            for j in group[np.isnan(given)]:
                power = np.interp(setup.series.time[setup.series.loads[j].steps], *setup.envelope)
                factors[int(j)] = power**2 / np.mean(power**2)
        np.fill_diagonal(correlation, 1.0)

        places = [(model.sensors + model.loads).index(name) for name in model.drifting]
        channels = setup.series.sensors + setup.series.loads
        # A channel's bias may be as large as its readings. An unknown load's starts from nothing.
        offsets = [np.mean(np.nan_to_num(channels[i].values) ** 2) for i in places]
        walks = np.exp(self["walk"]) * squares[places] / setup.period
        return NoiseLevels(
            variances[:n],
            loads,
            coefficients,
            walks,
            np.diag(offsets),
            correlation,
            self._density(),
            {},
            factors,
        )

    def _density(self) -> np.ndarray:
        setup, model, levels = self.problem.setup, self.model, np.exp(self["process"])
        squares = self.problem.sizes[: len(model.initial)] ** 2 / setup.period
        if not isinstance(model, HystereticModel):
            return np.diag(levels * squares)
        shape, r = model.linear.inverse_mass, model.linear.core.size
        if not len(levels):
            return setup.process_noise * model.structure.heaviest * shape
        return levels * np.min(squares[r : 2 * r] / np.diag(shape)) * shape

    @cached_property
    def settings(self) -> FilterSettings:
        model, setup = self.model, self.problem.setup
        plain = settings_of(model, self.noise.density, self.noise.sensors)
        plain.random_walk[model.theta] = setup.prior.drift[self.moving] ** 2
        plain.random_walk[model.bias] = self.noise.random_walk
        if isinstance(model, HystereticModel):
            limits = model.law.properties(model.start)[1]
            plain.travel[-len(limits) :] = np.exp(self["plastic"]) * limits
        bounds = plain.bounds.copy()
        if setup.bounded:
            bounds[:, model.theta] = setup.prior.lower[self.moving], setup.prior.upper[self.moving]
        allowed = region(model.size, *bounds)
        return plain._replace(
            correlation=self.noise.correlation,
            bounds=bounds,
            rows=allowed.rows,
            limits=allowed.limits,
        )

    @cached_property
    def start(self) -> FilterState:
        model = self.model
        variances = np.zeros(model.size)
        variances[model.own] = (
            np.exp(self["initial"]) * self.problem.sizes[: len(model.initial)] ** 2
        )
        if isinstance(model, HystereticModel):
            variances[model.plastic] = 0.0  # a set from before the record is a sensor's offset
        cov = np.diag(variances)
        cov[model.bias, model.bias] = self.noise.bias_covariance
        if self.covariance is not None:
            cov[model.theta, model.theta] = self.covariance
        return FilterState(model.initial_state(), cov, None, gate(self.gate, len(model.sensors)))

    def block(self, steps: slice) -> Block:
        self.problem.work += steps.stop - steps.start
        setup, count = self.problem.setup, len(self.model.sensors)
        series = replace(setup.series, sensors=[self.samples(i, steps) for i in range(count)])
        block = series.block(steps, self.noise, setup.envelope)
        block.forcing.value[:] /= self.gains[count:]
        if self.gate == np.inf:  # a gate would make the likelihood jump
            rows, sensors = setup.spikes
            inside = (steps.start <= rows) & (rows < steps.stop)
            block.measurements[rows[inside] - steps.start, sensors[inside]] = np.nan
        return block

    def over(self, block: Block, smooth: bool = False, covariances: bool = False) -> Track:
        return engine(self.model).record(self.settings, self.start, block, smooth, covariances)[0]

    def tracks(self, blocks: list[slice], smooth: bool, covariances: bool) -> Iterator[Track]:
        """When smoothed, the last block comes first, and every one has its covariances."""
        own, state = engine(self.model), self.start
        if smooth:
            self.problem.work += blocks[-1].stop
            yield from (
                track for track, _ in own.smoothed(self.settings, state, blocks, self.block)
            )
            return
        for steps in blocks:
            track, state = own.record(self.settings, state, self.block(steps), False, covariances)
            yield track
