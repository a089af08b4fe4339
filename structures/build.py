"""From a study's [structure] table to a Structure that is known to stand."""

from dataclasses import replace

import numpy as np

from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Beam, Rayleigh, ShearFrame, StructureSpec, Truss
from polyrate.structures.beam import beam
from polyrate.structures.checks import check_mass, check_stiffness
from polyrate.structures.matrices import Reader, matrices
from polyrate.structures.shear_frame import shear_frame
from polyrate.structures.structure import Structure
from polyrate.structures.truss import truss


def build_structure(spec: StructureSpec, read: Reader | None = None) -> Structure:
    """`read` loads a matrix file, and only the type `matrices` needs it."""
    if isinstance(spec, ShearFrame):
        structure = shear_frame(spec)
    elif isinstance(spec, Truss):
        structure = truss(spec)
    elif isinstance(spec, Beam):
        structure = beam(spec)
    elif read is None:
        raise TypeError("A structure of type 'matrices' needs a function that reads its files.")
    else:
        structure = matrices(spec, read)

    if not structure.dofs:
        raise InputError("structure.supports: nothing is left free to move. Release a support.")
    check_mass(structure)
    if spec.rayleigh:
        names, start = [*structure.names, "alpha", "beta"], np.append(structure.start, [0, 0])
        structure = replace(structure, names=names, start=start)
    check_stiffness(structure)
    if spec.rayleigh:
        # In place, which keeps the modes that the check has found.
        structure.start[-2:] = _coefficients(spec.rayleigh, structure.modes(structure.start)[0])
    return structure


def _coefficients(spec: Rayleigh, omega: np.ndarray) -> tuple[float, float]:
    if spec.ratio is None:
        return spec.alpha or 0.0, spec.beta or 0.0
    modes = spec.modes or (1, min(3, len(omega)))
    if max(modes) > len(omega):
        raise InputError(f"structure.rayleigh.modes: choose modes from 1 to {len(omega)}.")
    a, b = omega[np.subtract(modes, 1)]
    return 2 * spec.ratio * a * b / (a + b), 2 * spec.ratio / (a + b)
