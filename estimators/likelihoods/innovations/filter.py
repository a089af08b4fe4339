"""The filter that one value of the unknowns stands for, and its passes over the record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from polyrate.estimators.compiled.interface import FilterSettings, FilterState
from polyrate.estimators.filters.region import region
from polyrate.estimators.filters.ukf import SIGMA_SPACING
from polyrate.estimators.gating import gate
from polyrate.estimators.likelihoods.innovations.setup import NonlinearSetup, engine
from polyrate.estimators.likelihoods.innovations.unknowns import NonlinearUnknowns
from polyrate.estimators.likelihoods.unknowns import FLOOR
from polyrate.estimators.series import Block, LoadHold, NoiseLevels
from polyrate.estimators.signals.sampling import advanced
from polyrate.estimators.track import Track
from polyrate.schemas.record import Channel
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.nonlinear import NonlinearModel

MARGIN = 500  # steps on either side of a block, for shifting its samples in time


class FilterFamily:
    """What the filters at all values of the unknowns share."""

    def __init__(self, setup: NonlinearSetup, sizes: np.ndarray | None = None) -> None:
        """The `sizes` are taken from the record, unless they are given."""
        self.setup, self.unknowns = setup, NonlinearUnknowns(setup)
        self._sizes = sizes

    @cached_property
    def sizes(self) -> np.ndarray:
        """For each of the model's own states, then each load: the change that moves a sensor by
        its RMS within one period. Noise levels are relative to these, so units do not matter."""
        if self._sizes is not None:
            return self._sizes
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

    family: FilterFamily
    x: np.ndarray
    covariance: np.ndarray | None = None
    gate: float = np.inf
    calibrated_noise: NoiseLevels | None = None  # in place of what `x` and the record give

    def __getitem__(self, name: str) -> np.ndarray:
        return self.x[self.family.unknowns[name]]

    @cached_property
    def moving(self) -> np.ndarray:
        """For each estimated parameter, whether it is in the state."""
        return (self.family.setup.prior.drift > 0) | (self.covariance is not None)

    @cached_property
    def model(self) -> NonlinearModel:
        model = self.family.setup.model
        values = model.start.copy()
        values[model.estimated] = self.family.unknowns.to_values(self["parameters"])
        if isinstance(model, HystereticModel):
            model = model.with_masses(np.exp(self["mass"]))
            model.exponents = np.exp(self["exponent"]).clip(1)
        return model.holding(values, model.estimated[self.moving])

    @cached_property
    def gains(self) -> np.ndarray:
        return self.family.unknowns.gains(self.x)

    def samples(self, sensor: int, steps: slice) -> Channel:
        """A sensor's samples at these steps, with its gain and delay undone."""
        setup, delay = self.family.setup, self["delay"][sensor]
        near = setup.sensors[sensor].within(slice(steps.start - MARGIN, steps.stop + MARGIN))
        values = (
            advanced(setup.time[near.steps], near.values, delay) if delay and near else near.values
        )
        return replace(near, values=values / self.gains[sensor]).within(steps)

    @cached_property
    def noise(self) -> NoiseLevels:
        if self.calibrated_noise:
            return self.calibrated_noise
        setup, model, n = self.family.setup, self.model, len(self.model.sensors)
        own, count = len(model.initial), len(model.loads)
        sizes = self.family.sizes
        squares = np.where(np.r_[setup.used, setup.measured], setup.variances, 0.0)
        # A given noise is a floor. The model's error may call for more.
        variances = (
            np.fmax(np.r_[setup.given.sensors, setup.given.loads], FLOOR * squares)
            + np.exp(self["noise"]) * squares
        )
        variances[:n] = np.where(setup.used, variances[:n], 1.0)
        loads, coefficients = variances[n:], np.zeros(count)
        correlation, factors = np.eye(count + len(model.drifting)), {}
        levels = self["load"], self["correlation_time"], self["coherence"]
        for group, level, time, shared in zip(setup.unknown_inputs, *levels, strict=True):
            squares[n + group] = np.mean(sizes[own + group] ** -2.0) ** -1
            given = setup.given.loads[group]
            loads[group] = np.where(np.isnan(given), np.exp(level) * squares[n + group], given)
            coefficients[group] = np.exp(-model.interval / (np.exp(time) * setup.period))
            correlation[np.ix_(group, group)] = 0.99 * special.expit(shared)
            for j in group[np.isnan(given)]:
                power = np.interp(setup.time[setup.holds[j].steps], *setup.envelope)
                factors[int(j)] = power**2 / np.mean(power**2)
        np.fill_diagonal(correlation, 1.0)

        places = [(model.sensors + model.loads).index(name) for name in model.drifting]
        channels: list[Channel | LoadHold] = [*setup.sensors, *setup.holds]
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
        setup, model, levels = self.family.setup, self.model, np.exp(self["process"])
        squares = self.family.sizes[: len(model.initial)] ** 2 / setup.period
        if not isinstance(model, HystereticModel):
            return np.diag(levels * squares)
        shape, r = model.linear.inverse_mass, model.linear.core.size
        if not len(levels):
            return setup.given.process * model.structure.heaviest * shape
        return levels * np.min(squares[r : 2 * r] / np.diag(shape)) * shape

    @cached_property
    def settings(self) -> FilterSettings:
        model, setup = self.model, self.family.setup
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
            np.exp(self["initial"]) * self.family.sizes[: len(model.initial)] ** 2
        )
        if isinstance(model, HystereticModel):
            variances[model.plastic] = 0.0  # a set from before the record is a sensor's offset
        cov = np.diag(variances)
        cov[model.bias, model.bias] = self.noise.bias_covariance
        if self.covariance is not None:
            cov[model.theta, model.theta] = self.covariance
        return FilterState(model.initial_state(), cov, None, gate(self.gate, len(model.sensors)))

    def block(self, steps: slice) -> Block:
        setup, count = self.family.setup, len(self.model.sensors)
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
        kernels, state = engine(self.model), self.start
        if smooth:
            smoothed = kernels.smoothed(self.settings, state, blocks, self.block)
            yield from (track for track, _ in smoothed)
            return
        run = kernels.start(self.settings, state)
        yield from (run.over(self.block(steps), covariances) for steps in blocks)
