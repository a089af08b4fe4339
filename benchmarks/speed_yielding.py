"""The peers' model of a shear frame that yields. `xp` is NumPy, or JAX's version of it."""

from typing import Any

from speed_case import Case


def _accelerations(case: Case, theta: Any, u: Any, v: Any, plastic: Any, load: Any) -> Any:
    alpha, beta = theta[case.rayleigh]
    stretch = case.springs @ (u + beta * v) - (1 - theta[case.law[1]]) * plastic
    return case.pull @ (theta[case.stiffness] * stretch) - alpha * v + case.push @ load


def _split(case: Case, x: Any) -> tuple[Any, ...]:
    r = len(case.push)
    return x[: -3 * r], x[-3 * r : -2 * r], x[-2 * r : -r], x[-r:]


def advance(xp: Any, case: Case, x: Any, before: Any, now: Any) -> Any:
    """One classical Runge-Kutta step, with the law of polyrate's `structures/bouc_wen.py`."""
    theta, u, v, plastic = _split(case, x)
    elastic = case.springs @ u - plastic

    def share(z: Any) -> Any:
        return 1 - xp.clip(1 - case.exponent / 2 * (1 - z), 0, 2) ** 2

    def flowed(move: Any) -> Any:
        drift = case.springs @ move
        limit = xp.copysign(theta[case.law[0]], drift)
        z, travel = elastic / limit, drift / limit
        room = xp.abs(1 - z)
        half = xp.clip(travel * share(z), -room, room) / 2
        return plastic + limit * (travel - xp.clip(travel * share(z + half), -room, room))

    speed, a = v, _accelerations(case, theta, u, v, plastic, before)
    speeds, accelerations = speed, a
    for ahead, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
        move, speed = ahead * case.dt * speed, v + ahead * case.dt * a
        a = _accelerations(
            case, theta, u + move, speed, flowed(move), before + ahead * (now - before)
        )
        speeds, accelerations = speeds + weight * speed, accelerations + weight * a
    move = case.dt / 6 * speeds
    return xp.concatenate([theta, u + move, v + case.dt / 6 * accelerations, flowed(move)])


def motion(xp: Any, case: Case, x: Any, load: Any) -> Any:
    """What `case.readout` takes."""
    theta, u, v, plastic = _split(case, x)
    return xp.concatenate([u, v, load, _accelerations(case, theta, u, v, plastic, load)])
