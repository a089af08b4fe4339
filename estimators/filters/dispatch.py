"""Whether the compiled engine computes exactly what a filter would, and with which settings."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from polyrate.estimators.compiled.availability import compile_kernels
from polyrate.estimators.compiled.interface import FilterSettings
from polyrate.estimators.filters import arguments
from polyrate.estimators.filters.region import Region
from polyrate.estimators.protocol import Model
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.model import ProcessNoise, StructureModel
from polyrate.structures.nonlinear import NonlinearNoise
from polyrate.structures.user_model import UserModel

if TYPE_CHECKING:
    from polyrate.estimators.compiled.engine import Engine
    from polyrate.estimators.compiled.nonlinear_engine import NonlinearEngine

NOISES: dict[type, Any] = {
    StructureModel: ProcessNoise,
    HystereticModel: NonlinearNoise,
    UserModel: NonlinearNoise,
}


def settings_for(ukf: UnscentedKalmanFilter, model: Model, region: Region) -> FilterSettings | None:
    """None if the filter has anything that the kernels do not."""
    points, noise = ukf.points_fn, arguments.noise(ukf.R, len(model.sensors), "R")
    spaces = ukf.x_mean, ukf.z_mean, ukf.residual_x, ukf.residual_z, ukf.state_add
    if not (
        type(ukf.Q) is NOISES.get(type(model))
        and (ukf.fx, ukf.hx) == (model.advance, model.measure)
        and spaces == (None, None, np.subtract, np.subtract, np.add)
        and type(points) is MerweScaledSigmaPoints
        and points.beta >= points.alpha**2
        and np.array_equal(noise, np.diag(np.diag(noise)))
        and not np.isfinite(region.bounds[:, model.theta.stop :]).any()
    ):
        return None
    ukf.Q.check()
    gamma = points.alpha * math.sqrt(model.size + points.kappa)
    kurtosis = math.sqrt(points.beta - points.alpha**2)
    return FilterSettings(
        gamma,
        kurtosis,
        np.diag(noise),
        ukf.Q.density,
        ukf.Q.random_walk,
        ukf.Q.correlation,
        region.bounds,
        region.rows,
        region.limits,
        getattr(ukf.Q, "travel", np.zeros(0)),
    )


def engine_for(model: Any) -> "Engine | NonlinearEngine | None":
    """None, with a warning, where the kernels do not work."""
    if reason := compile_kernels():
        text = f"The filter cannot be compiled ({reason}), so it runs in Python, far more slowly."
        warnings.warn(text, RuntimeWarning, stacklevel=2)
        return None
    from polyrate.estimators.compiled.engine import Engine
    from polyrate.estimators.compiled.nonlinear_engine import NonlinearEngine

    return Engine(model) if isinstance(model, StructureModel) else NonlinearEngine(model)
