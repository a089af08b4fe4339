"""From a study's [structure] table to a Structure that is known to stand."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from polyrate.schemas.errors import InputError
from polyrate.schemas.structure import Beam, Rayleigh, ShearFrame, StructureSpec, Truss
from polyrate.structures.beam import beam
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
    if names := _unresisted(structure.mass, structure.dofs):
        raise InputError(f"structure: no mass moves with {names}. Add mass there, or fix it.")
    if names := _unresisted(structure.stiffness(structure.start), structure.dofs):
        raise InputError(
            f"structure: this is a mechanism, since {names} can move without straining "
            "anything. Add a member or a support."
        )
    return _with_rayleigh(structure, spec.rayleigh) if spec.rayleigh else structure


def _unresisted(matrix: np.ndarray, dofs: list[str]) -> str:
    """The DOFs of a motion that the matrix does not resist, the largest first; or nothing."""
    diagonal = np.diag(matrix)
    motion = (diagonal <= 0).astype(float)
    if not motion.any():
        scaled = matrix / np.sqrt(np.outer(diagonal, diagonal))
        least, shape = linalg.eigh(scaled, subset_by_index=[0, 0])
        if least[0] > 1e-14:
            return ""
        motion = np.abs(shape[:, 0])
    order = [
        i for i in np.argsort(-motion.round(9), kind="stable") if motion[i] > motion.max() / 10
    ]
    return ", ".join(dofs[i] for i in order[:6]) + (" and others" if len(order) > 6 else "")


def _with_rayleigh(structure: Structure, spec: Rayleigh) -> Structure:
    if {"alpha", "beta"} & set(structure.names):
        raise InputError("structure: 'alpha' and 'beta' are Rayleigh's. Rename that term.")
    alpha, beta = spec.alpha or 0.0, spec.beta or 0.0
    if spec.ratio is not None:
        omega = structure.modes(structure.start)[0]
        modes = spec.modes or (1, min(3, len(omega)))
        if not all(1 <= mode <= len(omega) for mode in modes):
            raise InputError(f"structure.rayleigh.modes: choose modes from 1 to {len(omega)}.")
        a, b = omega[np.subtract(modes, 1)]
        alpha, beta = 2 * spec.ratio * a * b / (a + b), 2 * spec.ratio / (a + b)
    names, start = [*structure.names, "alpha", "beta"], np.append(structure.start, [alpha, beta])
    return replace(structure, names=names, start=start)
