"""The study's [structure] table."""

from typing import Annotated, Literal

from pydantic import Field

from polyrate.schemas.base import Label, NonNegative, Positive, Section


class Rayleigh(Section):
    """Either a damping ratio in two modes, or the two coefficients."""

    ratio: NonNegative | None = None
    modes: tuple[int, int] | None = None
    alpha: NonNegative | None = None
    beta: NonNegative | None = None


class ShearFrame(Section):
    type: Literal["shear_frame"]
    mass: list[Positive]
    stiffness: list[Positive]
    dashpots: list[NonNegative] | None = None
    rayleigh: Rayleigh | None = None


class Member(Section):
    nodes: tuple[Label, Label]
    EA: Positive
    mass_per_length: NonNegative = 0.0


class Truss(Section):
    type: Literal["truss"]
    nodes: dict[str, list[float]]
    supports: dict[str, str]
    members: dict[str, Member]
    added_mass: dict[str, NonNegative] = {}
    rayleigh: Rayleigh | None = None


class Beam(Section):
    type: Literal["beam"]
    length: Positive
    elements: Annotated[int, Field(ge=1)]
    supports: dict[str, Literal["fixed", "pinned"]]
    mass_per_length: Positive
    EI: Positive | list[Positive]
    rayleigh: Rayleigh | None = None


class MatrixFile(Section):
    """A matrix in a file beside the study; `name` picks one out of an .npz or .mat file."""

    file: str
    name: str | None = None


class Matrices(Section):
    """Each term is a matrix, and its key is the name of the factor on it."""

    type: Literal["matrices"]
    mass: str | MatrixFile
    stiffness: dict[str, str | MatrixFile]
    damping: dict[str, str | MatrixFile] = {}
    dofs: list[Label] | None = None
    ground: list[Label] = []
    rayleigh: Rayleigh | None = None


StructureSpec = Annotated[ShearFrame | Truss | Beam | Matrices, Field(discriminator="type")]
