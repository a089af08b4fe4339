"""One estimation: a model, a record, what is known beforehand, and passes of the filter over it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg

from polyrate.estimators.compiled.availability import compile_kernels
from polyrate.estimators.compiled.interface import FilterSettings, FilterState, Swept
from polyrate.estimators.filters import dispatch
from polyrate.estimators.filters.region import region
from polyrate.estimators.filters.ukf import MultiRateUKF
from polyrate.estimators.gating import gate
from polyrate.estimators.series import Block, NoiseLevels, Series
from polyrate.estimators.signals.health import only_noise
from polyrate.estimators.track import Track
from polyrate.schemas.errors import PolyrateError
from polyrate.structures.model import StructureModel

if TYPE_CHECKING:
    from polyrate.estimators.compiled.engine import Engine

GATE = 6.0  # standard deviations; clean samples never lie beyond, and real ones have long tails


class Prior(NamedTuple):
    """Per estimated parameter, in SI."""

    start: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    drift: np.ndarray  # per root second

    def clip(self, theta: np.ndarray) -> np.ndarray:
        return theta.clip(self.lower, self.upper)


class Setting(NamedTuple):
    """All that a pass starts from."""

    theta: np.ndarray
    covariance: np.ndarray  # of theta
    energy: float  # expected in each mode at the first step
    noise: NoiseLevels


@dataclass
class Pass:
    """A compiled filter on its way through a record."""

    settings: FilterSettings
    state: FilterState


def require_kernels() -> None:
    """Compiles the kernels, or loads them from disk. A run would take hours without them."""
    if reason := compile_kernels():
        raise PolyrateError(
            f"The filter cannot be compiled ({reason}). Unset NUMBA_DISABLE_JIT, and install the "
            "tested numba and llvmlite: pip install -c constraints.txt ."
        )


@dataclass
class Problem:
    model: StructureModel
    series: Series
    prior: Prior
    given: NoiseLevels  # NaN where the data must tell
    work: list[int] = field(default_factory=list)  # the steps of each pass, forward or backward

    def variant(self, **changes: Any) -> "Problem":
        """The same model on other data, sharing the working memory and the count of work."""
        other = replace(self, **changes)
        other.engine = self.engine
        return other

    def within(self, sds: float) -> "Problem":
        """With the parameters capped: one that runs away makes every step slow."""
        upper = np.minimum(self.prior.upper, self.prior.start + sds * self.prior.sd)
        return self.variant(prior=self.prior._replace(upper=upper))

    @cached_property
    def stiffness(self) -> np.ndarray:
        """For each estimated parameter, whether it is a stiffness. The others are damping."""
        return self.model.structure.is_stiffness()[self.model.estimated]

    @cached_property
    def silent(self) -> dict[str, bool]:
        """For each sensor that the filter hears, whether it holds nothing but noise."""
        sensors = zip(self.model.sensors, self.series.sensors, strict=True)
        return {name: only_noise(s.values) for name, s in sensors if len(s.values)}

    @property
    def driven(self) -> bool:
        """Whether there are loads, and all are measured."""
        return bool(self.series.loads and self.series.measured.all())

    @property
    def outnumbered(self) -> bool:
        """Whether unknown loads are as many as the sensors, so that their spectrum matters."""
        return bool(np.sum(~self.series.measured) >= len(self.silent))

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.model.core.modes(self.model.core.start)

    @cached_property
    def period(self) -> float:
        return float(2 * np.pi / self.modes[0][0])

    @cached_property
    def envelope(self) -> tuple[np.ndarray, np.ndarray]:
        """Model error grows with the motion, so its variance follows the motion's amplitude."""
        times, power = self.series.envelope(self.period)
        return times, np.sqrt(power)

    @cached_property
    def noise_shapes(self) -> np.ndarray:
        """Columns of the model error's velocities: random forces that feed all modes alike."""
        mass = self.model.structure.mass
        return linalg.cholesky(self.model.inverse_mass * np.diag(mass).max(), lower=True)

    @cached_property
    def engine(self) -> "Engine":
        require_kernels()
        from polyrate.estimators.compiled.engine import Engine

        return Engine(self.model)

    def motion(self, energy: float) -> np.ndarray:
        """The state's covariance if every mode holds this much energy."""
        (omega, shapes), model = self.modes, self.model
        cov = np.zeros((model.size, model.size))
        cov[model.u, model.u] = energy * (shapes / omega**2) @ shapes.T
        cov[model.v, model.v] = energy * model.inverse_mass
        return cov

    def filter(self, setting: Setting, constrained: bool = True) -> Pass:
        model, noise = self.model, setting.noise
        ukf = MultiRateUKF.for_structure(model)
        bounds = np.outer([-np.inf, np.inf], np.ones(model.size))
        if constrained:
            bounds[:, model.theta] = self.prior.lower, self.prior.upper
        ukf.x[model.theta], ukf.P = setting.theta, self.motion(setting.energy)
        ukf.P[model.theta, model.theta] = setting.covariance
        ukf.P[model.bias, model.bias] = np.diag(self._bias_variances(noise))
        ukf.R, walk = noise.sensors, ukf.Q.random_walk
        ukf.Q.density = (self.noise_shapes * noise.process) @ self.noise_shapes.T
        walk[model.theta], walk[model.bias] = self.prior.drift**2, noise.random_walk
        settings = dispatch.settings_for(ukf, model, region(model.size, *bounds))
        assert settings is not None
        return Pass(settings, FilterState(ukf.x, ukf.P, None, gate(GATE, len(model.sensors))))

    def _bias_variances(self, noise: NoiseLevels) -> list[float]:
        """A channel's bias may be as large as its readings; an unknown load's, as its wander."""
        model, series = self.model, self.series
        channels = dict(
            zip(model.sensors + model.loads, series.sensors + series.loads, strict=True)
        )
        variances = []
        for name, walk in zip(model.drifting, noise.random_walk, strict=True):
            values = channels[name].values[np.isfinite(channels[name].values)]
            variances.append(np.mean(values**2) if len(values) else 100 * walk * self.period)
        return variances

    def block(self, part: slice, steps: slice, noise: NoiseLevels) -> Block:
        """`part` counts from the start of `steps`."""
        self.work.append(part.stop - part.start)
        shifted = slice(steps.start + part.start, steps.start + part.stop)
        return self.series.block(shifted, steps.start, noise, self.envelope)

    def forward(
        self, ukf: Pass, steps: slice, noise: NoiseLevels, covariances: bool = False
    ) -> Iterator[Track]:
        for part in self.engine.blocks(steps.stop - steps.start, covariances):
            block = self.block(part, steps, noise)
            track, ukf.state = self.engine.record(
                ukf.settings, ukf.state, block, False, covariances
            )
            yield track

    def sweep(
        self, ukf: Pass, steps: slice, noise: NoiseLevels, smooth: bool = False
    ) -> Iterator[Swept]:
        count, covariances = steps.stop - steps.start, self.model.reduced
        self.work.append(count)
        return self.engine.sweep(
            ukf.settings,
            ukf.state,
            count,
            lambda part: self.block(part, steps, noise),
            smooth,
            covariances,
        )
