"""Whether every motion of a structure has stiffness, and if not, which does not."""

import numpy as np
from scipy import linalg, sparse

from polyrate.schemas.errors import InputError
from polyrate.structures.eigen import factorised
from polyrate.structures.elements import Matrix
from polyrate.structures.structure import Structure

# The lowest frequency over the highest. Rounding leaves a mechanism near 1e-16, and the finest
# beam has 1e-8.
SOFTEST = 1e-12
MOST_DOUBT = 0.2  # of the softest shape's energy: at the very worst, 10% of its frequency


def check_mass(structure: Structure) -> None:
    """DOFs may be massless, but not all of them, and none can have less."""
    masses = structure.mass.diagonal()
    if masses.min() < 0:
        name = _moving(structure, (masses < 0).astype(float))
        raise InputError(f"structure: the mass is negative at {name}. Check its signs.")
    if not masses.any():
        name = _moving(structure, np.ones(structure.size))
        raise InputError(f"structure: no mass moves with {name}. Add mass there, or fix it.")


def has_full_mass(mass: np.ndarray) -> bool:
    size = scales(mass)
    least = linalg.eigvalsh(mass / np.outer(size, size), subset_by_index=[0, 0])[0]
    if least < -1e-4:
        raise InputError("structure.mass gives negative energy in some shape. Check its signs.")
    return bool(least > 1e-14)


def check_stiffness(structure: Structure) -> None:
    if structure.rounding is not None:
        # Rounding gives a mechanism some stiffness, and swamps the low modes of a fine mesh.
        strength, shape = _softest(structure)
        if MOST_DOUBT * strength <= doubt(structure.rounding, shape) + SOFTEST**2:
            moving = _moving(structure, shape * scales(structure.stiffness(structure.start)))
            raise InputError(
                "structure.stiffness: its digits do not tell it from a mechanism, in which "
                f"{moving} can move freely. Export it with its supports applied, or give it "
                "`springs`; and with all digits. If short numbers are exact, save them as .npz."
            )
    if sparse.issparse(structure.mass):
        strength, motion = _softest(structure)
        if strength > 1e-17:
            return
        motion = motion * scales(structure.stiffness(structure.start))
    else:
        omega, shapes = structure.modes(structure.start)
        if not (loose := omega <= SOFTEST * omega[-1]).any():
            return
        motion = np.linalg.norm(shapes[:, loose], axis=1) * scales(structure.mass)
    raise InputError(
        f"structure: this is a mechanism, since {_moving(structure, motion)} can move "
        "without straining anything. Add a member, a support or a spring."
    )


def scales(matrix: Matrix) -> np.ndarray:
    """What to divide rows and columns by, so that no DOF's unit matters."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    return np.where(size > 0, size, 1.0)


def doubt(rounding: Matrix, shapes: np.ndarray) -> np.ndarray:
    """The most energy that rounding could give each shape."""
    return np.sum(np.abs(shapes) * (rounding @ np.abs(shapes)), axis=0)


def _softest(structure: Structure) -> tuple[float, np.ndarray]:
    """The least energy of a shape, relative to the diagonal's, and that shape."""
    stiffness = sparse.csr_array(structure.stiffness(structure.start))
    size = scales(stiffness)
    if (empty := stiffness.diagonal() <= 0).any():
        return 0.0, empty / size
    # Inverse iteration, with a shift that only keeps the factors from being singular.
    solve = factorised(stiffness + sparse.diags_array(1e-15 * size**2)).solve
    shape = np.random.default_rng(0).standard_normal(len(size)) / size
    for _ in range(12):
        shape = solve(size**2 * shape)
        shape /= np.linalg.norm(size * shape)
    return float(structure.springs.gram(structure.start, shape[:, None])[0, 0]), shape


def _moving(structure: Structure, motion: np.ndarray) -> str:
    """The DOFs that take part in a motion, the largest first."""
    motion = np.abs(structure.rows(structure.dofs) @ motion)
    share = (motion / (motion.max() or 1.0)).round(6)
    order = [i for i in np.argsort(-share, kind="stable") if share[i] > 0.1]
    return ", ".join(structure.dofs[i] for i in order[:6]) + " and others" * (len(order) > 6)
