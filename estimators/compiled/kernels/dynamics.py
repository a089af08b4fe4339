"""A structure's step and its sensors, for all sigma points at once.

Each sigma point is a column, or lane, of `Plant.lanes`, with its parameters in the same column of
`Plant.values`. Forces are summed element by element, so no lane needs a matrix of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from polyrate.estimators.compiled.kernels.algebra import Sparse, combine, compressed, matrix, padded
from polyrate.estimators.compiled.lowering.compiling import inlined, kernel
from polyrate.estimators.compiled.lowering.packs import WIDE, load_wide, store
from polyrate.structures.elements import Elements
from polyrate.structures.model import StructureModel

LONGEST = 8.0  # radians of the fastest motion in one substep; more would lose digits in the series


class Plant(NamedTuple):
    dofs: int
    loads: int
    tolerance: float  # of the series: relative, per radian of the fastest motion
    deformation: Sparse  # each element's, from `motion`
    owners: np.ndarray  # each element's row of `values`
    applied: Sparse  # the loads, from the state
    response: Sparse  # accelerations, from `forces`
    readout: Sparse  # sensors, from `lanes`
    alpha: int  # rows of `values`
    beta: int
    estimated: np.ndarray
    rates: np.ndarray  # per unit of each parameter: bounds on the eigenvalues of K/M and C/M
    reach: np.ndarray  # each parameter's largest size in any lane
    values: np.ndarray  # parameters by lane, then a row of zeros and a row of ones
    lanes: np.ndarray  # states by lane, then accelerations
    motion: np.ndarray  # u + beta v, then v; like the next, for one wide pack of lanes at a time
    forces: np.ndarray  # in the elements, then the loads


class Factors(NamedTuple):
    """Accelerations are response @ (values[owners] * (deformation @ motion))."""

    deformation: np.ndarray
    owners: np.ndarray
    response: np.ndarray


def _factors(model: StructureModel, elements: Elements) -> Factors:
    """The elements of each estimated parameter, and all the others, in their cheaper form.

    That is one by one if they are few or sparse, and else summed into one matrix.
    """
    size, ones = model.core.size, len(model.core.names) + 1
    groups = np.where(np.isin(elements.owners, model.estimated), elements.owners, ones)
    parts = [Factors(np.zeros((0, size)), np.zeros(0, int), np.zeros((size, 0)))]
    for group in np.unique(groups):
        rows, owners = elements.rows[groups == group], elements.owners[groups == group]
        response = -model.inverse_mass @ rows.T
        summed = response * (model.core.start[owners] if group == ones else 1.0) @ rows
        if np.count_nonzero(summed) + 2 * size < np.count_nonzero(response) + np.count_nonzero(
            rows
        ):
            parts.append(Factors(np.eye(size), np.full(size, group), summed))
        else:
            parts.append(Factors(rows, owners, response))
    deformations, owners, responses = zip(*parts, strict=True)
    return Factors(np.vstack(deformations), np.concatenate(owners), np.hstack(responses))


def plant(model: StructureModel, lanes: int, tolerance: float) -> Plant:
    core, p = model.core, len(model.parameters)
    r, lanes = len(core.dofs), padded(lanes, WIDE)
    springs, dashpots = (_factors(model, elements) for elements in (core.springs, core.dashpots))
    owners = np.r_[springs.owners, dashpots.owners].astype(int)
    values = matrix(len(core.names) + 2, lanes)
    values[:] = np.r_[core.start, 0.0, 1.0][:, None]
    typical = model.structure.typical()
    typical = np.r_[typical, core.start[len(typical) :]]
    rates = np.zeros((len(typical), 2))
    for column, elements in enumerate((core.springs, core.dashpots)):
        fastest = linalg.eigvalsh(elements.matrix(typical), core.mass)[-1]
        rates[elements.owners, column] = fastest / typical[elements.owners]
    alpha, beta = ([*core.names, name].index(name) for name in ("alpha", "beta"))
    return Plant(
        dofs=r,
        loads=len(model.loads),
        tolerance=tolerance,
        deformation=compressed(linalg.block_diag(springs.deformation, dashpots.deformation)),
        owners=owners,
        applied=compressed(model.applied[:, p:]),
        response=compressed(np.hstack([springs.response, dashpots.response, model.push])),
        readout=compressed(model.readout[:, p:]),
        alpha=alpha,
        beta=beta,
        estimated=model.estimated.astype(int),
        rates=rates,
        reach=values[:, 0].copy(),
        values=values,
        lanes=matrix(model.size - p + r, lanes),
        motion=matrix(2 * r, WIDE),
        forces=matrix(len(owners) + len(model.loads), WIDE),
    )


@kernel
def series(s: Plant, dt: float) -> tuple[int, int]:
    """The substeps, and the terms of the exponential series, that the fastest lane needs."""
    stiffness = dashpot = 0.0
    for i in range(len(s.rates)):
        stiffness = max(stiffness, s.rates[i, 0] * s.reach[i])
        dashpot = max(dashpot, s.rates[i, 1] * s.reach[i])
    alpha, beta = s.reach[s.alpha], s.reach[s.beta]
    angle = dt * max(math.sqrt(stiffness), alpha + beta * stiffness + dashpot)
    if not angle < 1e9:
        return 0, 0
    substeps = 1 + int(angle / LONGEST)
    angle /= substeps
    terms, following = 4, angle**5 / 120
    while following > s.tolerance * angle:
        terms += 1
        following *= angle / (terms + 1)
    return substeps, terms


@inlined
def _set_motion(s: Plant, lane: int) -> None:
    r, beta = s.dofs, load_wide(s.values, s.beta, lane)
    for i in range(r):
        v = load_wide(s.lanes, r + i, lane)
        store(s.motion, i, 0, load_wide(s.lanes, i, lane) + beta * v)
        store(s.motion, r + i, 0, v)


@inlined
def _set_forces(s: Plant, lane: int) -> None:
    elements = len(s.owners)
    for e in range(elements):
        deformation = combine(s.deformation, e, s.motion, 0)
        store(s.forces, e, 0, load_wide(s.values, s.owners[e], lane) * deformation)
    for j in range(s.loads):
        store(s.forces, elements + j, 0, combine(s.applied, j, s.lanes, lane))


@inlined
def _ramp_loads(s: Plant, lane: int, fraction: np.ndarray, share: float) -> None:
    """Move the loads in `forces` on by a share of the step."""
    increments, first = 2 * s.dofs + s.loads, len(s.owners)
    for j in range(s.loads):
        increment = share * fraction[j] * load_wide(s.lanes, increments + j, lane)
        force = load_wide(s.forces, first + j, 0) + increment
        store(s.forces, first + j, 0, force)


@kernel
def propagate(s: Plant, dt: float, fraction: np.ndarray, decay: np.ndarray) -> bool:
    """Step every lane by the series of the matrix exponential, summed from its far end."""
    substeps, terms = series(s, dt)
    r = s.dofs
    for lane in range(0, s.lanes.shape[1], WIDE):
        alpha, beta = load_wide(s.values, s.alpha, lane), load_wide(s.values, s.beta, lane)
        for j in range(s.loads):
            row, now = 2 * r + s.loads + j, load_wide(s.lanes, 2 * r + j, lane)
            store(s.lanes, row, lane, load_wide(s.lanes, row, lane) - decay[j] * now)
        for substep in range(substeps):
            _set_motion(s, lane)
            for term in range(terms, 0, -1):
                _set_forces(s, lane)
                _ramp_loads(s, lane, fraction, (substep + 1 / (term + 1)) / substeps)
                h = dt / (substeps * term)
                for i in range(r):
                    rate = load_wide(s.motion, r + i, 0)
                    acceleration = combine(s.response, i, s.forces, 0) - alpha * rate
                    u = load_wide(s.lanes, i, lane) + h * rate
                    v = load_wide(s.lanes, r + i, lane) + h * acceleration
                    if term > 1:
                        store(s.motion, i, 0, u + beta * v)
                        store(s.motion, r + i, 0, v)
                    else:
                        store(s.lanes, i, lane, u)
                        store(s.lanes, r + i, lane, v)
        for j in range(s.loads):
            now = load_wide(s.lanes, 2 * r + j, lane)
            increment = load_wide(s.lanes, 2 * r + s.loads + j, lane)
            store(s.lanes, 2 * r + j, lane, now + fraction[j] * increment)
            store(s.lanes, 2 * r + s.loads + j, lane, (1 - fraction[j]) * increment)
    return substeps > 0


@kernel
def observe(s: Plant, sensors: np.ndarray, readings: np.ndarray) -> None:
    """What the chosen sensors read in every lane."""
    r = s.dofs
    for lane in range(0, s.lanes.shape[1], WIDE):
        alpha = load_wide(s.values, s.alpha, lane)
        _set_motion(s, lane)
        _set_forces(s, lane)
        for i in range(r):
            drag = alpha * load_wide(s.motion, r + i, 0)
            store(s.lanes, len(s.lanes) - r + i, lane, combine(s.response, i, s.forces, 0) - drag)
        for i in range(len(sensors)):
            store(readings, i, lane, combine(s.readout, sensors[i], s.lanes, lane))
