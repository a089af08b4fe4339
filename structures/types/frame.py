"""Euler-Bernoulli beam-columns in the plane or in space, joined rigidly unless released."""

import re
from dataclasses import replace

import numpy as np

from polyrate.schemas.base import matching
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.structure import Frame
from polyrate.structures.assembly import AXES, Assembly, BeamColumn, Links, Rigidity
from polyrate.structures.members import ALONG, TWIST, local_axes
from polyrate.structures.nodes import checked_axes, sketch, span
from polyrate.structures.sketch import Sketch
from polyrate.structures.structure import Reader, Structure

CUTS = 4  # the points between these parts of a member are named <member>.1, ...


def build(spec: Frame, read: Reader) -> Structure:
    space = len(checked_axes(spec)) == 3
    axes = AXES if space else ("x", "y", "rz")
    columns = {name: _column(spec, name, space) for name in spec.members}
    supports = {node: _held_axes(node, held, axes) for node, held in spec.supports.items()}
    held = {f"{node}_{axis}" for node, own in supports.items() for axis in own}
    links = _rigid_floors(spec, space, held)
    points = {f"{name}.{i}": (name, i / CUTS) for name in spec.members for i in range(1, CUTS)}
    if taken := points.keys() & spec.nodes.keys():
        raise InputError(
            f"structure.nodes.{min(taken)}: a member's point has this name. Rename it."
        )
    held |= _idle_rotations(spec, axes, links)
    structure = Assembly(
        list(spec.nodes), axes, columns, held, spec.added_mass, links, points
    ).structure()
    return replace(
        structure,
        secondary=[name for name in structure.names if name.startswith(("EA_", "GJ_"))],
        title="Frame",
        units={name: "N" if name.startswith("EA_") else "N m²" for name in structure.names},
        sketch=_sketch(spec, supports, axes),
    )


def _column(spec: Frame, name: str, space: bool) -> BeamColumn:
    member, key = spec.members[name], f"structure.members.{name}"
    if member.section not in spec.sections:
        hint = suggest(member.section, spec.sections)
        raise InputError(f"{key}: no section '{member.section}'. {hint}")
    vector = span(spec, member.nodes)
    length = float(np.linalg.norm(vector))
    if member.y_axis:
        if not space:
            raise InputError(f"{key}.y_axis: only a frame in space takes this key.")
        if np.linalg.norm(np.cross(vector, member.y_axis)) <= 1e-3 * length * max(
            map(abs, member.y_axis)
        ):
            raise InputError(f"{key}.y_axis lies along the member. Give a direction across it.")
    first, second = (node in member.releases for node in member.nodes)
    return BeamColumn(
        member.nodes,
        length,
        local_axes(vector, member.y_axis),
        _rigidities(spec, member.section, space),
        spec.sections[member.section].mass_per_length,
        f"section {member.section}",
        (first, second),
    )


def _rigidities(spec: Frame, name: str, space: bool) -> dict[int, Rigidity]:
    section = spec.sections[name]
    if space and not section.GJ:
        raise InputError(f"structure.sections.{name}: in space, give its torsional rigidity `GJ`.")
    if not space and (section.GJ or not section.EI):
        raise InputError(f"structure.sections.{name}: in the plane, give only `EA` and `EI`.")
    keys = {ALONG: "EA", 1: "EI" if section.EI else "EIz"}
    if space:
        keys |= {2: "EI" if section.EI else "EIy", TWIST: "GJ"}
    return {field: (f"{key}_{name}", getattr(section, key)) for field, key in keys.items()}


def _held_axes(node: str, held: str | list[str], axes: tuple[str, ...]) -> list[str]:
    if held in ("fixed", "pinned"):
        return [axis for axis in axes if held == "fixed" or len(axis) == 1]
    found = re.findall(r"r?[^\s,]", held if isinstance(held, str) else " ".join(held))
    if set(found) - set(axes):
        raise InputError(
            f'structure.supports.{node}: write "fixed", "pinned", or some of the axes '
            f"{', '.join(axes)}. It is {held!r}."
        )
    return found


def _rigid_floors(spec: Frame, space: bool, held: set[str]) -> Links:
    """In its own plane, each node of a floor follows the floor's first."""
    links, seen = Links(), set[str]()
    for name, globs in spec.rigid_floors.items():
        key = f"structure.rigid_floors.{name}"
        first, *others = nodes = matching(globs, spec.nodes, key)
        if twice := seen & set(nodes):
            raise InputError(f"{key}: {min(twice)} is in another floor too. Take it out of one.")
        seen |= set(nodes)
        axes = ("x", "y", "rz") if space else ("x",)
        if fixed := held & {f"{node}_{axis}" for node in nodes for axis in axes}:
            raise InputError(
                f"{key}: a support holds {min(fixed)}. Take its node out of the floor."
            )
        for node in others:
            offset = span(spec, (first, node))
            if abs(offset[-1]) > 1e-3 * np.linalg.norm(offset):
                raise InputError(f"{key}: {first} and {node} are not level. Check its nodes.")
            links |= {f"{node}_{axis}": {f"{first}_{axis}": 1.0} for axis in axes}
            if space:
                links[f"{node}_x"][f"{first}_rz"] = -offset[1]
                links[f"{node}_y"][f"{first}_rz"] = offset[0]
    return links


def _idle_rotations(spec: Frame, axes: tuple[str, ...], links: Links) -> set[str]:
    """Those that nothing turns or resists, as at a node where every member is hinged."""
    used = {dof for spring in spec.springs.values() for dof in spring.at} | spec.added_mass.keys()
    used |= links.keys() | {leader for leaders in links.values() for leader in leaders}
    for member in spec.members.values():
        twists = [f"r{axis}" for axis, d in zip("xyz", span(spec, member.nodes), strict=False) if d]
        for node in member.nodes:
            used |= {f"{node}_{axis}" for axis in (twists if node in member.releases else axes)}
    return {f"{node}_{axis}" for node in spec.nodes for axis in axes if len(axis) > 1} - used


def _sketch(spec: Frame, supports: dict[str, list[str]], axes: tuple[str, ...]) -> Sketch:
    along = {axis for axis in axes if len(axis) == 1}
    kinds = {
        node: "footing" if set(held) == set(axes) else "pinned" if set(held) >= along else "roller"
        for node, held in supports.items()
        if held
    }
    flat, curves, hinges = sketch(spec, kinds), {}, []
    dofs = dict(flat.dofs)
    for name, (start, end) in flat.members.items():
        inner = [flat.along(name, i / CUTS) for i in range(1, CUTS)]
        curves[name] = [start, *inner, end]
        for i, point in enumerate(inner, 1):
            dofs |= {f"{name}.{i}_{axis}": (point, way) for axis, way in flat.ground.items()}
        ends = zip(spec.members[name].nodes, (0.06, 0.94), strict=True)
        hinges += [flat.along(name, s) for node, s in ends if node in spec.members[name].releases]
    lengths = {name: float(np.linalg.norm(span(spec, m.nodes))) for name, m in spec.members.items()}
    return replace(flat, dofs=dofs, curves=curves, hinges=hinges, lengths=lengths)
