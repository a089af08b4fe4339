"""filterpy's unscented Kalman filter, for sensors that do not all speak at once."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.typing import ArrayLike

from polyrate.estimators import arguments
from polyrate.estimators.compiled import Engine, StructureNoise
from polyrate.estimators.kernels.spikes import gate, screen
from polyrate.estimators.linear import inverse, log_determinant
from polyrate.estimators.region import region
from polyrate.estimators.stepwise import step_through
from polyrate.estimators.track import Track
from polyrate.estimators.unscented import Joint, Space, draw, joint
from polyrate.schemas.errors import EstimationError
from polyrate.structures.model import Forcing, StructureModel

Function = Callable[..., Any]
ROUNDING = 1e-15  # of a predicted variance
SPREAD = 0.5  # of a structure's sigma points, in standard deviations; wider ones leave the physical


class MultiRateUKF(UnscentedKalmanFilter):
    """Each prediction has its own time step, and each update its own sensors.

    The constructor is filterpy's, with `hx` and `R` covering all `dim_z` sensors. `Q` is the
    process noise over the constructor's `dt`, and is scaled to each step; or it is a function
    with the arguments of `fx`. Set `gate` to reject spikes of that many standard deviations.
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
        self._engine: Engine | None = None
        self._forget()

    @classmethod
    def for_structure(cls, model: StructureModel, engine: Engine | None = None) -> Self:
        """A filter whose `filter_record` is compiled.

        It starts at rest, with the study's parameters, and is sure of both. Set `P` and `R`, and
        any process noise in `Q.kicks` and `Q.walks`.
        """
        n = model.size
        points = MerweScaledSigmaPoints(n, alpha=SPREAD / math.sqrt(n), beta=2.0, kappa=0.0)
        ukf = cls(n, len(model.sensors), model.interval, model.measure, model.advance, points)
        ukf.x[model.theta], ukf.P = model.structure.start[model.estimated], np.zeros((n, n))
        ukf.Q, ukf._engine = StructureNoise(model), engine or Engine(model)
        return ukf

    def predict(
        self,
        dt: float | None = None,
        UT: Function | None = None,
        fx: Function | None = None,
        **fx_args: Any,
    ) -> None:
        """Move on by `dt`. Other keyword arguments go to `fx`."""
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
        """Filter a record: a row of `measurements` per time, with NaN for absent sensors.

        `x` and `P` hold at the first time, and a later call carries on from the last. `inputs[k]`
        reaches `fx`, as its argument `u`, for the step into `time[k]`.
        """
        time, dts, z = arguments.record(time, measurements, self._dim_z, self.time)
        if self._engine is None:
            rows = None if inputs is None else arguments.rows(inputs)
            return step_through(self, time, dts, z, rows, smooth, covariances)
        forcing = self._engine.model.forcing(inputs, len(time))
        arguments.check_structure(self, self._engine.model)
        if not (compiled and self._engine.suits(self)):
            return step_through(self, time, dts, z, forcing.rows(), smooth, covariances)
        track = self._engine.record(self, time, z, forcing, smooth, covariances)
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
        """Smoothed means and covariances, and the gains.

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
        if dt > 0 or dt == self._dt or self._engine is not None:
            after = self._at(before, lambda s: fx(s, dt, **args), self.residual_x)
            if self._engine is not None:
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
        if self._engine is not None or np.array_equal(within, points):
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
        # Uncompiled, so that a Python model never waits for numba.
        spike = screen.py_func(watch, present, self.innovations)  # type: ignore[attr-defined]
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

    # What the compiled path reads.

    def _square(self, value: Any, size: int | None = None) -> np.ndarray:
        """P as a matrix; or R, given its size."""
        return arguments.covariance(value, size or self._dim_x, "R" if size else "P")

    def _bounds(self) -> np.ndarray:
        return self._region.bounds.copy()

    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        return self._region.rows, self._region.limits
