"""The study's [structure] table."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from polyrate.schemas.base import (
    Count,
    Label,
    Labels,
    Name,
    NonNegative,
    Number,
    Positive,
    Section,
    fault,
    listed,
)
from polyrate.schemas.limits import MAX_DENSE_DOFS, MAX_DOFS


def _check_dofs(key: str, count: int, limit: int = MAX_DENSE_DOFS) -> None:
    if count > limit:
        raise fault(key, f"{count:,} DOFs are over the limit of {limit:,}. Use a coarser model.")


class Rayleigh(Section):
    """Either a damping ratio in two modes, or the two coefficients."""

    ratio: NonNegative | None = None
    modes: tuple[Count, Count] | None = None
    alpha: NonNegative | None = None
    beta: NonNegative | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        by_ratio = self.ratio is not None
        if by_ratio == (self.alpha is not None or self.beta is not None):
            raise ValueError("give either `ratio` (with `modes`), or `alpha` and `beta`.")
        if self.modes and not by_ratio:
            raise fault("modes", "this goes with `ratio`, not with `alpha` and `beta`.")
        if self.ratio and self.ratio >= 1:
            raise fault(
                "ratio", f"this is a fraction: for {self.ratio:g}%, write {self.ratio / 100:g}."
            )
        return self


class Spring(Section):
    """From a DOF to the ground, or between two DOFs."""

    at: Annotated[list[Label], BeforeValidator(listed), Field(min_length=1, max_length=2)]
    k: NonNegative
    c: NonNegative | None = None

    @model_validator(mode="after")
    def _resists_something(self) -> Self:
        if len(set(self.at)) < len(self.at):
            raise fault("at", "give two different DOFs, or one for a spring to the ground.")
        if not (self.k or self.c):
            raise fault("k", "give a stiffness above zero, or `c` for a damper alone.")
        return self


class Law(Section):
    """Starting values of an element's Bouc-Wen law."""

    yield_deformation: Positive
    hardening: NonNegative = 0.05

    @model_validator(mode="after")
    def _softens(self) -> Self:
        if self.hardening >= 1:
            advice = f"for {self.hardening:g}%, write {self.hardening / 100:g}"
            raise fault("hardening", f"this is a share of the stiffness, below 1: {advice}.")
        return self


class StructureKeys(Section):
    """What every built-in type takes."""

    rayleigh: Rayleigh | None = None
    modal_damping: Positive | None = None
    mass_uncertainty: NonNegative | None = None
    springs: dict[Name, Spring] = {}
    hysteresis: dict[str, Law] = {}

    @model_validator(mode="after")
    def _shares(self) -> Self:
        if self.rayleigh and self.modal_damping:
            raise fault("modal_damping", "this takes the place of `rayleigh`. Remove one of them.")
        for key in ("modal_damping", "mass_uncertainty"):
            if (share := getattr(self, key) or 0) >= 1:
                raise fault(key, f"this is a fraction: for {share:g}%, write {share / 100:g}.")
        return self


class ShearFrame(StructureKeys):
    type: Literal["shear_frame"]
    mass: Annotated[list[Positive], Field(min_length=1)]
    stiffness: list[Positive]
    dashpots: list[NonNegative] | None = None

    @model_validator(mode="after")
    def _one_per_storey(self) -> Self:
        _check_dofs("mass", len(self.mass))
        for key, values in (("stiffness", self.stiffness), ("dashpots", self.dashpots)):
            if values is not None and len(values) != len(self.mass):
                counts = f"this has {len(values)} values and `mass` has {len(self.mass)}"
                raise fault(key, f"{counts}. Give one for each storey.")
        return self


class Member(Section):
    nodes: tuple[Label, Label]
    EA: Positive
    mass_per_length: NonNegative = 0.0


class Truss(StructureKeys):
    type: Literal["truss"]
    nodes: Annotated[dict[Name, list[Number]], Field(min_length=2)]
    supports: dict[str, str] = {}
    members: Annotated[dict[Name, Member], Field(min_length=1)]
    added_mass: dict[str, NonNegative] = {}

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        fixed = sum(len(set(axes) & set("xyz")) for axes in self.supports.values())
        _check_dofs("nodes", sum(map(len, self.nodes.values())) - fixed)
        return self


class Beam(StructureKeys):
    type: Literal["beam"]
    length: Positive
    elements: Count
    supports: dict[str, Literal["fixed", "pinned"]] = {}
    mass_per_length: Positive
    EI: Positive | list[Positive]
    added_mass: dict[str, NonNegative] = {}

    @model_validator(mode="after")
    def _one_per_element(self) -> Self:
        _check_dofs("elements", 2 * self.elements)
        if isinstance(self.EI, list) and len(self.EI) != self.elements:
            counts = f"this has {len(self.EI)} values for {self.elements} elements"
            raise fault("EI", f"{counts}. Give one for each, or a single number.")
        return self


# One value, or values at equal spacing from a member's first node to its second.
Profile = Annotated[list[Positive], BeforeValidator(listed), Field(min_length=1, max_length=50)]


class CrossSection(Section):
    EA: Profile
    EI: Profile | None = None
    EIy: Profile | None = None
    EIz: Profile | None = None
    GJ: Profile | None = None
    mass_per_length: Annotated[
        list[NonNegative], BeforeValidator(listed), Field(min_length=1, max_length=50)
    ] = [0.0]

    @model_validator(mode="after")
    def _bends_one_way(self) -> Self:
        if (bool(self.EIy), bool(self.EIz)) != (not self.EI, not self.EI):
            raise fault("EI", "give `EI`; or, in space, `EIy` and `EIz` in its place.")
        return self


class FrameMember(Section):
    nodes: tuple[Label, Label]
    section: Label
    releases: Annotated[list[Label], BeforeValidator(listed)] = []
    y_axis: tuple[Number, Number, Number] | None = None

    @model_validator(mode="after")
    def _released_at_its_ends(self) -> Self:
        if others := set(self.releases) - set(self.nodes):
            ends = " or ".join(self.nodes)
            raise fault("releases", f"'{min(others)}' is no end of this member. Name {ends}.")
        return self


class Frame(StructureKeys):
    type: Literal["frame"]
    nodes: Annotated[dict[Name, list[Number]], Field(min_length=2)]
    supports: dict[str, str | list[str]] = {}
    sections: Annotated[dict[Name, CrossSection], Field(min_length=1)]
    members: Annotated[dict[Name, FrameMember], Field(min_length=1)]
    added_mass: dict[str, NonNegative] = {}
    rigid_floors: dict[Name, Annotated[Labels, Field(min_length=1)]] = {}

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        _check_dofs("nodes", sum(3 * (len(place) - 1) for place in self.nodes.values()), MAX_DOFS)
        _check_dofs("members", 3 * len(self.members), MAX_DOFS)
        return self


class MatrixFile(Section):
    """A matrix in a file beside the study; `name` picks one out of an .npz or .mat file."""

    file: Name
    name: str | None = None


class Matrices(StructureKeys):
    """Each term is a matrix, and its key is the name of the factor on it."""

    type: Literal["matrices"]
    mass: Name | MatrixFile
    stiffness: Annotated[dict[Name, Name | MatrixFile], Field(min_length=1)]
    damping: dict[Name, Name | MatrixFile] = {}
    dofs: list[Label] | None = None
    ground: Labels = []

    @model_validator(mode="after")
    def _distinct_factors(self) -> Self:
        _check_dofs("dofs", len(self.dofs or []), MAX_DOFS)
        if twice := self.stiffness.keys() & self.damping.keys():
            raise fault(f"damping.{min(twice)}", "a stiffness term has this name. Rename one.")
        return self


class PythonModel(Section):
    """A model of the user's own. Reading this table imports nothing."""

    type: Literal["python"]
    model: Name

    @property
    def file(self) -> str:
        return self.model.rpartition(":")[0]

    @property
    def name(self) -> str:
        return self.model.rpartition(":")[2]

    @model_validator(mode="after")
    def _names_an_object(self) -> Self:
        if not (self.file.endswith(".py") and self.name.isidentifier()):
            raise fault(
                "model", 'give a file beside the study and a name in it, as "file.py:name".'
            )
        return self


BuiltIn = ShearFrame | Truss | Beam | Frame | Matrices
StructureSpec = Annotated[BuiltIn | PythonModel, Field(discriminator="type")]
