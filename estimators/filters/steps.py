"""The prediction, the update and the smoother, in Python, for any model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from filterpy.kalman import UnscentedKalmanFilter
from numpy.typing import ArrayLike

from polyrate.estimators.covariance import inverse, inverse_and_log_determinant
from polyrate.estimators.filters import arguments
from polyrate.estimators.filters.by_sensor import BySensor, pad
from polyrate.estimators.filters.region import region
from polyrate.estimators.filters.unscented import Space, draw, gaps, joint, moments, stacked
from polyrate.estimators.gating import Gate, screen
from polyrate.estimators.protocol import Model
from polyrate.estimators.times import duration
from polyrate.schemas.errors import EstimationError

Function = Callable[..., Any]
ROUNDING = 1e-15  # of a predicted variance


class SteppingUKF(UnscentedKalmanFilter):
    """All of `MultiRateUKF` that goes a step at a time. That class documents the attributes."""

    x: np.ndarray
    P: np.ndarray
    sigmas_f: np.ndarray
    _log_likelihood: float
    Q: Any
    active: np.ndarray
    z, y, S, SI, K = (BySensor() for _ in range(5))
    _assigned: dict[str, Any] = {}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._dt: Any = None if self._dt is None else duration(self._dt, "dt")
        self.gate = math.inf
        self.time: float | None = None  # at which x holds, once `filter_record` has been called
        self._origin: Any = None  # the date that `time` counts from, if it was given as dates
        self._usual, self._alarmed = np.ones(self._dim_z), np.zeros(self._dim_z, bool)
        self._own_P = self.P.copy()  # as the last step left it
        self._drawn_for = 0
        self._region = region(self._dim_x)
        self._model: Model | None = None
        self._forget()
        self.active = np.zeros(0, bool)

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
        dt = self._dt if dt is None else duration(dt, "dt")
        self.x, self.P = self._estimate()
        self.compute_process_sigmas(dt, fx, **fx_args)
        noise = self._process_noise(self.x, dt, fx_args)
        self.x, cov, _ = moments(
            self, self.sigmas_f, noise, Space(self.x_mean, self.residual_x), UT
        )
        # After a wide prior, what is lost to rounding must count as unknown, not as exact.
        cov.flat[:: len(cov) + 1] *= 1 + ROUNDING
        self.P, self._own_P = cov, cov.copy()
        self.x_prior, self.P_prior = self.x.copy(), cov.copy()
        self.sigmas_f = draw(self.points_fn, self.x, cov, self.state_add)
        self._drawn_for = self._fingerprint()
        self.time = None if self.time is None else self.time + dt

    def compute_process_sigmas(self, dt: float, fx: Function | None = None, **fx_args: Any) -> None:
        points = draw(self.points_fn, self.x, self.P, self.state_add)
        self.sigmas_f = self._advanced(points, dt, fx or self.fx, fx_args)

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
        self.x, self.P = self._estimate()
        self.active = np.zeros(len(self._region.limits), bool)
        self._make_feasible()
        if np.isnan(given).all():
            self._forget()
        else:
            if self._fingerprint() != self._drawn_for:
                self.sigmas_f = draw(self.points_fn, self.x, self.P, self.state_add)
            self.sigmas_h = self._at(self.sigmas_f, hx or self.hx, (), hx_args, self.residual_z)
            self._absorb(*self._placed(given, sensors, R), UT, own=hx in (None, self.hx))
        self.x_post, self.P_post, self._own_P = self.x.copy(), self.P.copy(), self.P.copy()

    def cross_variance(
        self, x: np.ndarray, z: np.ndarray, sigmas_f: np.ndarray, sigmas_h: np.ndarray
    ) -> np.ndarray:
        return gaps(sigmas_f, x, self.residual_x).T * self.Wc @ gaps(sigmas_h, z, self.residual_z)

    def batch_filter(
        self,
        zs: Any,
        Rs: Any = None,
        dts: Any = None,
        UT: Function | None = None,
        saver: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and covariances after a prediction and an update for each row of `zs`."""
        zs = arguments.rows(zs)
        Rs, dts = ([None] * len(zs) if part is None else list(part) for part in (Rs, dts))
        if min(len(Rs), len(dts)) < len(zs):
            raise ValueError(f"Rs and dts each need a row for all {len(zs)} of zs.")
        means, covs = np.zeros((len(zs), self._dim_x)), np.zeros((len(zs), *self._own_P.shape))
        for k, (z, noise, dt) in enumerate(zip(zs, Rs, dts, strict=False)):
            self.predict(dt=self._dt if dt is None else dt, UT=UT)
            self.update(z, self.R if noise is None else noise, UT=UT)
            means[k], covs[k] = self.x, self.P
            if saver is not None:
                saver.save()
        return means, covs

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
        steps = np.broadcast_to(self._dt if dts is None else duration(dts, "dts"), len(means))
        if any(part is not None and len(part) != len(means) for part in (Ps, Qs, inputs)):
            raise ValueError(f"Ps, Qs and inputs each need a row for all {len(means)} of Xs.")
        for k in range(len(means) - 1, 0, -1):
            args = {} if inputs is None else {"u": inputs[k]}
            x, cov = means[k - 1], arguments.covariance(covs[k - 1], self._dim_x, "Ps")
            points = draw(self.points_fn, x, cov, self.state_add)
            images = self._advanced(points, steps[k], self.fx, args)
            noise = self._process_noise(x, steps[k], args, None if Qs is None else Qs[k])
            ahead = joint(self, x, points, images, noise, Space(self.x_mean, self.residual_x), UT)
            gain = gains[k - 1] = ahead.cross() @ inverse(ahead.cov)
            change = gain @ self.residual_x(means[k], ahead.mean)
            means[k - 1] = self.state_add(means[k - 1], change)
            covs[k - 1] = ahead.remaining(gain) + gain @ covs[k] @ gain.T
        return self._region.holding(means), covs, gains

    def _estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """`x` and `P` as arrays. `P` is checked only if it is not the filter's own."""
        x, cov = np.array(self.x, float), np.asarray(self.P, float)
        if cov.shape != self._own_P.shape or cov.tobytes() != self._own_P.tobytes():
            cov = arguments.covariance(cov, self._dim_x, "P")
            if (fault := arguments.indefinite(cov)) and not arguments.indefinite(self._own_P):
                raise ValueError(f"P {fault}.")
        return x, cov

    def _fingerprint(self) -> int:
        """It stays the same as long as `sigmas_f` are the estimate's sigma points."""
        arrays = self.x, self.P, np.asarray(self.sigmas_f)
        return hash((id(self.points_fn), *(array.tobytes() for array in arrays)))

    def _moves(self, dt: float) -> bool:
        """No time, no change; but a structure's loads move on even then."""
        if not 0 <= dt < math.inf:
            raise ValueError(f"dt = {dt}, but a step must be finite and not negative.")
        return dt > 0 or dt == self._dt or self._model is not None

    def _advanced(self, points: np.ndarray, dt: float, fx: Function, args: dict) -> np.ndarray:
        images = self._at(points, fx, (dt,), args, self.residual_x) if self._moves(dt) else points
        if self._model is not None:
            images += points - self._region.clip(points)  # or the spread would shrink
        if not np.isfinite(images).all():
            raise EstimationError("fx returned NaN or infinity. Check the model, or narrow P.")
        return images

    def _at(
        self, points: np.ndarray, function: Function, args: tuple, keys: dict, residual: Function
    ) -> np.ndarray:
        """A row of the function's values per point, without a call outside the bounds."""
        region = self._region
        within = region.clip(points) if region.is_bounded else points.copy()
        # A structure's points are wide enough apart to be clipped, as the compiled path does.
        if not region.is_bounded or self._model is not None or np.array_equal(within, points):
            return stacked(function(s, *args, **keys) for s in within)
        return stacked(
            region.extended(lambda s: function(s, *args, **keys), s, residual) for s in points
        )

    def _process_noise(self, x: np.ndarray, dt: float, args: dict, given: Any = None) -> np.ndarray:
        if given is None and not self._moves(dt):
            given = 0.0
        elif given is None and callable(self.Q):
            given = self.Q(x.copy(), dt, **args)
        if given is not None:
            return arguments.noise(given, self._dim_x, "Q")
        if dt != self._dt and not self._dt:
            raise ValueError("Q is the noise over the constructor's dt, so make that positive.")
        noise = arguments.noise(self.Q, self._dim_x, "Q")
        return noise if dt == self._dt else noise * (dt / self._dt)

    def _placed(self, given: np.ndarray, sensors: Any, R: Any) -> tuple[np.ndarray, np.ndarray]:
        """The measurement and its noise, spread over all outputs of `hx`."""
        outputs, whose = self.sigmas_h.shape[1], "R, which goes with z,"
        if sensors is None and len(given) == outputs:
            R, whose = (self.R, "The filter's R") if R is None else (R, whose)
            return given, arguments.noise(R, outputs, whose)
        places = arguments.places(sensors, len(given), outputs)
        z, noise = np.full(outputs, np.nan), np.zeros((outputs, outputs))
        z[places] = given
        if R is None:
            return z, arguments.noise(self.R, outputs, "The filter's R")
        noise[places[:, None], places] = arguments.noise(R, len(given), whose)
        return z, noise

    def _absorb(self, z: np.ndarray, noise: np.ndarray, UT: Function | None, own: bool) -> None:
        """`own` says that these are the filter's own sensors, whose history the gate knows."""
        used, readings = z == z, self.sigmas_h
        if not np.isfinite(readings).all():
            if not np.isfinite(readings[:, used]).all():
                raise EstimationError("hx returned NaN or infinity. Check the model, or narrow P.")
            readings = np.where(np.isfinite(readings), readings, 0.0)
        # The user's mean and residual functions see all outputs, each in its usual place.
        space = Space(self.z_mean, self.residual_z)
        seen = joint(self, self.x, self.sigmas_f, readings, noise, space, UT)
        residual = np.array(self.residual_z(np.where(used, z, seen.mean), seen.mean), float)
        sd = np.where(used, np.sqrt(np.maximum(seen.cov.diagonal(), 0.0)), np.nan)
        self.innovation_sd, self.innovations = sd, residual / np.where(sd == 0, np.inf, sd)
        self.rejected = np.zeros(len(z), bool)
        if own and len(z) == self._dim_z:
            present = used.nonzero()[0]
            if (spike := screen(self._gate(), present, self.innovations)) >= 0:
                self.rejected[present[spike]], used[present[spike]] = True, False
        count = np.count_nonzero(used)
        if not count:
            self._no_update()
            return
        if type(self).cross_variance is SteppingUKF.cross_variance:
            cross = seen.cross()
        else:
            cross = self.cross_variance(self.x, seen.mean, self.sigmas_f, readings)
        if count < len(z):
            seen, cross = seen.only(used), cross[:, used]
        inverted, log_determinant = inverse_and_log_determinant(seen.cov)
        inverted = inverted if self.inv is np.linalg.inv else self.inv(seen.cov)
        y, gain = residual[used], cross @ inverted
        self.z, self.y, self.S, self.SI, self.K = z[used], y, seen.cov, inverted, gain
        self.P = seen.remaining(gain)
        distance = max(float(y @ inverted @ y), 0.0)
        self._apply_gain(distance)
        if count < len(z):
            pad(self, used)
        # filterpy's own figures fail where the sensors' scales differ widely.
        self._log_likelihood = -(distance + log_determinant + count * math.log(2 * math.pi)) / 2
        self._mahalanobis, self._likelihood = math.sqrt(distance), None

    def _gate(self) -> Gate:
        return Gate(float(self.gate), self._usual, self._alarmed)

    def _apply_gain(self, distance: float) -> None:
        """`distance` is r'S^-1 r, which a constrained gain needs."""
        self.x = np.array(self.state_add(self.x, self.K @ self.y), float)

    def _make_feasible(self) -> None:
        if len(self._region.limits):
            self.x, active = self._region.nearest(self.x)
            self.active = self.active | active

    def _forget(self) -> None:
        """Leave nothing of the last update to be taken for this one's."""
        self.innovations, self.innovation_sd = np.full((2, self._dim_z), np.nan)
        self.rejected = np.zeros(self._dim_z, bool)
        self._no_update()

    def _no_update(self) -> None:
        self.z, self.y, self.S = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        self.SI, self.K = np.zeros((0, 0)), np.zeros((self._dim_x, 0))
        pad(self, np.zeros(len(self.rejected), bool))
        self._log_likelihood, self._likelihood, self._mahalanobis = 0.0, None, 0.0
