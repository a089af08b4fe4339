"""Whether every motion of a structure has mass and stiffness, and if not, which does not."""

import numpy as np
from scipy import linalg

from polyrate.schemas.errors import InputError
from polyrate.structures.structure import Structure

# The lowest frequency over the highest. Rounding leaves a mechanism near 1e-16, and the finest
# beam has 1e-8.
SOFTEST = 1e-12


def check_mass(structure: Structure) -> None:
    strength, shape = weakest(structure.mass)
    if strength < 1e-14:
        names = moving(shape * scales(structure.mass), structure.dofs)
        raise InputError(f"structure: no mass moves with {names}. Add mass there, or fix it.")


def check_stiffness(structure: Structure) -> None:
    omega, shapes = structure.modes(structure.start)
    loose = omega <= SOFTEST * omega[-1]
    if loose.any():
        motion = np.linalg.norm(shapes[:, loose], axis=1) * scales(structure.mass)
        raise InputError(
            f"structure: this is a mechanism, since {moving(motion, structure.dofs)} can move "
            "without straining anything. Add a member or a support."
        )


def scales(matrix: np.ndarray) -> np.ndarray:
    """What to divide rows and columns by, so that no DOF's unit matters."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(size > 0, size, 1.0)


def weakest(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The least energy of a shape, relative to the diagonal's, and that shape."""
    empty, size = np.diag(matrix) <= 0, scales(matrix)
    if empty.any():
        return 0.0, empty / size
    least, shape = linalg.eigh(matrix / np.outer(size, size), subset_by_index=[0, 0])
    return least[0], shape[:, 0] / size


def moving(motion: np.ndarray, dofs: list[str]) -> str:
    """The DOFs that take part in a motion, the largest first."""
    share = (np.abs(motion) / np.abs(motion).max()).round(6)
    order = [i for i in np.argsort(-share, kind="stable") if share[i] > 0.1]
    return ", ".join(dofs[i] for i in order[:6]) + (" and others" if len(order) > 6 else "")
