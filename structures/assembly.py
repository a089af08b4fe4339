"""Beam-columns joined at their nodes: what a beam and a frame share."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyrate.schemas.errors import InputError, suggest
from polyrate.structures.elements import Elements, Matrix
from polyrate.structures.members import ALONG, TWIST, Field, Member, gauss
from polyrate.structures.structure import Load, Structure

AXES = ("x", "y", "z", "rx", "ry", "rz")
Rigidity = tuple[str, list[float]]  # a parameter, and its values along the member
Links = dict[str, dict[str, float]]  # DOFs that follow others, with these weights


class BeamColumn(NamedTuple):
    nodes: tuple[str, str]
    length: float
    axes: np.ndarray
    rigidities: dict[int, Rigidity]  # by field
    mass_per_length: list[float]
    mass_part: str  # the members of one part have the same error of mass
    releases: tuple[bool, bool] = (False, False)


@dataclass
class Assembly:
    nodes: list[str]
    axes: tuple[str, ...]  # those in which a node can move
    columns: dict[str, BeamColumn]
    held: set[str]
    added_mass: dict[str, float]
    links: Links = field(default_factory=dict)
    points: dict[str, tuple[str, float]] = field(default_factory=dict)  # more nodes, on members

    def structure(self) -> Structure:
        labels = [f"{node}_{axis}" for node in self.nodes for axis in self.axes]
        index = {label: i for i, label in enumerate(labels)}
        size, parts = len(labels), {}
        for (name, column), degree in zip(self.columns.items(), self._degrees(), strict=True):
            fields = _fields(column, self.axes, degree)
            inner = next(iter(fields.values())).amplitudes.shape[1] - 2 * len(self.axes)
            ends = [index[f"{node}_{axis}"] for node in column.nodes for axis in self.axes]
            parts[name], size = (fields, np.r_[ends, size : size + inner]), size + inner
        constraint, free = self._constraint(index, size)
        members = {
            name: Member(c.nodes, c.length, c.axes, *parts[name], constraint)
            for name, c in self.columns.items()
        }

        start = {n: values[0] for c in self.columns.values() for n, values in c.rigidities.values()}
        rows, owners = [], []
        for member, column in zip(members.values(), self.columns.values(), strict=True):
            for k, (name, values) in column.rigidities.items():
                rows.append((member.places, _deformations(member, k, values)))
                owners += [list(start).index(name)] * len(rows[-1][1])
        masses = self._masses(members, index, size)
        own = {name: constraint.T @ mass @ constraint for name, mass in masses.items()}

        def shaking(axis: str) -> Load:
            moves = np.zeros(size)
            moves[[index[f"{node}_{axis}"] for node in self.nodes]] = 1.0
            forces = np.array([-constraint.T @ (mass @ moves) for mass in masses.values()])
            return Load(forces.sum(axis=0), moves[free], axis, by_mass=forces)

        dofs, dof_rows = self._dofs(labels, members, constraint)
        return Structure(
            dofs=dofs,
            dof_rows=dof_rows,
            mass=sum(own.values()),
            mass_parts=own,
            names=list(start),
            start=np.array(list(start.values())),
            springs=Elements(_stacked(rows, size) @ constraint, np.array(owners)),
            dashpots=Elements.none(len(free)),
            ground={axis: shaking(axis) for axis in self.axes if len(axis) == 1},
            members=members,
            held=self.held,
        )

    def _degrees(self) -> list[int]:
        """The polynomials that each member gets beyond the cubic.

        It has a share of 40 by the bending waves that it holds, which resolves a structure's
        lowest 24 bending modes; and up to four more, for its own first modes.
        """
        waves = [
            c.length * (max(c.mass_per_length) / min(c.rigidities[1][1])) ** 0.25
            for c in self.columns.values()
        ]
        shares = np.array(waves) / (sum(waves) or 1.0)
        # A massless member needs none for its inertia, but a taper or a load along it does.
        least = np.where(shares > 0, np.ceil(240 * shares).clip(max=4), 4)
        return (least + np.floor(40 * shares)).astype(int).tolist()

    def _constraint(self, index: dict[str, int], size: int) -> tuple[Matrix, np.ndarray]:
        """All DOFs from the independent ones, and the places of those."""
        bound = [index[label] for label in self.held | self.links.keys()]
        free, follows = np.setdiff1d(np.arange(size), bound), sparse.lil_array((size, size))
        for label, leaders in self.links.items():
            follows[index[label], [index[leader] for leader in leaders]] = list(leaders.values())
        return sparse.csr_array(sparse.eye_array(size) + follows)[:, free], free

    def _masses(self, members: dict[str, Member], index: dict[str, int], size: int) -> dict:
        """Over all DOFs, by part."""
        rows: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        for member, column in zip(members.values(), self.columns.values(), strict=True):
            if any(column.mass_per_length):
                own = rows.setdefault(column.mass_part, [])
                own += [(member.places, _inertia(member, k, column)) for k in member.fields]
        for place, mass in self.added_mass.items():
            moving = [f"{place}_{axis}" for axis in self.axes if len(axis) == 1]
            if not (dofs := [index[label] for label in (*moving, place) if label in index]):
                hint = suggest(place, self.nodes)
                raise InputError(f"structure.added_mass: no node or DOF '{place}'. {hint}")
            if mass:
                rows[f"added at {place}"] = [(np.array(dofs), np.sqrt(mass) * np.eye(len(dofs)))]
        if not rows:
            raise InputError("structure: it has no mass. Give `mass_per_length` or `added_mass`.")
        roots = {name: _stacked(own, size) for name, own in rows.items()}
        return {name: root.T @ root for name, root in roots.items()}

    def _dofs(
        self, labels: list[str], members: dict[str, Member], constraint: Matrix
    ) -> tuple[list[str], Matrix]:
        """The labels of the DOFs that can move, and their rows on the coordinates."""
        along = [axis for axis in self.axes if len(axis) == 1]
        rows = [
            (members[name].places, np.vstack([members[name].motion(a, share) for a in along]))
            for name, share in self.points.values()
        ]
        size = constraint.shape[0]
        every = sparse.vstack([sparse.eye_array(len(labels), size), _stacked(rows, size)], "csr")
        labels = labels + [f"{point}_{axis}" for point in self.points for axis in along]
        kept = [i for i, label in enumerate(labels) if label not in self.held]
        return [labels[i] for i in kept], every[kept] @ constraint


def _fields(column: BeamColumn, axes: tuple[str, ...], degree: int) -> dict[int, Field]:
    """On the member's own DOFs: those of its two nodes, and then some that are its alone."""
    turn = np.kron(np.eye(2), column.axes)[:, [AXES.index(axis) for axis in axes]]
    both = np.kron(np.eye(2), turn)  # to the six motions of each end, in the member's axes
    slopes = {1: column.length * both[[5, 11]], 2: -column.length * both[[4, 10]]}
    released = np.flatnonzero(column.releases)
    inner = {
        k: degree + len(released) if k in slopes else (degree + 1) // 2 for k in column.rigidities
    }
    each = np.eye(both.shape[1] + sum(inner.values()))
    nodal, first, fields = each[: both.shape[1]], both.shape[1], {}
    for k, count in inner.items():
        own, first = each[first : first + count], first + count
        ends = both[[k, 6 + k]] @ nodal
        if k in slopes:
            turns = slopes[k] @ nodal
            turns[released] = own[: len(released)]  # a hinged end turns on its own
            ends, own = np.array([ends[0], turns[0], ends[1], turns[1]]), own[len(released) :]
        fields[k] = Field(np.vstack([ends, own]), len(ends))
    return fields


def _along(values: list[float], shares: np.ndarray, power: int = 1) -> np.ndarray:
    """Between its values, a section's depth is linear: an area too, and a rigidity's cube root."""
    return np.interp(shares, np.linspace(0, 1, len(values)), np.power(values, 1 / power)) ** power


def _deformations(member: Member, k: int, values: list[float]) -> np.ndarray:
    """Rows R on its own DOFs, whose R'R is a field's stiffness per unit of its first value."""
    order, shapes = member.fields[k].ends // 2, len(member.fields[k].amplitudes)
    shares, weights = gauss(shapes - order + 4 * (len(values) - 1))
    sizes = _along(values, shares, 1 if k == ALONG else 3) / values[0]
    return np.sqrt(member.length * weights * sizes)[:, None] * member.local(k, shares, order)


def _inertia(member: Member, k: int, column: BeamColumn) -> np.ndarray:
    """Rows R on its own DOFs, whose R'R is a field's consistent mass."""
    shares, weights = gauss(len(member.fields[k].amplitudes) + 2 * len(column.mass_per_length))
    mass = _along(column.mass_per_length, shares)
    if k == TWIST:  # the polar radius of gyration, if the section is of one material
        mass *= sum(_along(column.rigidities[bend][1], shares, 3) for bend in (1, 2))
        mass /= _along(column.rigidities[ALONG][1], shares)
    return np.sqrt(member.length * weights * mass)[:, None] * member.local(k, shares)


def _stacked(blocks: list[tuple[np.ndarray, np.ndarray]], size: int) -> Matrix:
    """Blocks of rows, each given with the places of its columns."""
    if not blocks:
        return sparse.csr_array((0, size))
    values = np.concatenate([rows.ravel() for _, rows in blocks])
    columns = np.concatenate([np.tile(places, len(rows)) for places, rows in blocks])
    starts = np.cumsum([0, *(len(places) for places, rows in blocks for _ in rows)])
    stacked = sparse.csr_array((values, columns, starts), (len(starts) - 1, size))
    stacked.eliminate_zeros()
    return stacked
