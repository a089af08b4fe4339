"""filterpy's unscented Kalman filter, for sensors that do not all speak at once."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter, unscented_transform
from numpy.typing import ArrayLike

from polyrate.estimators.compiled import Engine, StructureNoise
from polyrate.estimators.kernels.spikes import gate, screen
from polyrate.estimators.linear import inverse, lower_root, symmetric
from polyrate.estimators.track import Track, empty_track
from polyrate.schemas.errors import EstimationError
from polyrate.structures.model import Forcing, StructureModel

Function = Callable[..., Any]
SPREAD = 0.5  # of a structure's sigma points, in standard deviations; wider ones leave the physical


class MultiRateUKF(UnscentedKalmanFilter):
    """Each prediction has its own time step, and each update its own sensors.

    The constructor is filterpy's, with `hx` and `R` covering all `dim_z` sensors. `Q` is the
    process noise over the constructor's `dt`, and is scaled to each step; or it is a function
    with the arguments of `fx`. Set `gate` to reject spikes of that many standard deviations.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.gate = math.inf
        self.time: float | None = None  # of the last step that `filter_record` took
        self._spikes = gate(self.gate, self._dim_z)
        self._engine: Engine | None = None
        self._forget()

    @classmethod
    def for_structure(cls, model: StructureModel, engine: Engine | None = None) -> Self:
        """A filter whose `filter_record` is compiled. Set `x`, `P`, `R`, `Q.kicks` and `Q.walks`."""
        n = model.size
        points = MerweScaledSigmaPoints(n, alpha=SPREAD / math.sqrt(n), beta=2.0, kappa=0.0)
        ukf = cls(n, len(model.sensors), model.interval, model.measure, model.advance, points)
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
        self.x, self.P, _ = self._ahead(self.x, self.P, dt, None, UT, fx, fx_args)
        self.x_prior, self.P_prior = self.x.copy(), self.P.copy()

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
        lists the outputs that `z` holds. `R` is a scalar, a diagonal or a matrix, for `z` or for
        all outputs.
        """
        self._forget()
        given = np.array([] if z is None else z, float).ravel()
        if np.isinf(given).any():
            raise ValueError(f"z = {given} holds infinity. Mark an absent sensor with NaN.")
        if not np.isnan(given).all():
            self.x = self._feasible(np.array(self.x, float))
            self.P = self._square(self.P)
            self.sigmas_f = self._sigma_points(self.x, self.P)
            measure = hx or self.hx
            readings = [measure(self._physical(s), **hx_args) for s in self.sigmas_f]
            self.sigmas_h = np.array(readings, float).reshape(len(readings), -1)
            self._absorb(*self._placed(given, sensors, self.R if R is None else R), UT)
        self.x_post, self.P_post = np.copy(self.x), np.copy(self.P)

    def filter_record(
        self,
        time: ArrayLike,
        measurements: ArrayLike,
        inputs: Sequence[Any] | Forcing | None = None,
        *,
        smooth: bool = False,
        covariances: bool = False,
        compiled: bool = True,
    ) -> Track:
        """Filter a record: a row of `measurements` per time, with NaN for absent sensors.

        `x` and `P` hold at the first time, and a later call carries on from the last. `inputs[k]`
        reaches `fx`, as its argument `u`, for the step into `time[k]`.
        """
        time = np.array(time, float)
        z = np.ascontiguousarray(measurements, float).reshape(len(time), -1)
        dts = np.diff(time, prepend=time[:1] if self.time is None else self.time)
        if not np.all(dts >= 0) or not np.isfinite(time).all():
            raise ValueError("Times must be finite, and must not run backwards.")
        if z.shape[1] != self._dim_z:
            raise ValueError(f"measurements has {z.shape[1]} columns, but dim_z is {self._dim_z}.")
        if self._engine is not None:
            inputs = self._engine.model.forcing(inputs, len(time))
            if compiled and self._engine.suits(self):
                return self._engine.record(self, time, z, inputs, smooth, covariances)
            inputs = [Forcing(*row) for row in zip(*inputs, strict=True)]
        if inputs is not None and len(inputs) != len(time):
            raise ValueError(f"inputs has {len(inputs)} rows for {len(time)} times.")
        track = self._step_through(time, dts, z, inputs, covariances or smooth)
        if smooth:
            means, covs, _ = self.rts_smoother(
                track.means, track.covariances, dts=dts, inputs=inputs
            )
            track = track._replace(
                means=means, variances=np.einsum("kii->ki", covs), covariances=covs
            )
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
        for k in range(len(means) - 1, 0, -1):
            args = {} if inputs is None else {"u": inputs[k]}
            noise = None if Qs is None else Qs[k]
            x, cov, cross = self._ahead(Xs[k - 1], Ps[k - 1], steps[k], noise, UT, None, args)
            gain = gains[k - 1] = cross @ inverse(cov)
            means[k - 1] = self.state_add(means[k - 1], gain @ self.residual_x(means[k], x))
            covs[k - 1] = symmetric(covs[k - 1] + gain @ (covs[k] - cov) @ gain.T)
        return np.array([self._feasible(x) for x in means]), covs, gains

    def _step_through(
        self, time: np.ndarray, dts: np.ndarray, z: np.ndarray, inputs: Any, covariances: bool
    ) -> Track:
        n = self._dim_x
        track = empty_track(time, n, self._dim_z, len(self._constraints()[1]))
        if covariances:
            track = track._replace(covariances=np.empty((len(time), n, n)))
        for k, dt in enumerate(dts):
            try:
                # A structure's loads move on even in a step of no length.
                if dt > 0 or self._engine is not None:
                    self.predict(dt, **({} if inputs is None else {"u": inputs[k]}))
                self.update(z[k])
            except EstimationError as error:
                raise EstimationError(f"At {time[k]:g} s: {error}") from None
            self.time = float(time[k])
            track.means[k], track.variances[k] = self.x, np.diag(self._square(self.P))
            track.innovations[k], track.rejected[k] = self.innovations, self.rejected
            track.innovation_sd[k] = self._sd
            track.active[k], track.log_likelihoods[k] = self.active, self.log_likelihood
            if covariances:
                track.covariances[k] = self.P
        return track

    def _ahead(
        self, x: Any, cov: Any, dt: Any, noise: Any, UT: Any, fx: Any, args: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and covariance after a step, and the covariance of before with after."""
        dt, x = self._dt if dt is None else dt, np.array(x, float)
        if not dt >= 0:
            raise ValueError(f"dt = {dt}, but time must not run backwards.")
        before = self._sigma_points(x, self._square(cov))
        physical = np.array([self._physical(s) for s in before])
        after = np.array([(fx or self.fx)(s.copy(), dt, **args) for s in physical], float)
        self.sigmas_f = after = after.reshape(before.shape) + (before - physical)
        if not np.isfinite(after).all():
            raise EstimationError("fx returned NaN or infinity. Check the model, or narrow P.")
        if noise is None and callable(self.Q):
            noise = self.Q(x, dt, **args)
        elif noise is None:
            noise = self._square(self.Q) * (1.0 if dt == self._dt else dt / self._dt)
        mean, cov = (UT or unscented_transform)(
            after, self.Wm, self.Wc, self._square(noise), self.x_mean, self.residual_x
        )
        gaps = [
            [self.residual_x(s, m) for s in points] for points, m in ((before, x), (after, mean))
        ]
        return mean, symmetric(cov), np.transpose(gaps[0]) @ (self.Wc[:, None] * gaps[1])

    def _placed(self, given: np.ndarray, sensors: Any, R: Any) -> tuple[np.ndarray, np.ndarray]:
        """The measurement and its noise, spread over all outputs of `hx`."""
        size = self.sigmas_h.shape[1]
        places = np.arange(size) if sensors is None else np.asarray(sensors, int)
        if len(places) != len(given) or len(set(places)) != len(places):
            raise ValueError(
                f"z has {len(given)} values for {len(set(places))} sensors. Give NaN for the absent "
                "ones, or list the present ones, once each, in `sensors`."
            )
        z, full = np.full(size, np.nan), np.zeros((size, size))
        z[places] = given
        if np.ndim(R) and len(R) == size and not (len(given) == size and R is not self.R):
            return z, self._square(R, size)
        full[np.ix_(places, places)] = self._square(R, len(given))
        return z, full

    def _absorb(self, z: np.ndarray, noise: np.ndarray, UT: Function | None) -> None:
        present = np.flatnonzero(~np.isnan(z))
        if not np.isfinite(self.sigmas_h[:, present]).all():
            raise EstimationError("hx returned NaN or infinity. Check the model, or narrow P.")
        # The user's mean and residual functions see all outputs, each in its usual place.
        self.sigmas_h = np.nan_to_num(self.sigmas_h, posinf=0.0, neginf=0.0)
        expected, cov = (UT or unscented_transform)(
            self.sigmas_h, self.Wm, self.Wc, noise, self.z_mean, self.residual_z
        )
        residual = self.residual_z(np.where(np.isnan(z), expected, z), expected)
        self.rejected = np.zeros(len(z), bool)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._sd = np.where(np.isnan(z), np.nan, np.sqrt(np.diag(cov)))
            self.innovations = residual / self._sd
        if len(z) == self._dim_z:
            watch = self._spikes._replace(threshold=float(self.gate))
            spike = screen.py_func(watch, present, self.innovations)  # type: ignore[attr-defined]
            self.rejected[present[spike]] = spike >= 0
        present = present[~self.rejected[present]]
        if not len(present):
            return
        self.z, self.y, self.S = z[present], residual[present], cov[np.ix_(present, present)]
        self.SI = inverse(self.S)
        cross = self.cross_variance(self.x, expected, self.sigmas_f, self.sigmas_h)[:, present]
        self.K = cross @ self.SI
        self.P = symmetric(self.P - self.K @ cross.T)
        distance = float(self.y @ self.SI @ self.y)
        self._apply_gain(distance)
        # filterpy's own figures fail where the sensors' scales differ widely.
        self._mahalanobis = math.sqrt(max(distance, 0.0))
        self._log_likelihood = -(distance + np.linalg.slogdet(2 * np.pi * self.S)[1]) / 2
        self._likelihood = None

    def _forget(self) -> None:
        """Leave nothing of the last update to be taken for this one's."""
        self.z, self.y, self.S = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        self.SI, self.K = np.zeros((0, 0)), np.zeros((self._dim_x, 0))
        self.innovations, self.rejected = np.full(self._dim_z, np.nan), np.zeros(self._dim_z, bool)
        self._sd = self.innovations
        self.active = np.zeros(len(self._constraints()[1]), bool)
        self._log_likelihood, self._likelihood, self._mahalanobis = 0.0, 1.0, 0.0

    def _sigma_points(self, x: np.ndarray, cov: np.ndarray) -> np.ndarray:
        try:
            return self.points_fn.sigma_points(x, cov)
        except np.linalg.LinAlgError:
            # Singular, from exact measurements or states: draw for the identity, then reshape.
            unit = self.points_fn.sigma_points(np.zeros(len(x)), np.eye(len(x)))
            return np.array([self.state_add(x, step) for step in unit @ lower_root(cov).T])

    def _square(self, value: Any, size: int | None = None) -> np.ndarray:
        """A covariance from a scalar, a diagonal or itself."""
        value, size = np.asarray(value, float), size or self._dim_x
        if value.shape not in ((), (size,), (size, size)) or not np.isfinite(value).all():
            raise ValueError(f"Expected a finite {size} x {size} covariance, not:\n{value}")
        return value if value.ndim == 2 else np.diag(np.broadcast_to(value, size))

    # What the constrained-gain filter changes.

    def _apply_gain(self, distance: float) -> None:
        self.x = self.state_add(self.x, self.K @ self.y)

    def _feasible(self, x: np.ndarray) -> np.ndarray:
        return x

    def _physical(self, sigma: np.ndarray) -> np.ndarray:
        return np.clip(sigma, *self._bounds())

    def _bounds(self) -> np.ndarray:
        return np.outer([-np.inf, np.inf], np.ones(self._dim_x))

    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((0, self._dim_x)), np.zeros(0)
