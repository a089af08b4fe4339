"""The strain at a place on a member."""

from itertools import accumulate

import numpy as np

from polyrate.schemas.channels import Quantity
from polyrate.schemas.errors import InputError, suggest
from polyrate.structures.members import ALONG, Member, gauss
from polyrate.structures.structure import Structure

SLACK = 1e-6  # of a member's length, by which a gauge may lie beyond its end


def strain(structure: Structure, gauge: Quantity) -> np.ndarray:
    """A row on the coordinates. Tension is positive."""
    if gauge.type == "axial_strain":
        return _axial(structure, str(gauge.at))
    if not (structure.members and _bends(next(iter(structure.members.values())))):
        raise InputError(
            f"{gauge.type} on a member needs a structure of type 'beam' or 'frame'. On others, "
            'use type = "strain" with weights on DOFs.'
        )
    fibre = gauge.fibre if isinstance(gauge.fibre, tuple) else (gauge.fibre or 0.0,)
    rows = []
    for member, share in _places(structure, gauge):
        if len(fibre) not in member.fields:
            raise InputError("a `fibre` of two numbers needs a frame in space. Give one.")
        local = sum(-height * member.local(k, share, 2) for k, height in enumerate(fibre, 1))
        if gauge.type == "strain" and ALONG in member.fields:
            local = local + member.local(ALONG, share, 1)
        rows.append(member.rows(np.asarray(local))[0])
    return np.mean(rows, axis=0)


def _bends(member: Member) -> bool:
    return member.fields[1].ends == 4


def _member(structure: Structure, name: str) -> Member:
    if name not in structure.members:
        raise InputError(f"no member '{name}'. {suggest(name, structure.members)}")
    return structure.members[name]


def _axial(structure: Structure, name: str) -> np.ndarray:
    """The mean over a member's length."""
    if not any(ALONG in member.fields for member in structure.members.values()):
        raise InputError("axial_strain needs a structure of type 'truss' or 'frame'.")
    member = _member(structure, name)
    shares, weights = gauss(len(member.fields[ALONG].amplitudes))
    row = member.rows(weights @ member.local(ALONG, shares, 1))
    if np.abs(row).max() * member.length < 1e-9:
        raise InputError(f"member '{name}' is held at both ends. Move or remove the sensor.")
    return row


def _places(structure: Structure, gauge: Quantity) -> list[tuple[Member, float]]:
    """Members and shares of their length. On a beam's node, both elements there count."""
    if gauge.member:
        members, whole = [_member(structure, gauge.member)], f"member '{gauge.member}'"
    elif structure.curvatures:
        members, whole = list(structure.members.values()), "the beam"
    else:
        raise InputError("on a frame, name the gauge's `member`.")
    at, ends = float(str(gauge.at)), list(accumulate(member.length for member in members))
    shares = [(m, 1 - (end - at) / m.length) for m, end in zip(members, ends, strict=True)]
    if not (found := [(m, share) for m, share in shares if -SLACK <= share <= 1 + SLACK]):
        raise InputError(f"{at:g} m is off {whole}, which runs from 0 to {ends[-1]:g} m.")
    return found
