"""A straight member's displacement between its nodes.

Across it, that is the cubic that its ends fix, plus polynomials of higher degree that vanish at
both ends: the p-version of the finite-element method. So one element does for a member what a fine
mesh would, and its curvature converges as fast as its frequencies.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Legendre, legendre
from numpy.typing import ArrayLike

from polyrate.structures.elements import Matrix

ALONG, TWIST = 0, 3  # the fields 1 and 2 are the deflections along the member's y and z


@cache
def _series(ends: int, count: int, order: int) -> np.ndarray:
    """A column of Legendre coefficients for each shape function's derivative, on 0 to 1."""
    s = Legendre.identity(domain=[0, 1])
    r = 1 - s
    cubic = [r * r * (1 + 2 * s), s * r * r, s * s * (1 + 2 * r), -s * s * r]
    shapes = [r, s] if ends == 2 else cubic
    # Their slopes, or their curvatures, are orthogonal to those of all the others.
    degrees = range(ends // 2, count - ends // 2)
    shapes += [Legendre.basis(k, domain=[0, 1]).integ(ends // 2, lbnd=0) for k in degrees]
    columns = [shape.deriv(order).coef for shape in shapes]
    return np.transpose([np.pad(column, (0, count - len(column))) for column in columns])


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on 0 to 1."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@dataclass(frozen=True)
class Field:
    """One component of a member's motion. `amplitudes` takes the member's own DOFs to those of
    the shape functions, of which the first 2 or 4 belong to its `ends`."""

    amplitudes: np.ndarray
    ends: int = 2


@dataclass(frozen=True)
class Member:
    nodes: tuple[str, str]
    length: float
    axes: np.ndarray  # its own x, y and z as rows, in space even if the structure is plane
    fields: dict[int, Field]
    places: np.ndarray  # of its own DOFs among all, held ones too
    constraint: Matrix  # from the structure's coordinates to all DOFs

    def local(self, field: int, shares: ArrayLike, order: int = 0) -> np.ndarray:
        """(points, own DOFs): a field's derivative, at these shares of the length."""
        own = self.fields[field]
        series = _series(own.ends, len(own.amplitudes), order)
        values = legendre.legvander(2 * np.asarray(shares) - 1, len(series) - 1) @ series
        return values @ own.amplitudes / self.length**order

    def motion(self, axis: str, shares: ArrayLike) -> np.ndarray:
        """(points, own DOFs): the displacement along one of the structure's axes."""
        cosines = self.axes[:, "xyz".index(axis)]
        return np.sum([cosines[k] * self.local(k, shares) for k in self.fields if k != TWIST], 0)

    def rows(self, local: np.ndarray) -> np.ndarray:
        """From rows on its own DOFs to rows on the structure's coordinates."""
        return local @ self.constraint[self.places]


def local_axes(span: np.ndarray, y_axis: ArrayLike | None = None) -> np.ndarray:
    """By default y is the member's direction turned a quarter anticlockwise about z. For a member
    along z it is the structure's y."""
    x = np.pad(span, (0, 3 - len(span))) / np.linalg.norm(span)
    y = np.cross([0, 0, 1], x) if y_axis is None else np.array(y_axis, float)
    if y_axis is None and np.linalg.norm(y) < 1e-3:
        y = np.array([0.0, 1.0, 0.0])
    z = np.cross(x, y)
    z /= np.linalg.norm(z)
    return np.array([x, np.cross(z, x), z])
