"""filterpy's unscented Kalman filter, for sensors that are not all sampled at once."""

import inspect
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints
from numpy.typing import ArrayLike

from polyrate.estimators.compiled.interface import FilterState
from polyrate.estimators.filters import arguments, dispatch
from polyrate.estimators.filters.steps import SteppingUKF
from polyrate.estimators.filters.stepwise import step_through
from polyrate.estimators.protocol import Model
from polyrate.estimators.series import Block
from polyrate.estimators.times import seconds
from polyrate.estimators.track import Track
from polyrate.structures.state_space import Forcing

if TYPE_CHECKING:
    from polyrate.estimators.compiled.engine import Engine
    from polyrate.estimators.compiled.nonlinear_engine import NonlinearEngine

NOT_STEPS = {"constrain", "filter_record", "batch_filter"}
SIGMA_SPACING = 0.5  # for a structure, in standard deviations; wider points leave the physical


class MultiRateUKF(SteppingUKF):
    """Each prediction has its own time step, and each update its own sensors.

    The constructor is filterpy's, with `hx` and `R` covering all `dim_z` sensors.

    Attributes:
        x, P: The state, (dim_x,), and its covariance. `P`, `Q` and `R` are each one variance, a
            diagonal or a matrix.
        Q: The process noise over the constructor's `dt`, which is scaled to each step; or a
            function with the arguments of `fx`.
        R: The measurement noise of all sensors.
        gate: Rejects a lone outlier whose innovation is this many standard deviations.
        time: In seconds, at which `x` holds. None until `filter_record` has been called.
    """

    @classmethod
    def for_structure(cls, model: Model) -> Self:
        """A filter for a model, such as `build_model` gives.

        It starts at rest, with the study's parameters, and is sure of both. Set `P` and `R`, and
        any process noise in `Q.density` and `Q.random_walk`.
        """
        n = model.size
        points = MerweScaledSigmaPoints(n, alpha=SIGMA_SPACING / math.sqrt(n), beta=2.0, kappa=0.0)
        ukf = cls(n, len(model.sensors), model.interval, model.measure, model.advance, points)
        ukf.x, ukf.P, ukf.Q = model.initial_state(), np.zeros((n, n)), model.process_noise()
        ukf._model = model
        return ukf

    def filter_record(
        self,
        time: ArrayLike,
        measurements: ArrayLike,
        inputs: Sequence[Any] | np.ndarray | Forcing | None = None,
        *,
        smooth: bool = False,
        covariances: bool = False,
        compiled: bool = True,
    ) -> Track:
        """Filter a record. `x` and `P` hold at the first time; a later call carries on.

        Args:
            time: (steps,), never decreasing: seconds, or dates, which count from the first.
            measurements: (steps, dim_z), with NaN for absent sensors.
            inputs: A row per step. `inputs[k]` reaches `fx` as `u`, for the step into `time[k]`.
                For a structure it is (steps, loads), in SI.
            smooth: Return the Rauch-Tung-Striebel estimate. `x` and `P` stay the filter's.
            covariances: Also return whole covariances, (steps, dim_x, dim_x).
            compiled: False keeps a structure's filter in Python too.
        """
        time, origin = seconds(time, None if self.time is None else self._origin)
        if self.time is not None and origin is not self._origin:
            raise ValueError(
                "time holds dates, but the last call had seconds. Keep to one of them."
            )
        dts, z = arguments.record(time, measurements, self._dim_z, self.time)
        self._origin = origin
        model = self._model
        if model is None:
            rows = None if inputs is None else arguments.rows(inputs)
            return step_through(self, time, dts, z, rows, smooth, covariances)
        if np.shape(self.x) != (model.size,):
            raise ValueError(
                f"x has shape {np.shape(self.x)}, but the model needs {(model.size,)}."
            )
        settings = dispatch.settings_for(self, model, self._region) if compiled else None
        if settings is None or self._is_customised() or self._engine is None:
            steps = model.step_inputs(inputs, len(time))
            return step_through(self, time, dts, z, steps, smooth, covariances)
        block = Block(time, z, self._engine.model.forcing(inputs, len(time)))
        start = FilterState(*self._estimate(), self.time, self._gate())
        track, end = self._engine.record(settings, start, block, smooth, covariances)
        self.x, self.P, self.time, (_, self._usual, self._alarmed) = end
        self._own_P = self.P.copy()
        if smooth:
            return track._replace(means=self._region.holding(track.means))
        self._region.check(track)
        return track

    def _is_customised(self) -> bool:
        """Whether a subclass or an assignment has replaced a step, which the kernels would miss."""
        ours = next(c for c in type(self).__mro__ if c.__module__.startswith(__package__))
        steps = {name for name, _ in inspect.getmembers(ours, inspect.isfunction)} - NOT_STEPS
        return any(
            getattr(getattr(self, name), "__func__", None) is not getattr(ours, name)
            for name in steps
            if not name.startswith("__")
        )

    @cached_property
    def _engine(self) -> "Engine | NonlinearEngine | None":
        return dispatch.engine_for(self._model)
