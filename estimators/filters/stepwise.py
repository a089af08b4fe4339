"""A whole record through a filter's own `predict` and `update`, for any Python model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from filterpy.kalman import UnscentedKalmanFilter

from polyrate.estimators.track import Track, empty_track
from polyrate.schemas.errors import EstimationError


def step_through(
    ukf: UnscentedKalmanFilter,
    time: np.ndarray,
    dts: np.ndarray,
    z: np.ndarray,
    inputs: Sequence[Any] | None,
    smooth: bool,
    covariances: bool,
) -> Track:
    steps, n = len(time), np.size(ukf.x)
    if inputs is not None and len(inputs) != steps:
        raise ValueError(f"inputs has {len(inputs)} rows for {steps} times.")
    track = empty_track(time, n, z.shape[1], len(ukf.active))
    covs = np.empty((steps, n, n)) if covariances or smooth else track.covariances
    for k, dt in enumerate(dts):
        try:
            ukf.predict(dt, **({} if inputs is None else {"u": inputs[k]}))
            ukf.update(z[k])
        except EstimationError as error:
            raise EstimationError(f"At {time[k]:g} s: {error}") from None
        ukf.time = float(time[k])
        track.means[k], track.variances[k] = ukf.x, np.diag(ukf.P)
        track.innovations[k], track.innovation_sd[k] = ukf.innovations, ukf.innovation_sd
        track.rejected[k], track.active[k] = ukf.rejected, ukf.active
        track.log_likelihoods[k] = ukf.log_likelihood
        if covs.size:
            covs[k] = ukf.P
    if smooth:
        means, covs, _ = ukf.rts_smoother(track.means, covs, dts=dts, inputs=inputs)
        track = track._replace(means=means, variances=np.einsum("kii->ki", covs).copy())
    return track._replace(covariances=covs) if covariances else track
