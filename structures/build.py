"""From a study's [structure] table to a Structure that is known to stand."""

from dataclasses import replace
from importlib import import_module
from typing import NoReturn

import numpy as np
from scipy import sparse

from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import BuiltIn, Rayleigh
from polyrate.structures.checks import check_mass, check_stiffness, has_full_mass
from polyrate.structures.elements import Elements, dense
from polyrate.structures.hysteresis import with_hysteresis
from polyrate.structures.springs import with_springs
from polyrate.structures.structure import LOWEST, Reader, Structure, numbered

MOST_RATIOS = 12
MOST_DENSE = 700  # coordinates. Beyond, finding every mode takes seconds


def _no_files(source: object) -> NoReturn:
    raise TypeError("This structure needs a function that reads its files.")


def build_structure(spec: BuiltIn, read: Reader = _no_files) -> Structure:
    """`read` loads a matrix file, for a type that names any."""
    structure = import_module(f"polyrate.structures.types.{spec.type}").build(spec, read)
    if not structure.dofs:
        raise InputError("structure.supports: nothing is left free to move. Release a support.")
    check_mass(structure)
    structure = _stored(with_springs(structure, spec.springs))
    if spec.rayleigh:
        names, start = [*structure.names, "alpha", "beta"], np.append(structure.start, [0, 0])
        units = structure.units | {"alpha": "1/s", "beta": "s"}
        structure = replace(structure, names=names, start=start, units=units)
    check_stiffness(structure)
    if spec.rayleigh:
        # In place, which keeps the modes that the check has found.
        omega = structure.modes(structure.start, max([LOWEST, *(spec.rayleigh.modes or ())]))[0]
        structure.start[-2:] = _coefficients(spec.rayleigh, omega)
    if spec.modal_damping:
        structure = _with_modal_damping(structure, spec.modal_damping)
    return with_hysteresis(structure, spec.hysteresis) if spec.hysteresis else structure


def _stored(structure: Structure) -> Structure:
    """Dense if it is small and every motion has mass, and else sparse."""
    groups = structure.springs, structure.dashpots
    small = structure.size <= MOST_DENSE and all(group.coupling is None for group in groups)
    store = dense if small and has_full_mass(dense(structure.mass)) else sparse.csr_array
    springs, dashpots = (replace(group, rows=store(group.rows)) for group in groups)
    return replace(structure, mass=store(structure.mass), springs=springs, dashpots=dashpots)


def _with_modal_damping(structure: Structure, ratio: float) -> Structure:
    """A dashpot on each of the study's own modes. The last ratio serves all higher modes too."""
    omega, shapes = structure.modes(structure.start)
    names = numbered("zeta", range(min(len(omega), MOST_RATIOS)))
    if taken := set(names) & set(structure.names):
        raise InputError(f"structure: '{min(taken)}' is a modal damping ratio. Rename that term.")
    owners = len(structure.names) + np.arange(len(omega)).clip(max=len(names) - 1)
    rows = (structure.mass @ shapes * np.sqrt(2 * omega)).T
    return replace(
        structure,
        names=structure.names + names,
        start=np.r_[structure.start, np.full(len(names), ratio)],
        dashpots=structure.dashpots + Elements(rows, owners),
        modal=Elements(np.ones((len(omega), 1)), owners),
    )


def _coefficients(spec: Rayleigh, omega: np.ndarray) -> tuple[float, float]:
    if spec.ratio is None:
        return spec.alpha or 0.0, spec.beta or 0.0
    modes = spec.modes or (1, min(3, len(omega)))
    if max(modes) > len(omega):
        raise InputError(f"structure.rayleigh.modes: choose modes from 1 to {len(omega)}.")
    a, b = omega[np.subtract(modes, 1)]
    return 2 * spec.ratio * a * b / (a + b), 2 * spec.ratio / (a + b)
