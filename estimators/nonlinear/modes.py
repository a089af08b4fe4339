"""The modes of a structure that yielded, as they are while every element is elastic."""

import numpy as np

from polyrate.estimators.diagnostics.modes import ModalResults
from polyrate.estimators.nonlinear.calibrate import Calibration
from polyrate.estimators.nonlinear.passes import Filter
from polyrate.estimators.nonlinear.posterior import NUDGE
from polyrate.estimators.nonlinear.yielding import FORM, hysteretic
from polyrate.structures.hysteretic import HystereticModel


def elastic_modes(calibration: Calibration) -> ModalResults:
    """Of a reduced model, only those that it holds."""
    fit, model = calibration.fit, hysteretic(calibration.fit)
    core, count = model.linear.core, model.linear.true_modes

    def log_omega(x: np.ndarray) -> np.ndarray:
        near = Filter(fit.problem, x).model
        assert isinstance(near, HystereticModel)
        return np.log(near.linear.core.modes(near.start)[0][:count])

    moving = fit.unknowns.mask(["parameters", "mass"])
    slopes = np.zeros((len(fit.x), count))
    for i in np.flatnonzero(moving):
        slopes[i] = (log_omega(fit.x + NUDGE * np.eye(len(fit.x))[i]) - log_omega(fit.x)) / NUDGE
    omega, shapes = (part[..., :count] for part in core.modes(model.start))
    hertz, ratios = omega / (2 * np.pi), core.damping_ratios(model.start, (omega, shapes))
    sd = hertz * np.sqrt(np.sum(slopes * (fit.covariance @ slopes), axis=0) + FORM[0] ** 2 / 4)
    return ModalResults(hertz, sd, ratios, model.linear.expansion @ shapes, 0.0)
