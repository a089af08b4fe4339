"""Frames, springs and what is mounted on them, against closed forms."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import integrate
from scipy.constants import g
from specimens import EI, LENGTH, MASS, beam, built, exact_omega, modelled, study, truss

from polyrate.analysis.model.build import build_model, check_study
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Input, Sensor
from polyrate.structures.elements import dense
from polyrate.structures.sensors import loads, probe, weighted

EA = 4e5
PORTAL = {"A": [0, 0], "B": [0, 3], "C": [5, 3], "D": [5, 0]}


def frame(nodes, members, supports, section=(), **keys):
    """Nodes have one letter, and a member is named by its two."""
    members = {name: {"nodes": list(name), "section": "s"} for name in members.split()}
    sections = {"s": {"EA": EA, "EI": EI, "mass_per_length": MASS} | dict(section)}
    table = {"type": "frame", "nodes": nodes, "supports": supports, "sections": sections}
    return table | {"members": members} | keys


def portal(**keys):
    return frame(PORTAL, "AB BC CD", {"A": "fixed", "D": "fixed"}) | keys


def omega(table):
    structure = built(table)
    return structure.modes(structure.start)[0]


def deflected(structure, force):
    force = weighted(structure, force) if isinstance(force, dict) else force
    return np.linalg.solve(dense(structure.stiffness(structure.start)), force)


def read(structure, u, kind, at, **keys):
    return probe(structure, Sensor(type=kind, at=at, **keys)).row @ u


@pytest.mark.parametrize("angle", [0, 0.7, np.pi / 2, 4])
def test_one_member_bends_and_stretches_at_the_exact_frequencies(angle):
    tip = (LENGTH * np.array([np.cos(angle), np.sin(angle)])).tolist()
    axial = np.pi * np.array([0.5, 1.5]) / LENGTH * np.sqrt(EA / MASS)
    exact = np.sort([*exact_omega("cantilever", range(1, 7)), *axial])
    assert omega(frame({"A": [0, 0], "B": tip}, "AB", {"A": "fixed"}))[:7] == pytest.approx(
        exact[:7]
    )


def test_a_member_in_space_bends_two_ways_and_twists():
    section = {"EI": None, "EIy": 4 * EI, "EIz": EI, "GJ": 30.0}
    table = frame({"A": [0, 0, 0], "B": [0, 1.2, 1.6]}, "AB", {"A": "fixed"}, section)
    first, twist = exact_omega("cantilever", [1, 2]), np.sqrt(30 * EA / (5 * EI * MASS))
    exact = np.sort([*first, *2 * first, *np.pi / 2 / LENGTH * twist * np.r_[1, 3]])
    assert omega(table)[:5] == pytest.approx(exact[:5])

    # By default its own y is level, so EIz resists that way. y_axis turns the section.
    for axis, rigidity in ((None, EI), ([0, 0, 1], 4 * EI)):
        table["members"]["AB"]["y_axis"] = axis
        u = deflected(structure := built(table), {"B_x": 1})
        assert read(structure, u, "displacement", "B_x") == pytest.approx(LENGTH**3 / 3 / rigidity)
    # Its own z is now x, so it bends towards +z, and a fibre on that side is compressed.
    strain = read(structure, u, "bending_strain", 0.5, member="AB", fibre=[0.3, 0.01])
    assert strain == pytest.approx(-0.01 * 1.5 / (4 * EI))


def test_a_portal_sways_as_slope_deflection_says_with_and_without_hinges():
    table = portal(rigid_floors={"roof": ["B", "C"]})
    table["sections"]["s"]["EA"] = 1e12
    ratio = 3 / 5
    exact = 24 * EI / 27 * (1 + 6 * ratio) / (4 + 6 * ratio)
    for releases, stiffness in (([], exact), (["B", "C"], 6 * EI / 27)):
        table["members"]["BC"]["releases"] = releases
        u = deflected(structure := built(table), {"B_x": 1})
        assert read(structure, u, "displacement", "C_x") == pytest.approx(1 / stiffness)
    assert read(structure, u, "displacement", "AB.2_x") == pytest.approx(5 / 16 / stiffness)


def test_a_frame_hinged_throughout_carries_load_as_a_truss_does():
    nodes, supports = {"A": [0, 0], "B": [4, 0], "C": [1, 2]}, {"A": "xy", "B": "y"}
    table = frame(nodes, "AB BC AC", supports)
    for member in table["members"].values():
        member["releases"] = member["nodes"]
    found = []
    for structure in built(table), built(truss(nodes, supports, "AB BC AC", EA, MASS)):
        u = deflected(structure, {"C_x": 3, "C_y": -7})
        found.append([read(structure, u, "axial_strain", bar) for bar in table["members"]])
    assert found[0] == pytest.approx(found[1])


def test_a_rigid_floor_in_space_turns_as_one():
    corners = dict(zip("ABCD", [[0, 0], [6, 0], [6, 4], [0, 4]], strict=True))
    nodes = {n.lower(): [*p, 0] for n, p in corners.items()} | {
        n: [*p, 2] for n, p in corners.items()
    }
    floors = {"rigid_floors": {"roof": "[A-D]"}}
    table = frame(nodes, "aA bB cC dD", dict.fromkeys("abcd", "fixed"), {"GJ": 70.0}, **floors)
    u = deflected(structure := built(table), {"C_rz": 1})
    turn = 1 / (4 * (3 * EI / 8 * 13 + 70 / 2))
    moved = [read(structure, u, "displacement", dof) for dof in ("B_rz", "C_x", "C_y")]
    assert moved == pytest.approx([turn, -2 * turn, 3 * turn])


def test_a_tapered_tower_on_a_soil_spring_deflects_as_virtual_work_says():
    section = {"EI": [8 * EI, EI], "mass_per_length": 0.0}
    keys = {"springs": {"soil": {"at": "A_rz", "k": 9e3}}, "added_mass": {"B": 40.0}}
    table = frame({"A": [0, 0], "B": [0, LENGTH]}, "AB", {"A": "pinned"}, section, **keys)
    bending = integrate.quad(lambda x: (LENGTH - x) ** 2 / (EI * (2 - x / LENGTH) ** 3), 0, LENGTH)
    assert omega(table)[0] ** -2 == pytest.approx(40 * (bending[0] + LENGTH**2 / 9e3), rel=1e-4)


def test_a_gauge_reads_bending_alone_or_with_the_members_stretch():
    structure = built(frame({"A": [0, 0], "B": [0, LENGTH]}, "AB", {"A": "fixed"}))
    u, place = deflected(structure, {"B_x": 2, "B_y": -50}), {"member": "AB", "fibre": 0.02}
    # Its own y points to -x, so a push along +x stretches the fibre there.
    bending = 0.02 * 2 * (LENGTH - 0.3) / EI
    assert read(structure, u, "bending_strain", 0.3, **place) == pytest.approx(bending)
    assert read(structure, u, "strain", 0.3, **place) == pytest.approx(bending - 50 / EA)
    assert read(structure, u, "strain", {"B_y": 0.5, "A_y": -0.5}) == pytest.approx(-50 / EA)


@pytest.mark.parametrize(
    ("tip", "direction", "at", "sign"),
    [([0, 2], "x", "rz", 1), ([0, 0, 2], "x", "ry", -1), ([0, 0, 2], "y", "rx", 1)],
)
def test_an_inclinometer_on_a_leaning_mast_reads_its_slope_and_the_grounds_push(
    tip, direction, at, sign
):
    """A steady push bends the mast back, which lifts the side that the push is towards."""
    section = {"GJ": 1.0} if len(tip) == 3 else {}
    springs = {a: {"at": f"A_{a}", "k": 1e9} for a in (["rx", "ry", "rz"] if section else ["rz"])}
    table = frame(
        {"A": [0 * x for x in tip], "B": tip}, "AB", {"A": "pinned"}, section, springs=springs
    )
    sensors = {node: {"type": "tilt", "at": f"{node}_{at}"} for node in "AB"}
    inputs = {"ground": {"type": "ground_acceleration", "direction": direction}}
    model = modelled(table, 1e-3, sensors=sensors, inputs=inputs)
    state = np.zeros(model.size)
    state[model.u] = np.linalg.solve(model.core.stiffness(model.core.start), model.forces[:, 0])
    state[model.load] = 1.0
    slope = MASS * LENGTH**3 / (6 * EI)
    assert model.measure(state) == pytest.approx(sign * np.array([1 / g, 1 / g + slope]), rel=1e-5)


def test_a_tuned_mass_and_a_damper_on_a_shear_frame():
    springs = {"tie": {"at": [1, 2], "k": 50.0, "c": 2.0}, "damper": {"at": 1, "k": 0.0, "c": 3.0}}
    structure = built(
        {"type": "shear_frame", "mass": [1, 1], "stiffness": [10, 20], "springs": springs}
    )
    assert structure.names == ["k_1", "k_2", "k_tie", "c_tie", "c_damper"]
    assert structure.stiffness(structure.start).tolist() == [[80, -70], [-70, 70]]
    assert structure.damping(structure.start).tolist() == [[5, -2], [-2, 2]]


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("kind", ["beam", "frame"])
def test_traffics_series_deflects_a_span_as_a_weight_at_any_place_does(kind, backward):
    nodes = {"0": [0, 0], "1": [LENGTH / 2, 0], "2": [LENGTH, 0]}
    table = beam(2, "pinned") if kind == "beam" else frame(nodes, "01 21", {"0": "xy", "2": "y"})
    path = list("210" if backward else "012")
    structure, x = built(table), 0.3 * LENGTH
    shapes = loads(structure, "t", Input(type="traffic", path=path)).values()
    u = deflected(structure, sum(load.force * np.sin(load.wavenumber * x) for load in shapes))
    exact = -x * (3 * LENGTH**2 - 4 * x**2) / (48 * EI)
    assert read(structure, u, "displacement", "1_y") == pytest.approx(exact, rel=1e-4)
    assert (read(structure, u, "displacement", "1_rz") > 0) != backward


def test_traffic_on_a_truss_loads_its_deck_nodes_in_every_pattern():
    nodes = {n: [2 * i, 0] for i, n in enumerate("ABCD")} | {"E": [2, 2], "F": [4, 2]}
    structure = built(truss(nodes, {"A": "xy", "D": "y"}, "AB BC CD AE EF FD BE CF BF", EA, MASS))
    shapes = loads(structure, "t", Input(type="traffic", path=list("ABCD"))).values()
    forces = np.array([load.force for load in shapes])
    assert [structure.dofs[i] for i in np.flatnonzero(abs(forces[0]) > 1e-12)] == ["B_y", "C_y"]
    assert np.linalg.matrix_rank(forces) == 2 and forces[0].sum() < 0


def test_axial_rigidities_are_estimated_by_default_only_where_they_matter():
    table = frame(PORTAL, "AB BC CD AC", {"A": "pinned", "D": "pinned"}, {"EA": 1e8})
    table["sections"]["brace"] = {"EA": 2e3, "EI": 1.0}
    table["members"]["AC"] |= {"section": "brace", "releases": ["A", "C"]}
    found = build_model(study(table, sensors={"a": {"type": "acceleration", "at": "B_x"}}), 0.01)
    assert [name for name in found.parameters if "EA" in name] == ["EA_brace"]


def changed(member="BC", **keys):
    table = portal()
    table["members"][member] |= keys
    return table


HINGED = changed(releases=["B", "C"]) | {"supports": {"A": "pinned", "D": "pinned"}}
SENSOR = {"type": "bending_strain", "at": 1.0, "fibre": 0.1}


@pytest.mark.parametrize(
    ("table", "tables", "message"),
    [
        (HINGED, {}, "mechanism, since .*_x"),
        (
            HINGED | {"sections": {"s": {"EA": EA, "EI": EI}}, "added_mass": {"B": 1.0}},
            {},
            "mechanism",
        ),
        (portal(nodes=PORTAL | {"E": [9, 9]}), {}, "mechanism, since E_x, E_y"),
        (portal(sections={"s": {"EA": EA, "EI": EI}}), {}, "it has no mass"),
        (changed(section="ss"), {}, "members.BC: no section 'ss'. Did you mean 's'"),
        (changed(nodes=["B", "Q"]), {}, "members.BC: no node 'Q'"),
        (changed(releases=["A"]), {}, "'A' is no end of this member"),
        (changed(y_axis=[0, 0, 1]), {}, "only a frame in space"),
        (portal(supports={"A": "clamped"}), {}, 'supports.A: write "fixed"'),
        (portal(added_mass={"Z": 1.0}), {}, "added_mass: no node or DOF 'Z'"),
        (portal(rigid_floors={"f": ["A", "D"]}), {}, "rigid_floors.f: a support holds A_x"),
        (portal(springs={"p": {"at": "A_x", "k": 1.0}}), {}, "springs.p: no free DOF 'A_x'"),
        (portal(springs={"p": {"at": ["B_x", "C_rz"], "k": 1.0}}), {}, "rotation to a translation"),
        (portal(), {"inputs": {"t": {"type": "traffic"}}}, "inputs.t: give its `path`"),
        (
            portal(),
            {"inputs": {"t": {"type": "traffic", "path": ["B", "D"]}}},
            "between 'B' and 'D'",
        ),
        (portal(), {"inputs": {"t": {"type": "traffic", "path": ["B", "E"]}}}, "a node 'E'"),
        (portal(), {"inputs": {"t": {"type": "traffic", "measured": True}}}, "Remove this key"),
        (portal(), {"outputs": {"o": SENSOR}}, "outputs.o: on a frame, name the gauge's `member`"),
        (
            portal(),
            {"outputs": {"o": SENSOR | {"member": "AB", "at": 4}}},
            "4 m is off member 'AB'",
        ),
        (portal(), {"outputs": {"o": {"type": "strain", "at": "B_x"}}}, "give weights on DOFs"),
        (portal(), {"outputs": {"o": {"type": "velocity", "at": {"B_z": 1}}}}, "no free DOF 'B_z'"),
    ],
)
def test_what_cannot_be_is_refused_by_name(table, tables, message):
    sensors = {"a": {"type": "acceleration", "at": "B_x"}}
    with pytest.raises((InputError, ValidationError), match=message):
        check_study(study(table, sensors=sensors, **tables))
