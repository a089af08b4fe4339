"""dynamax on a case of speed.py: JAX in double precision, with the whole record compiled."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import speed_yielding
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter
from speed_case import SIGMA_SPACING, Case, measure

jax.config.update("jax_enable_x64", True)


def _split(case: Case, x: Any, inputs: Any) -> tuple[Any, ...]:
    """Parameters, u and v; then the loads before and now, and which sensors are present."""
    r, loads = case.push.shape
    return *jnp.split(x, [len(x) - 2 * r, len(x) - r]), *jnp.split(inputs, [loads, 2 * loads])


def _accelerations(case: Case, theta: Any, u: Any, v: Any) -> Any:
    """Without the loads. Forces are summed by element, so that sigma points share each product."""
    if len(case.rayleigh):
        alpha, beta = theta[case.rayleigh]
        return case.pull @ (theta[case.stiffness] * (case.springs @ (u + beta * v))) - alpha * v
    forces = theta[case.stiffness] * (case.springs @ u) + theta[case.dashpots] * (case.springs @ v)
    return case.pull @ forces


def advance(case: Case, x: Any, inputs: Any) -> Any:
    theta, u, v, before, now, _ = _split(case, x, inputs)
    if case.exponent:
        return speed_yielding.advance(jnp, case, x, before, now)
    driven, rise = case.push @ before, case.push @ (now - before) / case.substeps
    for substep in range(case.substeps):
        du, dv = u, v
        for term in range(case.terms, 0, -1):
            a = _accelerations(case, theta, du, dv) + driven + rise * (substep + 1 / (term + 1))
            h = case.dt / (case.substeps * term)
            du, dv = u + h * dv, v + h * a
        u, v = du, dv
    return jnp.concatenate([theta, u, v])


def read(case: Case, x: Any, inputs: Any) -> Any:
    """In units of the noise, as dynamax adds 1e-9 to variances. An absent sensor reads zero."""
    theta, u, v, _, load, present = _split(case, x, inputs)
    if case.exponent:
        motion = speed_yielding.motion(jnp, case, x, load)
    else:
        a = _accelerations(case, theta, u, v) + case.push @ load
        motion = jnp.concatenate([u, v, load, a])
    return case.readout @ motion * (present / case.noise)


def prepare(case: Case, _: Path) -> Callable[[], np.ndarray]:
    params = ParamsNLGSSM(
        initial_mean=jnp.array(case.mean),
        initial_covariance=jnp.array(case.covariance),
        dynamics_function=partial(advance, case),
        dynamics_covariance=jnp.array(case.process),
        emission_function=partial(read, case),
        emission_covariance=jnp.eye(len(case.noise)),
    )
    points = UKFHyperParams(alpha=SIGMA_SPACING / math.sqrt(len(case.mean)), beta=2, kappa=0)
    present, before = ~np.isnan(case.measurements), np.roll(case.loads, 1, axis=0)
    inputs = jnp.array(np.hstack([before, case.loads, present]))
    emissions = jnp.array(np.nan_to_num(case.measurements / case.noise))

    @jax.jit
    def means(emissions: Any, inputs: Any) -> Any:
        wanted = ["filtered_means"]
        return unscented_kalman_filter(params, emissions, points, inputs, wanted).filtered_means

    return lambda: np.asarray(means(emissions, inputs))


if __name__ == "__main__":
    measure(prepare)
