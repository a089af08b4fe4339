"""A fitted linear model with its record and its noise, and the compiled filter's passes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polyrate.estimators.compiled.availability import require_kernels
from polyrate.estimators.compiled.interface import FilterSettings, FilterState, Swept
from polyrate.estimators.filters import dispatch
from polyrate.estimators.filters.region import region
from polyrate.estimators.filters.ukf import MultiRateUKF
from polyrate.estimators.gating import GATE, gate
from polyrate.estimators.likelihoods.whittle import modal
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.series import Block, NoiseLevels, Series
from polyrate.estimators.track import Track
from polyrate.structures.model import StructureModel

if TYPE_CHECKING:
    from polyrate.estimators.compiled.engine import Engine

TOLERANCE = 1e-6  # of a step, per radian of the fastest mode. It is far less for the slower ones
UNSEEN_DAMPING = 0.1  # of a mode that every sensor's filter blocks, or it would alias
AFTER_CHANGE = 0.01  # of each mode's energy: the error that a change at a rough time leaves


class Step(NamedTuple):
    """From this step of the timeline on, the parameters are `factors` times what they were."""

    first: int
    factors: np.ndarray


@dataclass
class Pass:
    """A compiled filter on its way through a record."""

    settings: FilterSettings
    state: FilterState


def fitted_model(setup: LinearSetup, modes: modal.Modes) -> StructureModel:
    """The model that has this one set of modes, with their errors and the fitted masses."""
    damping, omega = modes.damping[0].copy(), modes.omega[:, : len(setup.omega)]
    blocked = 1 - modal.passed(setup, omega)[0, setup.used].max(axis=0)
    damping += np.diag(blocked * (2 * UNSEEN_DAMPING * omega[0] - np.diag(damping)).clip(0))
    values, mass, forces, every_omega, shapes = (stack[0] for stack in modes[:5])
    return setup.model.calibrated(values, mass, forces, every_omega, shapes, damping)


@dataclass
class Passes:
    model: StructureModel  # as `fitted_model` gives it
    setup: LinearSetup
    theta: np.ndarray  # the fitted parameters, at the record's start
    fitted: modal.Modes  # one set
    noise: NoiseLevels
    energy: float  # expected in each mode at the first step
    series: Series
    changes: list[Step] = field(default_factory=list)
    work: int = 0  # steps filtered so far, forward or backward
    kept: "np.ndarray | slice" = field(
        default_factory=lambda: slice(None)
    )  # the model's parameters

    def keeping(self, kept: np.ndarray) -> "Passes":
        """With the other parameters out of the state, which makes each step far cheaper."""
        changes = [change._replace(factors=change.factors[kept]) for change in self.changes]
        model, theta = self.model.keeping(kept), self.theta[kept]
        return replace(self, model=model, theta=theta, changes=changes, work=0, kept=kept)

    @property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Circular frequencies and mass-normalised shapes."""
        return self.fitted.omega[0], self.fitted.shapes[0]

    @property
    def period(self) -> float:
        return float(2 * np.pi / self.modes[0][0])

    @cached_property
    def envelope(self) -> tuple[np.ndarray, np.ndarray]:
        return self.series.envelope(self.period)

    @cached_property
    def engine(self) -> "Engine":
        require_kernels()
        from polyrate.estimators.compiled.engine import Engine

        return Engine(self.model, TOLERANCE)

    def motion(self, energy: "np.ndarray | float") -> np.ndarray:
        """The state's covariance if the modes hold this much energy."""
        (omega, shapes), model = self.modes, self.model
        cov = np.zeros((model.size, model.size))
        cov[model.u, model.u] = (shapes * energy / omega**2) @ shapes.T
        cov[model.v, model.v] = (shapes * energy) @ shapes.T
        return cov

    def filter(self, covariance: np.ndarray | None = None) -> Pass:
        """The joint filter, from the parameters' `covariance`; with none, one that holds them."""
        model, noise, prior = self.model, self.noise, self.setup.prior
        ukf = MultiRateUKF.for_structure(model)
        bounds = np.outer([-np.inf, np.inf], np.ones(model.size))
        ukf.x[model.theta], ukf.P = self.theta, self.motion(self.energy)
        ukf.P[model.bias, model.bias] = noise.bias_covariance
        ukf.R, ukf.Q.density, ukf.Q.correlation = noise.sensors, noise.density, noise.correlation
        ukf.Q.random_walk[model.bias] = noise.random_walk
        if covariance is not None:
            ukf.P[model.theta, model.theta] = covariance
            ukf.Q.random_walk[model.theta] = prior.drift[self.kept] ** 2
            if self.setup.bounded:
                bounds[:, model.theta] = prior.lower[self.kept], prior.upper[self.kept]
        settings = dispatch.settings_for(ukf, model, region(model.size, *bounds))
        assert settings is not None
        return Pass(settings, FilterState(ukf.x, ukf.P, None, gate(GATE, len(model.sensors))))

    def forward(self, ukf: Pass, covariances: bool = False) -> Iterator[Track]:
        for steps in self._epochs(len(self.series.time)):
            ukf.state = self._entering(steps, ukf.state)
            yield from self._through(ukf, steps, covariances)

    def sweep(
        self, ukf: Pass, stop: int | None = None, smooth: bool = False, covariances: bool = False
    ) -> Iterator[Swept]:
        """Forward and back, giving the last block first. Nothing is smoothed across a change."""
        epochs, starts = self._epochs(stop or len(self.series.time)), [ukf.state]
        for before, steps in pairwise(epochs):
            for _ in self._through(ukf, before, False):
                pass
            starts.append(self._entering(steps, ukf.state))
            ukf.state = starts[-1]
        for steps, start in zip(epochs[::-1], starts[::-1], strict=True):
            self.work += (count := steps.stop - steps.start)

            def block(part: slice, steps: slice = steps) -> Block:
                return self._block(_shifted(part, steps))

            sweep = self.engine.sweep(ukf.settings, start, count, block, smooth, covariances)
            yield from (swept._replace(steps=_shifted(swept.steps, steps)) for swept in sweep)

    def noise_evidence(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What one forward and backward pass says of the noise on the states.

        Args:
            weights: (states, columns). The states' terms are summed with each column.

        Returns:
            The squared scores and the information, each of shape (steps, columns). Then for each
            bias the ratio of those two, which is MacKay's factor on its random walk.
        """
        time = self.series.time
        sums, walks = np.zeros((2, len(time), weights.shape[1])), np.zeros((2, self.model.size))
        seconds = np.diff(time, prepend=time[0])
        for swept in self.sweep(self.filter()):
            both = np.array([swept.gradient.state_scores**2, swept.gradient.state_information])
            sums[:, swept.steps] = both @ weights
            walks += seconds[swept.steps] @ both
        return sums[0], sums[1], (walks[0] / walks[1].clip(1e-300))[self.model.bias]

    def _epochs(self, stop: int) -> list[slice]:
        edges = sorted({0, stop, *(change.first for change in self.changes if change.first < stop)})
        return [slice(a, b) for a, b in pairwise(edges)]

    def _through(self, ukf: Pass, steps: slice, covariances: bool) -> Iterator[Track]:
        for part in self.engine.blocks(steps.stop - steps.start, covariances):
            block = self._block(_shifted(part, steps))
            track, ukf.state = self.engine.record(
                ukf.settings, ukf.state, block, False, covariances
            )
            yield track

    def _block(self, steps: slice) -> Block:
        self.work += steps.stop - steps.start
        return self.series.block(steps, self.noise, self.envelope)

    def _entering(self, steps: slice, state: FilterState) -> FilterState:
        """The state after any change of stiffness at the first of these steps."""
        model, (omega, shapes) = self.model, self.modes
        for change in (change for change in self.changes if change.first == steps.start > 0):
            x, to_modal = state.x.copy(), shapes.T @ model.core.mass
            x[model.theta] *= change.factors
            energy = (omega * (to_modal @ x[model.u])) ** 2 + (to_modal @ x[model.v]) ** 2
            state = state._replace(x=x, P=state.P + self.motion(energy * AFTER_CHANGE))
        return state


def _shifted(part: slice, steps: slice) -> slice:
    return slice(steps.start + part.start, steps.start + part.stop)
