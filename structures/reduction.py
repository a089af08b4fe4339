"""Few coordinates for a large or stiff mesh, in which no motion is far faster than the sampling.

The basis holds the modes that the loads drive and the sensors see, and the loads' static shapes.
Stiffnesses that differ from the study's change those shapes, so a proper orthogonal decomposition
adds the main changes over a draw of them. Shapes that are too fast to step through get extra mass.
Stiffness is untouched, so statics stay right.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from polyrate.structures import eigen
from polyrate.structures.elements import Elements
from polyrate.structures.structure import LOWEST, Probe, Structure

ALWAYS = 3  # lowest modes that are kept, seen or not
MOST_MODES, MOST_SHAPES = 192, 120  # to choose from, and to keep
FEW = 12  # modes that cost little, so that a small model keeps fainter ones too
DRAWS = 8


class Scope(NamedTuple):
    """Where a reduced model must hold, and how well."""

    centre: np.ndarray | None = None  # all parameters; by default the study's
    spread: float = 2.0  # the factor by which each estimated stiffness may differ from that
    tolerance: float = 3e-4  # of a sensor's RMS: a shape that adds less is left out
    fastest: float = 4.0  # times the Nyquist frequency
    # At circular frequencies, each load's amplitude over its largest. By default they are white.
    spectra: Callable[[np.ndarray], np.ndarray] = lambda omega: np.ones((len(omega), 1))


def reduce(
    structure: Structure,
    forces: np.ndarray,
    probes: Sequence[Probe],
    estimated: np.ndarray,
    interval: float,
    scope: Scope,
) -> tuple[Structure, np.ndarray | None, int]:
    """The structure in new coordinates q, the basis with u = basis @ q, and how many of its modes
    have no extra mass. The basis is None if the structure is small and not stiff.

    `forces` has a column per load, and `estimated` indexes the parameters that will move.
    """
    mass, springs = structure.mass, structure.springs
    start = structure.start if scope.centre is None else scope.centre
    omega, shapes = structure.modes(start)
    limit, beta = scope.fastest * np.pi / interval, float(structure.rayleigh(start)[1])
    if beta * limit > 1:
        # Beyond this, modes are overdamped and decay faster than the limit.
        limit = np.sqrt(limit / beta)
    limit = max(limit, 1.001 * omega[:3].max())
    if omega[-1] <= limit and len(omega) <= MOST_SHAPES and not sparse.issparse(mass):
        return structure, None, len(omega)
    count = LOWEST
    while omega[-1] < limit and len(omega) == count < MOST_MODES and sparse.issparse(mass):
        count *= 2
        omega, shapes = structure.modes(start, count)
    slow = shapes[:, omega <= limit][:, :MOST_MODES]

    def snapshots(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _snapshots(structure, values, slow, forces, probes, interval, scope)

    own, weights = snapshots(start)
    weights[: min(ALWAYS, slow.shape[1])] = 1.0
    cheap = min(np.sum(weights > scope.tolerance / 10), FEW + forces.shape[1])
    kept = min(max(np.sum(weights > scope.tolerance), cheap), MOST_SHAPES)
    chosen = np.argsort(-weights, kind="stable")[:kept]
    basis = eigen.ritz_modes(mass, springs, start, own[:, chosen])[1]
    if draws := _draws(structure, estimated, start, scope.spread):
        stiffness = structure.stiffness(start)
        missed = []
        for drawn, weights in map(snapshots, draws):
            drawn = (drawn * weights)[:, weights > scope.tolerance]
            missed.append(drawn - basis @ (basis.T @ (stiffness @ drawn)))
        changes = np.hstack(missed)
        squares, axes = linalg.eigh(springs.gram(start, changes) / len(draws))
        room = min(np.sum(squares > scope.tolerance**2), MOST_SHAPES - basis.shape[1])
        basis = np.hstack([basis, changes @ axes[:, ::-1][:, :room]])

    own_omega, basis = eigen.ritz_modes(mass, springs, start, basis)
    slowed = own_omega.clip(max=limit)
    # With unit mass in every coordinate, a stiffness of omega squared gives it that frequency.
    basis = basis * slowed
    core = _projected(_lumped(structure, estimated), start, basis, slowed, omega)
    return core, basis, int(np.sum(own_omega < limit))


def _draws(
    structure: Structure, estimated: np.ndarray, centre: np.ndarray, spread: float
) -> list[np.ndarray]:
    """A Latin hypercube of the stiffnesses. One that is the whole stiffness changes no shape."""
    moving = np.intersect1d(estimated, structure.springs.owners)
    if not len(moving) or structure.is_stiffness().sum() == 1:
        return []
    rng, draws = np.random.default_rng(0), np.tile(centre, (DRAWS, 1))
    for i in moving:
        draws[:, i] *= spread ** rng.permutation(np.linspace(-1, 1, DRAWS))
    return list(draws)


def _snapshots(
    structure: Structure,
    values: np.ndarray,
    near: np.ndarray,
    forces: np.ndarray,
    probes: Sequence[Probe],
    interval: float,
    scope: Scope,
) -> tuple[np.ndarray, np.ndarray]:
    """Shapes of unit stiffness, and each one's largest share in a sensor's RMS under the loads.

    They are the modes `near` these, and then the loads' static shapes.
    """
    mass, springs = structure.mass, structure.springs
    solve = eigen.factorised(structure.stiffness(values)).solve
    statics = solve(np.asfortranarray(forces)) if forces.size else forces
    energies = np.sqrt(np.sum(statics * forces, axis=0)).clip(1e-300)
    trial = np.hstack([near, solve(mass @ near), statics])
    omega, shapes = (
        x[..., : near.shape[1]] for x in eigen.ritz_modes(mass, springs, values, trial)
    )

    driven = (
        np.linalg.norm(shapes.T @ forces / energies * scope.spectra(omega), axis=1)
        if forces.size
        else 1 / omega
    )
    ratios = structure.damping_ratios(values, (omega, shapes * omega)).clip(0.01)
    # A load is linear between its samples, so its spectrum falls beyond the Nyquist frequency.
    amplitudes = driven * np.sqrt(omega / ratios) / (1 + (omega * interval / 2) ** 2)
    readings = [np.ones(len(omega))]  # the strain energy, for where there is no sensor
    for probe in probes:
        felt = 0.0 if probe.felt is None else probe.felt @ shapes * omega**2
        readings.append(probe.row @ shapes * omega**probe.derivative - felt)
    shares = abs(np.array(readings)) * amplitudes
    shares /= np.linalg.norm(shares, axis=1, keepdims=True).clip(1e-300)
    return np.hstack([shapes, statics / energies]), np.r_[
        shares.max(axis=0), np.ones(len(energies))
    ]


def _lumped(structure: Structure, estimated: np.ndarray) -> Structure:
    """With one parameter for all fixed stiffnesses, since each costs the filter a matrix."""
    fixed = np.setdiff1d(structure.springs.owners, estimated)
    owners, start = np.arange(len(structure.names)), structure.start
    owners[fixed] = fixed[:1]
    sizes = np.divide(start, start[owners], out=np.ones(len(start)), where=start > 0)
    return replace(structure, springs=structure.springs.regrouped(owners, sizes))


def _projected(
    structure: Structure, start: np.ndarray, basis: np.ndarray, omega: np.ndarray, modes: np.ndarray
) -> Structure:
    """`omega` are the frequencies of the basis's shapes, and `modes` the structure's own."""
    dashpots, modal = structure.dashpots.projected(basis), structure.modal
    if modal:
        # The basis skips modes, so each of its shapes takes the ratio of the nearest.
        nearest = abs(np.log(omega[:, None] / modes[: len(modal.owners)])).argmin(axis=1)
        modal = Elements(modal.rows[nearest], modal.owners[nearest])
        physical = ~structure.is_modal_ratio()[dashpots.owners]
        dashpots = Elements(dashpots.rows[physical], dashpots.owners[physical])
        dashpots += Elements(np.diag(np.sqrt(2 * omega)) * modal.rows, modal.owners)
    return Structure(
        dofs=[f"q{i}" for i in range(len(omega))],
        mass=np.eye(len(omega)),
        names=structure.names,
        start=start,
        springs=structure.springs.projected(basis),
        dashpots=dashpots,
        ground={},
        modal=modal,
    )
