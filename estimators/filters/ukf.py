"""filterpy's unscented Kalman filter, for sensors that are not all sampled at once."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.typing import ArrayLike

from polyrate.estimators.compiled.interface import FilterState
from polyrate.estimators.covariance import inverse, log_determinant
from polyrate.estimators.filters import arguments, dispatch
from polyrate.estimators.filters.region import region
from polyrate.estimators.filters.stepwise import step_through
from polyrate.estimators.filters.unscented import Joint, Space, draw, joint
from polyrate.estimators.gating import gate, screen
from polyrate.estimators.protocol import Model
from polyrate.estimators.series import Block
from polyrate.estimators.track import Track
from polyrate.schemas.errors import EstimationError
from polyrate.structures.model import Forcing

if TYPE_CHECKING:
    from polyrate.estimators.compiled.engine import Engine

Function = Callable[..., Any]
NOT_STEPS = {"constrain", "filter_record", "batch_filter"}
ROUNDING = 1e-15  # of a predicted variance
SIGMA_SPACING = 0.5  # for a structure, in standard deviations; wider points leave the physical


class MultiRateUKF(UnscentedKalmanFilter):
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

    x: np.ndarray
    P: np.ndarray
    Q: Any
    active: np.ndarray

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.gate = math.inf
        self.time: float | None = None  # at which x holds, once `filter_record` has been called
        self._spikes = gate(self.gate, self._dim_z)
        self._region = region(self._dim_x)
        self._model: Model | None = None
        self._forget()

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

    def predict(
        self,
        dt: float | None = None,
        UT: Function | None = None,
        fx: Function | None = None,
        **fx_args: Any,
    ) -> None:
        """Move the estimate on by one step.

        Args:
            dt: The step in seconds; by default the constructor's.
            UT, fx: In place of the unscented transform and of `fx`, for this step.
            fx_args: Go to `fx`.
        """
        dt = self._dt if dt is None else dt
        ahead = self._ahead(self.x, self.P, dt, None, UT, fx or self.fx, fx_args)
        self.x, self.sigmas_f = ahead.mean, ahead.images
        # After a wide prior, what is lost to rounding must count as unknown, not as exact.
        self.P = ahead.cov + ROUNDING * np.diag(np.diag(ahead.cov))
        self.x_prior, self.P_prior = self.x.copy(), self.P.copy()
        self.time = None if self.time is None else self.time + dt

    def update(
        self,
        z: ArrayLike | None,
        R: ArrayLike | None = None,
        UT: Function | None = None,
        hx: Function | None = None,
        *,
        sensors: Sequence[int] | None = None,
        **hx_args: Any,
    ) -> None:
        """Take in the sensors that are present. Other keyword arguments go to `hx`.

        Either `z` has a place for every output of `hx`, with NaN for the absent ones, or `sensors`
        lists the outputs that `z` holds. The argument `R` goes with `z`, place by place, and the
        attribute `R` with the outputs of `hx`. Each is one variance, a diagonal or a matrix.
        """
        given = arguments.samples([] if z is None else z, "z").ravel()
        self._forget()
        self.x, self.P = np.array(self.x, float), self._square(self.P)
        self._make_feasible()
        if not np.isnan(given).all():
            self.sigmas_f = draw(self.points_fn, self.x, self.P, self.state_add)
            measure = hx or self.hx
            self.sigmas_h = self._at(
                self.sigmas_f, lambda s: measure(s, **hx_args), self.residual_z
            )
            self._absorb(*self._placed(given, sensors, R), UT, own=hx in (None, self.hx))
        self.x_post, self.P_post = self.x.copy(), self.P.copy()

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
            time: (steps,), in seconds, never decreasing.
            measurements: (steps, dim_z), with NaN for absent sensors.
            inputs: A row per step. `inputs[k]` reaches `fx` as `u`, for the step into `time[k]`.
                For a structure it is (steps, loads), in SI.
            smooth: Return the Rauch-Tung-Striebel estimate. `x` and `P` stay the filter's.
            covariances: Also return whole covariances, (steps, dim_x, dim_x).
            compiled: False keeps a structure's filter in Python too.
        """
        time, dts, z = arguments.record(time, measurements, self._dim_z, self.time)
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
        gated = self._spikes._replace(threshold=float(self.gate))
        start = FilterState(np.asarray(self.x), self._square(self.P), self.time, gated)
        track, end = self._engine.record(settings, start, block, smooth, covariances)
        self.x, self.P, self.time, self._spikes = end
        if smooth:
            return track._replace(means=self._region.holding(track.means))
        self._region.check(track)
        return track

    def rts_smoother(
        self,
        Xs: np.ndarray,
        Ps: np.ndarray,
        Qs: Sequence[np.ndarray] | None = None,
        dts: ArrayLike | None = None,
        UT: Function | None = None,
        inputs: Sequence[Any] | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Smoothed means and covariances, and the gains, from the filtered ones.

        `Xs` is (steps, dim_x) and `Ps` is (steps, dim_x, dim_x).
        `Qs[k]`, `dts[k]` and `inputs[k]` belong to the step into k, as in `batch_filter`.
        """
        means, covs, gains = np.array(Xs, float), np.array(Ps, float), np.zeros(np.shape(Ps))
        steps = np.broadcast_to(self._dt if dts is None else dts, len(means))
        if any(part is not None and len(part) != len(means) for part in (Ps, Qs, inputs)):
            raise ValueError(f"Ps, Qs and inputs each need a row for all {len(means)} of Xs.")
        for k in range(len(means) - 1, 0, -1):
            args = {} if inputs is None else {"u": inputs[k]}
            noise = None if Qs is None else Qs[k]
            ahead = self._ahead(means[k - 1], covs[k - 1], steps[k], noise, UT, self.fx, args)
            gain = gains[k - 1] = ahead.cross() @ inverse(ahead.cov)
            change = gain @ self.residual_x(means[k], ahead.mean)
            means[k - 1] = self.state_add(means[k - 1], change)
            covs[k - 1] = ahead.remaining(gain) + gain @ covs[k] @ gain.T
        return self._region.holding(means), covs, gains

    def _ahead(
        self, x: Any, cov: Any, dt: float, noise: Any, UT: Any, fx: Function, args: dict[str, Any]
    ) -> Joint:
        """The state before and after a step."""
        if not 0 <= dt < math.inf:
            raise ValueError(f"dt = {dt}, but a step must be finite and not negative.")
        x = np.array(x, float)
        before = after = draw(self.points_fn, x, self._square(cov), self.state_add)
        # No time, no change; but a structure's loads move on even then.
        if dt > 0 or dt == self._dt or self._model is not None:
            after = self._at(before, lambda s: fx(s, dt, **args), self.residual_x)
            if self._model is not None:
                after += before - self._region.clip(before)  # or the spread would shrink
            noise = self._process_noise(x, dt, args) if noise is None else noise
        if not np.isfinite(after).all():
            raise EstimationError("fx returned NaN or infinity. Check the model, or narrow P.")
        noise = arguments.covariance(0.0 if noise is None else noise, self._dim_x, "Q")
        space = Space(self.x_mean, self.residual_x)
        return joint(self, x, before, after, noise, space, UT)

    def _at(self, points: np.ndarray, function: Function, residual: Function) -> np.ndarray:
        """A row of the function's values per point, without a call outside the bounds."""
        within = self._region.clip(points)
        # A structure's points are wide enough apart to be clipped, as the compiled path does.
        if self._model is not None or np.array_equal(within, points):
            return np.array([function(s) for s in within], float).reshape(len(points), -1)
        return np.array([self._region.extended(function, s, residual) for s in points])

    def _process_noise(self, x: np.ndarray, dt: float, args: dict[str, Any]) -> ArrayLike:
        if callable(self.Q):
            return self.Q(x, dt, **args)
        if dt != self._dt and not self._dt:
            raise ValueError("Q is the noise over the constructor's dt, so make that positive.")
        return arguments.noise(self.Q, self._dim_x, "Q") * (1 if dt == self._dt else dt / self._dt)

    def _placed(self, given: np.ndarray, sensors: Any, R: Any) -> tuple[np.ndarray, np.ndarray]:
        """The measurement and its noise, spread over all outputs of `hx`."""
        outputs = self.sigmas_h.shape[1]
        places = arguments.places(sensors, len(given), outputs)
        z, noise = np.full(outputs, np.nan), np.zeros((outputs, outputs))
        z[places] = given
        if R is None:
            return z, arguments.noise(self.R, outputs, "The filter's R")
        noise[np.ix_(places, places)] = arguments.noise(R, len(given), "R, which goes with z,")
        return z, noise

    def _absorb(self, z: np.ndarray, noise: np.ndarray, UT: Function | None, own: bool) -> None:
        """`own` says that these are the filter's own sensors, whose history the gate knows."""
        absent = np.isnan(z)
        if not np.isfinite(self.sigmas_h[:, ~absent]).all():
            raise EstimationError("hx returned NaN or infinity. Check the model, or narrow P.")
        # The user's mean and residual functions see all outputs, each in its usual place.
        readings = np.where(np.isfinite(self.sigmas_h), self.sigmas_h, 0.0)
        space = Space(self.z_mean, self.residual_z)
        seen = joint(self, self.x, self.sigmas_f, readings, noise, space, UT)
        residual = np.asarray(self.residual_z(np.where(absent, seen.mean, z), seen.mean))
        self.innovation_sd = np.where(absent, np.nan, np.sqrt(np.diag(seen.cov).clip(0)))
        self.innovations = residual / np.where(self.innovation_sd == 0, np.inf, self.innovation_sd)
        self.rejected = np.zeros(len(z), bool)
        if own and len(z) == self._dim_z:
            self._reject_spike(np.flatnonzero(~absent))
        used = ~absent & ~self.rejected
        if not used.any():
            return
        seen = seen.only(used)
        self.z, self.y, self.S, self.SI = z[used], residual[used], seen.cov, inverse(seen.cov)
        self.K = seen.cross() @ self.SI
        self.P = seen.remaining(self.K)
        distance = max(float(self.y @ self.SI @ self.y), 0.0)
        self._apply_gain(distance)
        # filterpy's own figures fail where the sensors' scales differ widely.
        self._log_likelihood = -(distance + log_determinant(2 * np.pi * self.S)) / 2
        self._mahalanobis, self._likelihood = math.sqrt(distance), None

    def _reject_spike(self, present: np.ndarray) -> None:
        watch = self._spikes._replace(threshold=float(self.gate))
        spike = screen(watch, present, self.innovations)
        if spike >= 0:
            self.rejected[present[spike]] = True

    def _apply_gain(self, distance: float) -> None:
        """`distance` is r'S^-1 r, which a constrained gain needs."""
        self.x = self.state_add(self.x, self.K @ self.y)

    def _make_feasible(self) -> None:
        self.x, active = self._region.nearest(self.x)
        self.active = self.active | active

    def _forget(self) -> None:
        """Leave nothing of the last update to be taken for this one's."""
        self.z, self.y, self.S = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        self.SI, self.K = np.zeros((0, 0)), np.zeros((self._dim_x, 0))
        self.innovations, self.innovation_sd = np.full((2, self._dim_z), np.nan)
        self.rejected = np.zeros(self._dim_z, bool)
        self.active = np.zeros(len(self._region.limits), bool)
        self._log_likelihood, self._likelihood, self._mahalanobis = 0.0, None, 0.0

    def _square(self, value: Any) -> np.ndarray:
        return arguments.covariance(value, self._dim_x, "P")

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
    def _engine(self) -> "Engine | None":
        return dispatch.engine_for(self._model)
