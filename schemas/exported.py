"""A matrix as a finite-element program exported it."""

from typing import Any, NamedTuple


class Exported(NamedTuple):
    matrix: Any  # square and sparse
    printed: bool = False  # as text, so perhaps rounded
    # Where the file names its rows, as Abaqus does: each one's node, and its DOF from 1 to 6.
    # With equation numbers alone, those and 0.
    rows: list[tuple[int, int]] | None = None
