"""Springs or dashpots, each scaled by one parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

Matrix = Any  # a NumPy array, or for a large structure a SciPy sparse one


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True)
class Elements:
    """Element e resists `rows[e] @ u` with the parameter `owners[e]`.

    An exported term that is too large to factorise has its DOFs as elements, and itself as their
    `coupling`: their forces are `coupling @ rows @ u`.
    """

    rows: Matrix
    owners: np.ndarray
    coupling: Matrix | None = None

    @classmethod
    def none(cls, size: int) -> "Elements":
        return cls(np.zeros((0, size)), np.zeros(0, int))

    def __add__(self, other: "Elements") -> "Elements":
        parts, coupling = [self.rows, other.rows], None
        if self.coupling is not None or other.coupling is not None:
            blocks = [e._coupled(sparse.eye_array(len(e.owners))) for e in (self, other)]
            coupling = sparse.block_diag(blocks, "csr")
        if any(map(sparse.issparse, parts)):
            rows = sparse.vstack([sparse.csr_array(part) for part in parts], "csr")
            return Elements(rows, np.r_[self.owners, other.owners], coupling)
        return Elements(np.vstack(parts), np.r_[self.owners, other.owners], coupling)

    def _coupled(self, deformations: Matrix) -> Matrix:
        return deformations if self.coupling is None else self.coupling @ deformations

    def matrix(self, values: np.ndarray) -> Matrix:
        """For one set of parameter values; or, if the rows are dense, for each of a stack."""
        if sparse.issparse(self.rows):
            return self.rows.T @ sparse.diags_array(values[self.owners]) @ self._coupled(self.rows)
        return self.rows.T @ (values[..., self.owners, None] * self.rows)

    def gram(self, values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """shapes' K shapes. Summed by element, it keeps a fine mesh's low energies."""
        deformations = self.rows @ shapes
        return deformations.T @ (values[self.owners, None] * self._coupled(deformations))

    def energies(self, shapes: np.ndarray, parameters: int) -> np.ndarray:
        """(parameters, shapes): the diagonal of `gram`, per unit of each parameter."""
        deformations, found = self.rows @ shapes, np.zeros((parameters, shapes.shape[1]))
        np.add.at(found, self.owners, deformations * self._coupled(deformations))
        return found

    def regrouped(self, owners: np.ndarray, sizes: np.ndarray) -> "Elements":
        """With each parameter replaced by its entry in `owners`, times its entry in `sizes`."""
        rows = sparse.diags_array(np.sqrt(sizes[self.owners])) @ self.rows
        return Elements(rows, owners[self.owners], self.coupling)

    def projected(self, basis: np.ndarray) -> "Elements":
        """Dense, and with no more elements for a parameter than there are coordinates."""
        deformations = self.rows @ basis
        forces, found = self._coupled(deformations), Elements.none(basis.shape[1])
        for owner in np.unique(self.owners):
            own = self.owners == owner
            strengths, axes = linalg.eigh(deformations[own].T @ forces[own])
            kept = strengths >= 1e-12 * strengths[-1]
            rows = (axes[:, kept] * np.sqrt(strengths[kept].clip(0))).T
            # Triangular, so that the filter has half as much to multiply.
            rows = linalg.qr(rows, mode="economic")[1]
            found += Elements(rows, np.full(len(rows), owner))
        return found
