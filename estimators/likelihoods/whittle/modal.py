"""The structure as poles and residues, for many values of the unknowns at once."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.likelihoods.whittle.segments import ORDERS
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns

DAMPING_RANGE = 1e-5, 0.9  # of critical: at zero no spectrum is finite, and at one poles coincide
SPLIT = 1e-5  # parts the equal frequencies of a symmetric structure, so that each has a gradient
AMPLE = 8.0  # times the energy that would explain the sensors, for a state that is not known
NUDGE = 1e-6  # of an unknown, for finite differences
MODAL = ("parameters", "steps", "mass", "frequency", "damping")  # the blocks that change the modes
CELLS = 2**19  # of a working array, which is quickest while it fits the processor's cache


class Modes(NamedTuple):
    """Undamped modes. Each array has a leading axis for the sets of unknowns."""

    values: np.ndarray  # all of the structure's parameters
    mass: np.ndarray
    forces: np.ndarray  # (coordinates, loads)
    omega: np.ndarray  # circular frequencies of all modes, with their errors
    shapes: np.ndarray  # mass-normalised columns
    damping: np.ndarray  # the dynamic modes' damping matrix

    @property
    def ratios(self) -> np.ndarray:
        return np.einsum("pmm->pm", self.damping) / (2 * self.omega[:, : self.damping.shape[1]])


class Poles(NamedTuple):
    """Sensors read outputs @ z + direct . (w, w', w'', ...), where z' = poles z + inputs @ sources.

    The sources are the loads w, then a force on each dynamic mode.
    """

    modes: Modes
    vectors: np.ndarray  # of the first set's state matrix
    poles: np.ndarray  # (sets, 2 modes)
    outputs: np.ndarray  # (sets, sensors, 2 modes)
    inputs: np.ndarray  # (sets, 2 modes, sources)
    direct: np.ndarray  # (sets, ORDERS, sensors, loads)
    # A resonance that a sensor's filter blocks is in `direct`, as if static. These give it whole.
    blocked: np.ndarray  # like `outputs`
    static: np.ndarray  # like `direct`


class Slopes(NamedTuple):
    """The derivatives of the fields of `Poles`. Each array has a leading axis for the unknowns."""

    chosen: np.ndarray  # (unknowns, all unknowns): rows of the identity, which say which they are
    log_omega: np.ndarray  # (unknowns, dynamic modes)
    poles: np.ndarray
    outputs: np.ndarray
    inputs: np.ndarray
    direct: np.ndarray
    blocked: np.ndarray
    static: np.ndarray


def modes(setup: LinearSetup, unknowns: LinearUnknowns, x: np.ndarray, epoch: int) -> Modes:
    """Solves K phi = omega^2 M phi for each row of `x`, and applies each mode's own errors.

    Args:
        x: (sets, unknowns).
        epoch: How many of the setup's changes have happened.
    """
    model, core, count = setup.model, setup.model.core, len(setup.omega)
    logs = x[:, unknowns["parameters"]].copy()
    if epoch:
        steps = x[:, unknowns["steps"]].reshape(len(x), len(setup.changes), -1)
        logs[:, setup.stiffness] += steps[:, :epoch].sum(axis=1)
    values = np.tile(core.start, (len(x), 1))
    values[:, model.estimated] = np.exp(logs)
    mass, forces = model.with_masses(np.exp(x[:, unknowns["mass"]]))

    root = np.linalg.inv(np.linalg.cholesky(mass))
    stiffness = root @ core.springs.matrix(values) @ root.mT
    uneven = 1 + SPLIT * np.cos(np.arange(len(core.dofs)))
    squares, vectors = np.linalg.eigh(stiffness)
    squares = squares.clip(1e-18 * squares[:, -1:])
    if np.any(np.diff(squares[0]) < SPLIT * squares[0, 1:]):
        squares, vectors = np.linalg.eigh(stiffness * np.outer(uneven, uneven))
    shapes, omega = root.mT @ vectors, np.sqrt(squares)

    kept, dynamic = shapes[:, :, :count], omega[:, :count]
    damping = kept.mT @ core.dashpot_matrix(values) @ kept
    alpha, beta = (part[:, None] for part in core.rayleigh(values))
    ratios = (np.einsum("pmm->pm", damping) + alpha + beta * dynamic**2) / (2 * dynamic)
    ratios = (ratios + core.modal_ratios(values)[:, :count]).clip(DAMPING_RANGE[0])
    factors = np.exp(x[:, unknowns["damping"]] / 2)
    damping *= factors[:, :, None] * factors[:, None, :]
    dynamic *= np.exp(x[:, unknowns["frequency"]])
    diagonal = np.arange(count)
    damping[:, diagonal, diagonal] = 2 * dynamic * (ratios * factors**2).clip(*DAMPING_RANGE)
    return Modes(values, mass, forces, omega, shapes, damping)


def poles(
    setup: LinearSetup,
    unknowns: LinearUnknowns,
    x: np.ndarray,
    epoch: int,
    near: Poles | None = None,
) -> Poles:
    """The state equation of the dynamic modes, diagonalised.

    Args:
        x: (sets, unknowns). There is one set, unless `near` is given.
        epoch: How many of the setup's changes have happened.
        near: The poles of one set that is close to all of `x`, for first-order perturbation.
    """
    undamped, count = modes(setup, unknowns, x, epoch), len(setup.omega)
    omega, shapes = undamped.omega, undamped.shapes
    if near:
        overlap = np.sum(near.modes.mass @ near.modes.shapes * shapes, axis=1, keepdims=True)
        shapes = shapes * np.where(overlap < 0, -1, 1)
    # The state is omega times each modal displacement, then each modal velocity.
    dynamic = omega[:, :count, None]
    if near:
        vectors = near.vectors
    else:
        turn = np.diag(omega[0, :count])
        state = np.block([[0 * turn, turn], [-turn, -undamped.damping[0]]])
        vectors = np.ascontiguousarray(np.linalg.eig(state)[1], complex)
    left, (upper, lower) = np.linalg.inv(vectors), np.split(vectors, 2)
    damped = (undamped.damping @ lower.view(float)).view(complex)
    state = left @ np.concatenate([dynamic * lower, -dynamic * upper - damped], axis=1)
    lambdas, right, left = np.einsum("pmm->pm", state).copy(), upper[None], left[None, :, count:]
    if near:
        identity = np.eye(2 * count)
        state *= (1 - identity) / (lambdas[0] - lambdas[0, :, None] + identity + 1e-300)
        right, left = right + upper @ state, left - state @ left
    else:  # limits on the modes' own damping may leave the coupled system unstable
        lambdas.real = np.minimum(lambdas.real, -DAMPING_RANGE[0] / 2 * abs(lambdas))
    right = right / dynamic

    n, gains = len(setup.sensors), unknowns.gains(x)
    sizes = np.exp(x[:, unknowns["load_size"]]) / gains[:, n:]
    on_u, on_v, on_a, on_loads = setup.model.split()
    readings = [gains[:, :n, None] * rows @ shapes for rows in (on_u, on_v, on_a)]
    forces = shapes.mT @ undamped.forces * sizes[:, None]
    outputs = sum(
        rows[:, :, :count] @ right * lambdas[:, None] ** order
        for order, rows in enumerate(readings)
    )

    true = np.arange(omega.shape[1]) < setup.model.true_modes  # the others' frequency is unknown

    def direct(dynamic: np.ndarray) -> np.ndarray:
        """What the loads give at once: each mode's response, but for this share of it.

        Below its frequency, 1 / (omega^2 + s^2) is 1 / omega^2 - s^2 / omega^4 + ...
        """
        terms = np.zeros((len(x), ORDERS, n, len(setup.loads)))
        for order, rows in enumerate(readings):
            if np.any(flexible := rows * (1 - dynamic) / omega[:, None] ** 2):
                for higher in range(order, ORDERS, 2):
                    terms[:, higher] += flexible @ forces
                    flexible = -flexible * true / omega[:, None] ** 2
        terms[:, 0] += (
            readings[2] * dynamic @ forces + gains[:, :n, None] * on_loads * sizes[:, None]
        )
        return terms

    dynamic, kept = 1.0 * (np.arange(omega.shape[1]) < count), outputs * passed(setup, abs(lambdas))
    inputs = np.concatenate([left @ forces[:, :count], left], axis=2)
    return Poles(
        undamped,
        vectors,
        lambdas,
        kept,
        inputs,
        direct(passed(setup, omega) * dynamic),
        outputs - kept,
        direct(dynamic),
    )


def slopes(
    setup: LinearSetup,
    unknowns: LinearUnknowns,
    x: np.ndarray,
    epoch: int,
    base: Poles,
    chosen: np.ndarray,
) -> Slopes:
    """In the unknowns with the indices `chosen`, at `x`, whose poles are `base`."""
    each, count = np.eye(len(x))[chosen], len(setup.omega)

    def fields(of: Poles) -> list[np.ndarray]:
        return [np.log(of.modes.omega[:, :count]), *of[2:]]

    out = Slopes(each, *(np.zeros((len(each), *a.shape[1:]), a.dtype) for a in fields(base)))
    # Those that change the modes go through first-order perturbation of a nudged structure.
    modal = np.flatnonzero(unknowns.mask(MODAL)[chosen])
    size = max(CELLS // (4 * setup.model.core.size**2), 16)
    for rows in (modal[k : k + size] for k in range(0, len(modal), size)):
        near = poles(setup, unknowns, np.vstack([x, x + NUDGE * each[rows]]), epoch, base)
        for slope, values in zip(out[1:], fields(near), strict=True):
            slope[rows] = (values[1:] - values[0]) / NUDGE

    # A gain, or a load's size, only scales a row or a column.
    rows, n = np.flatnonzero(unknowns.mask(["gain", "load_size"])[chosen]), len(setup.sensors)
    gains = np.log(unknowns.gains(each[rows]))
    sensors, loads = gains[:, :n, None], (each[rows, unknowns["load_size"]] - gains[:, n:])[:, None]
    out.outputs[rows], out.blocked[rows] = sensors * base.outputs, sensors * base.blocked
    out.inputs[rows, :, : len(setup.loads)] = loads * base.inputs[..., : len(setup.loads)]
    both = (sensors + loads)[:, None]
    out.direct[rows], out.static[rows] = both * base.direct, both * base.static
    return out


def readings(setup: LinearSetup, undamped: Modes) -> np.ndarray:
    """(sets, sensors, dynamic modes): each sensor's complex amplitude when one mode vibrates."""
    count = len(setup.omega)
    shapes, turn = undamped.shapes[:, :, :count], 1j * undamped.omega[:, None, :count]
    rows = setup.model.split()[:3]
    return np.sum([part @ shapes * turn**order for order, part in enumerate(rows)], axis=0)


def ample_energy(setup: LinearSetup, undamped: Modes) -> tuple[float, np.ndarray]:
    """More energy than any mode has in the record, and the variance that it gives each sensor."""
    count = len(setup.omega)
    per_energy = np.sum(abs(readings(setup, undamped)[0] / undamped.omega[0, :count]) ** 2, axis=1)
    variances = np.array([sensor.variance for sensor in setup.sensors])
    energy = AMPLE * count * np.max(variances / per_energy.clip(1e-300))
    return energy, per_energy * energy


def passed(setup: LinearSetup, omega: np.ndarray) -> np.ndarray:
    """(sets, sensors, modes): the share of each resonance that passes the anti-aliasing filter.

    It falls from 1 to 0 within 5% of the Nyquist frequency. `omega` is (sets, modes), in rad/s.
    """
    intervals = np.array([0.0 if s.aliases or not s else s.interval for s in setup.sensors])
    past = (omega[:, None] * intervals[:, None] / np.pi - 0.95) / 0.1
    return np.cos(np.pi / 2 * past.clip(0, 1)) ** 2
