"""The one form that every structure takes: M a + C v + K u = loads.

K and the dashpots' part of C are sums of rank-one elements, each scaled by one parameter.
Rayleigh damping adds alpha M + beta K.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from polyrate.schemas.structure import MatrixFile
from polyrate.structures.sketch import Sketch

Reader = Callable[[str | MatrixFile], np.ndarray]  # loads a matrix that the study names


@dataclass(frozen=True)
class Elements:
    """Springs or dashpots. Element e resists `rows[e] @ u` with the parameter `owners[e]`."""

    rows: np.ndarray
    owners: np.ndarray

    @classmethod
    def none(cls, dofs: int) -> "Elements":
        return cls(np.zeros((0, dofs)), np.zeros(0, int))

    def __add__(self, other: "Elements") -> "Elements":
        return Elements(np.vstack([self.rows, other.rows]), np.r_[self.owners, other.owners])

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """For one set of parameter values, or for each of a stack."""
        return self.rows.T @ (values[..., self.owners, None] * self.rows)


@dataclass(frozen=True)
class Load:
    """What one unit of an input does."""

    force: np.ndarray  # on each DOF
    base: np.ndarray  # acceleration of the base, along each DOF
    shakes: bool = False  # whether this is the ground's acceleration


@dataclass(frozen=True)
class Probe:
    """A reading: `row` times the displacements, or their first or second derivative.

    A beam also sags between its nodes under its own inertia, which adds `sag` times the absolute
    accelerations, of each DOF and last of the supports, over the parameter `rigidity`.
    """

    row: np.ndarray
    derivative: int = 0
    sag: np.ndarray | None = None
    rigidity: int = 0

    def times(self, factor: float) -> "Probe":
        sag = None if self.sag is None else factor * self.sag
        return replace(self, row=factor * self.row, sag=sag)


@dataclass(frozen=True)
class Structure:
    dofs: list[str]
    mass: np.ndarray
    names: list[str]  # of the parameters
    start: np.ndarray  # their values in the study
    springs: Elements
    dashpots: Elements
    ground: dict[str, Load]  # by axis, the default first
    strains: dict[str, np.ndarray] = field(default_factory=dict)  # axial strain, by member
    curvature: Callable[[float], Probe] | None = None  # at a distance along a beam
    mesh_error: float = 0.0  # times omega squared: the share by which a mode is too stiff
    mass_parts: dict[str, np.ndarray] | None = None  # DOFs whose mass errs together; else by node
    modal: Elements | None = None  # one for each mode, whose 1 x 1 matrix is its damping ratio
    # What the results and the report show of it.
    title: str = "Structure"
    units: dict[str, str] = field(default_factory=dict)  # by parameter; a factor has none
    sketch: Sketch | None = None
    stations: dict[str, float] = field(default_factory=dict)  # where curvature is reported
    drifts: dict[str, np.ndarray] = field(default_factory=dict)  # by DOF: its storey's drift

    def strain_columns(self, fibre: float | None) -> dict[str, Probe]:
        """Each member's strain; each station's curvature, and its strain at a `fibre` if given."""
        probes = {f"strain_{member}": Probe(row) for member, row in self.strains.items()}
        bends = {name: self.curvature(x) for name, x in self.stations.items() if self.curvature}
        if fibre:
            probes |= {f"strain_{name}": probe.times(-fibre) for name, probe in bends.items()}
        return probes | {f"curvature_{name}": probe for name, probe in bends.items()}

    def rayleigh(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """alpha and beta, from one set of parameter values or from a row of them per step."""
        if "alpha" not in self.names:
            return np.zeros(values.shape[:-1]), np.zeros(values.shape[:-1])
        return values[..., self.names.index("alpha")], values[..., self.names.index("beta")]

    def modal_ratios(self, values: np.ndarray) -> np.ndarray:
        """Each mode's ratio from `modal_damping`, for a stack of values."""
        if self.modal is None:
            return np.zeros((len(values), len(self.dofs)))
        return values[:, self.modal.owners] * self.modal.rows[:, 0] ** 2

    def dashpot_matrix(self, values: np.ndarray) -> np.ndarray:
        """Of the physical dashpots, without those that stand for `modal_damping`."""
        return self.dashpots.matrix(values * ~self.is_modal_ratio())

    def is_modal_ratio(self) -> np.ndarray:
        return np.isin(np.arange(len(self.names)), self.modal.owners if self.modal else [])

    def stiffness(self, values: np.ndarray) -> np.ndarray:
        return self.springs.matrix(np.asarray(values))

    def damping(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values)
        alpha, beta = self.rayleigh(values)
        return self.dashpots.matrix(values) + alpha * self.mass + beta * self.stiffness(values)

    def modes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Circular frequencies, lowest first, and mass-normalised shapes as columns."""
        owners = self.springs.owners
        factors = np.asarray(values)[owners] / self.start[owners]
        if factors[0] > 0 and np.all(factors == factors[0]):
            # A fine mesh takes seconds, and stiffness that is scaled alike keeps its shapes.
            omega, shapes = self._starting_modes
            return np.sqrt(factors[0]) * omega, shapes.copy()
        return self._solve_modes(np.asarray(values))

    @cached_property
    def _starting_modes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._solve_modes(self.start)

    def _solve_modes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Singular values of the elements keep a fine mesh's low modes; eigenvalues of K lose them.
        strengths = np.sqrt(np.maximum(values[self.springs.owners], 0))
        root = linalg.cholesky(self.mass)
        scaled = linalg.solve_triangular(root, self.springs.rows.T * strengths, trans="T")
        # With fewer elements than DOFs, the modes that are left have no stiffness.
        scaled = np.pad(scaled, [(0, 0), (0, max(len(root) - len(strengths), 0))])
        shapes, omega, _ = linalg.svd(scaled, full_matrices=False)
        return omega[::-1], linalg.solve_triangular(root, shapes[:, ::-1])

    def frequencies(self, values: np.ndarray) -> np.ndarray:
        """Undamped natural frequencies in Hz."""
        return self.modes(values)[0] / (2 * np.pi)

    def is_stiffness(self) -> np.ndarray:
        """For each parameter, whether it scales springs. The others are damping."""
        return np.isin(np.arange(len(self.names)), self.springs.owners)

    def typical(self) -> np.ndarray:
        """Each parameter's size: its start or, for damping that starts at zero, what gives 2%
        in one of the first three modes."""
        omega, shapes = (part[..., :3] for part in self.modes(self.start))
        sizes = self.start.copy()
        for i in np.flatnonzero(sizes == 0):
            # Twice the damping ratio times the frequency, per unit of the parameter.
            dashpots = np.sum((self.dashpots.rows[self.dashpots.owners == i] @ shapes) ** 2, axis=0)
            decay = {"alpha": 1.0, "beta": omega**2}.get(self.names[i], dashpots)
            sizes[i] = 0.02 / np.max(decay / (2 * omega))
        return sizes


def is_rotation(dof: str) -> bool:
    return dof.endswith(("_rx", "_ry", "_rz"))


def numbered(prefix: str, values: Sequence[float]) -> list[str]:
    return [f"{prefix}_{i}" for i in range(1, len(values) + 1)]


def rigid_motion(mass: np.ndarray, moves: np.ndarray, free: np.ndarray) -> Load:
    """The ground carrying the DOFs in `moves`. Supports count: consistent mass couples them."""
    return Load(force=-(mass @ moves)[free], base=moves[free], shakes=True)
