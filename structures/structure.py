"""The one form that every structure takes: M a + C v + K u = loads.

K and the dashpots' part of C are sums of rank-one elements, each scaled by one parameter.
Rayleigh damping adds alpha M + beta K.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from polyrate.schemas.exported import Exported
from polyrate.schemas.structure import MatrixFile
from polyrate.structures import eigen
from polyrate.structures.bouc_wen import Hysteresis
from polyrate.structures.elements import Elements, Matrix, dense
from polyrate.structures.members import Member
from polyrate.structures.sketch import Sketch

Reader = Callable[[str | MatrixFile], Exported]  # loads a matrix that the study names
LOWEST = 24  # modes that are found, and reported, of a structure that has too many to list


@dataclass(frozen=True)
class Load:
    """What one unit of an input does."""

    force: np.ndarray  # on each coordinate
    base: np.ndarray  # acceleration of the base, along each coordinate
    ground: str | None = None  # its axis, if this is the ground's acceleration
    by_mass: np.ndarray | None = None  # the ground's `force`, split among the `mass_parts`
    dof: str | None = None  # of a force on one
    wavenumber: float = 0.0  # of one of traffic's shapes along its path, in rad/m


@dataclass(frozen=True)
class Probe:
    """A reading: `row` times the displacements, or their first or second derivative.

    An inclinometer adds `felt` times the absolute accelerations or, on a support, `ground` times
    the ground's along each axis.
    """

    row: np.ndarray
    derivative: int = 0
    dof: str | None = None  # if this is one DOF's own motion
    felt: np.ndarray | None = None
    ground: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Structure:
    """Its coordinates are its DOFs, unless `dof_rows` gives those from them."""

    dofs: list[str]
    mass: Matrix
    names: list[str]  # of the parameters
    start: np.ndarray  # their values in the study
    springs: Elements
    dashpots: Elements
    ground: dict[str, Load]  # by axis, the default first
    dof_rows: Matrix | None = None
    held: Collection[str] = ()  # the DOFs at its supports
    members: dict[str, Member] = field(default_factory=dict)
    mass_parts: dict[str, Matrix] | None = None  # each has its own error; by default, each node
    modal: Elements | None = None  # one for each mode, whose 1 x 1 matrix is its damping ratio
    rounding: Matrix | None = None  # how far each entry of an exported stiffness may be off
    secondary: Collection[str] = ()  # parameters estimated by default only if they matter
    # The parameters that are one storey, bar or spring. Its deformation is this times its row.
    links: dict[str, float] = field(default_factory=dict)
    hysteresis: Hysteresis | None = None
    # What the results and the report show of it.
    title: str = "Structure"
    units: dict[str, str] = field(default_factory=dict)  # by parameter; a factor has none
    sketch: Sketch | None = None
    strains: dict[str, np.ndarray] = field(default_factory=dict)  # axial strain, by member
    curvatures: dict[str, np.ndarray] = field(default_factory=dict)  # mid-way along each element
    drifts: dict[str, np.ndarray] = field(default_factory=dict)  # by DOF: its storey's drift

    @property
    def size(self) -> int:
        """The number of its coordinates."""
        return int(self.mass.shape[0])

    @property
    def heaviest(self) -> float:
        """The largest mass on a coordinate."""
        return float(self.mass.diagonal().max())

    @cached_property
    def index(self) -> dict[str, int]:
        return {dof: i for i, dof in enumerate(self.dofs)}

    def rows(self, dofs: Sequence[str]) -> Matrix:
        """Sparse, from the coordinates to these DOFs."""
        every = (
            sparse.eye_array(self.size, format="csr") if self.dof_rows is None else self.dof_rows
        )
        return every[[self.index[dof] for dof in dofs]]

    def strain_columns(self, fibre: float | None) -> dict[str, Probe]:
        """Each bar's strain; each element's curvature, and its strain at a `fibre` if given."""
        rows = {f"strain_{member}": row for member, row in self.strains.items()}
        if fibre:
            rows |= {f"strain_{name}": -fibre * row for name, row in self.curvatures.items()}
        rows |= {f"curvature_{name}": row for name, row in self.curvatures.items()}
        return {name: Probe(row) for name, row in rows.items()}

    def rayleigh(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """alpha and beta, from one set of parameter values or from a row of them per step."""
        if "alpha" not in self.names:
            return np.zeros(values.shape[:-1]), np.zeros(values.shape[:-1])
        return values[..., self.names.index("alpha")], values[..., self.names.index("beta")]

    def modal_ratios(self, values: np.ndarray) -> np.ndarray:
        """Each mode's ratio from `modal_damping`, for a stack of values."""
        if self.modal is None:
            return np.zeros((len(values), self.size))
        return values[:, self.modal.owners] * self.modal.rows[:, 0] ** 2

    def dashpot_matrix(self, values: np.ndarray) -> np.ndarray:
        """Of the physical dashpots, without those that stand for `modal_damping`."""
        return self.dashpots.matrix(values * ~self.is_modal_ratio())

    def is_modal_ratio(self) -> np.ndarray:
        return np.isin(np.arange(len(self.names)), self.modal.owners if self.modal else [])

    def is_of_law(self, row: int | slice = slice(1, None)) -> np.ndarray:
        """For each parameter, whether it is a yield deformation (row 1) or a hardening (row 2)."""
        owners = self.hysteresis.owners[row] if self.hysteresis else np.zeros(0)
        return np.isin(np.arange(len(self.names)), owners)

    def stiffness(self, values: np.ndarray) -> Matrix:
        return self.springs.matrix(np.asarray(values))

    def damping(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values)
        alpha, beta = self.rayleigh(values)
        terms = self.dashpots.matrix(values), alpha * self.mass, beta * self.stiffness(values)
        return np.sum([dense(term) for term in terms], axis=0)

    def modes(self, values: np.ndarray, count: int = LOWEST) -> eigen.Modes:
        """Mass-normalised: all of them, or the lowest `count` if the structure is sparse."""
        owners, values = self.springs.owners, np.asarray(values)
        factors = values[owners] / self.start[owners]
        if count == LOWEST and factors[0] > 0 and np.all(factors == factors[0]):
            # A fine mesh takes seconds, and stiffness that is scaled alike keeps its shapes.
            omega, shapes = self._starting_modes
            return np.sqrt(factors[0]) * omega, shapes.copy()
        return self._solve_modes(values, count)

    @cached_property
    def _starting_modes(self) -> eigen.Modes:
        return self._solve_modes(self.start, LOWEST)

    def _solve_modes(self, values: np.ndarray, count: int) -> eigen.Modes:
        if sparse.issparse(self.mass):
            return eigen.lowest_modes(self.mass, self.springs, values, count)
        return eigen.all_modes(self.mass, self.springs, values)

    def damping_ratios(self, values: np.ndarray, modes: eigen.Modes) -> np.ndarray:
        """Of the lowest modes, in their order."""
        (omega, shapes), (alpha, beta) = modes, self.rayleigh(values)
        physical = values * ~self.is_modal_ratio() @ self.dashpots.energies(shapes, len(values))
        modal = self.modal_ratios(values[None])[0]
        modal = modal[np.arange(len(omega)).clip(max=len(modal) - 1)]
        return modal + (physical + alpha + beta * omega**2) / np.where(omega > 0, 2 * omega, np.inf)

    def matters(self, probes: Iterable[Probe]) -> np.ndarray:
        """By parameter, whether it holds 5% of the strain energy in one of the first three modes
        that these sensors see."""
        omega, shapes = (part[..., :3] for part in self.modes(self.start))
        rows = np.array([p.row if p.row.any() or p.felt is None else p.felt for p in probes])
        readings = np.abs(rows @ shapes)
        seen = np.any(readings > 0.01 * readings.max(axis=1, keepdims=True), axis=0)
        energies = self.start[:, None] * self.springs.energies(shapes, len(self.names))
        return np.any((energies > 0.05 * omega**2) & seen, axis=1)

    def frequencies(self, values: np.ndarray) -> np.ndarray:
        """Undamped natural frequencies in Hz."""
        return self.modes(values)[0] / (2 * np.pi)

    def is_stiffness(self) -> np.ndarray:
        """For each parameter, whether it scales springs."""
        return np.isin(np.arange(len(self.names)), self.springs.owners)

    def typical(self) -> np.ndarray:
        """Each parameter's size: its start or, for damping that starts at zero, what gives 2%
        in one of the first three modes."""
        omega, shapes = (part[..., :3] for part in self.modes(self.start))
        sizes, dashpots = self.start.copy(), self.dashpots.energies(shapes, len(self.names))
        sizes[(sizes == 0) & self.is_of_law()] = 0.05
        for i in np.flatnonzero(sizes == 0):
            # Twice the damping ratio times the frequency, per unit of the parameter.
            decay = {"alpha": 1.0, "beta": omega**2}.get(self.names[i], dashpots[i])
            sizes[i] = 0.02 / np.max(decay / (2 * omega))
        return sizes


def is_rotation(dof: str) -> bool:
    return dof.endswith(("_rx", "_ry", "_rz"))


def numbered(prefix: str, values: Sequence[float]) -> list[str]:
    return [f"{prefix}_{i}" for i in range(1, len(values) + 1)]


def rigid_motion(mass: Matrix, moves: np.ndarray, free: np.ndarray, axis: str) -> Load:
    """The ground carrying the DOFs in `moves`. Supports count: consistent mass couples them."""
    return Load(force=-(mass @ moves)[free], base=moves[free], ground=axis)
