"""Shear frames, trusses and Rayleigh damping, against closed forms."""

import numpy as np
import pytest
from specimens import built, modelled, study, truss

from polyrate.analysis.model.build import build_model
from polyrate.schemas.errors import InputError

ROOF = {"A": [0, 0], "B": [8, 0], "C": [4, 3]}
PINS = {"A": "xy", "B": "xy"}


def frame(storeys=4, **changes):
    return {"type": "shear_frame", "mass": [5.0] * storeys, "stiffness": [2e3] * storeys} | changes


def deflection(structure, **forces):
    load = [forces.get(dof, 0.0) for dof in structure.dofs]
    return np.linalg.solve(structure.stiffness(structure.start), load)


def damping_ratios(structure, values):
    """From the poles of the damped system, lowest first."""
    n = len(structure.dofs)
    forces = np.hstack([structure.stiffness(values), structure.damping(values)])
    poles = np.linalg.eigvals(
        np.vstack([np.eye(n, 2 * n, n), -np.linalg.solve(structure.mass, forces)])
    )
    poles = sorted(poles[poles.imag > 0], key=abs)
    return -np.real(poles) / np.abs(poles)


@pytest.mark.parametrize("storeys", [1, 2, 7, 50])
def test_a_uniform_frames_frequencies(storeys):
    structure = built(frame(storeys))
    exact = 40 * np.sin((2 * np.arange(storeys) + 1) * np.pi / (4 * storeys + 2)) / (2 * np.pi)
    assert structure.frequencies(structure.start) == pytest.approx(exact, rel=1e-12)
    assert structure.frequencies(9 * structure.start) == pytest.approx(3 * exact, rel=1e-12)


def test_a_frames_matrices_count_from_the_ground_up():
    structure = built(frame(mass=[3, 2], stiffness=[900, 700], dashpots=[5, 4]))
    assert structure.names == ["k_1", "k_2", "c_1", "c_2"]
    assert structure.stiffness(structure.start).tolist() == [[1600, -700], [-700, 700]]
    assert structure.damping(structure.start).tolist() == [[9, -4], [-4, 4]]
    assert structure.ground["x"].force.tolist() == [-3, -2]
    omega, shapes = structure.modes([600, 800, 0, 0])
    assert omega**2 == pytest.approx(np.sort(np.roots([6, -(3 * 800 + 2 * 1400), 600 * 800])))
    assert shapes.T @ structure.mass @ shapes == pytest.approx(np.eye(2))


def test_a_plane_truss():
    structure = built(truss(ROOF, PINS, "AC BC", mass_per_length=2.0, added_mass={"C": 30.0}))
    assert structure.dofs == ["C_x", "C_y"]
    stiffness = 2 * 2e6 / 5 * np.array([0.8, 0.6]) ** 2
    u = deflection(structure, C_x=160.0, C_y=-600.0)
    assert u == pytest.approx([160, -600] / stiffness)
    forces = {name: 2e6 * row @ u for name, row in structure.strains.items()}
    assert forces == pytest.approx({"AC": -500 + 100, "BC": -500 - 100})
    assert structure.modes(structure.start)[0] ** 2 == pytest.approx(stiffness[::-1] / 40)
    assert structure.ground["y"].force.tolist() == [0, -40]
    assert structure.ground["y"].base.tolist() == [0, 1]


def test_a_tie_between_a_pin_and_a_roller_is_in_tension():
    table = truss(ROOF, {"A": "xy", "B": "y"}, "AC CB BA", mass_per_length=1.0)
    structure = built(table)
    u = deflection(structure, C_y=-600.0)
    assert [2e6 * row @ u for row in structure.strains.values()] == pytest.approx([-500, -500, 400])
    virtual_work = (2 * 500**2 * 5 + 400**2 * 8) / 2e6 / 600
    assert u[structure.dofs.index("C_y")] == pytest.approx(-virtual_work)


def test_a_tripod():
    feet = {
        n: [3 * np.cos(a), 3 * np.sin(a), 0]
        for n, a in zip("ABC", [1, 1 + 2 * np.pi / 3, 1 - 2 * np.pi / 3], strict=True)
    }
    supports = dict.fromkeys(feet, "xyz")
    structure = built(truss(feet | {"T": [0, 0, 4]}, supports, "AT BT TC", mass_per_length=2.0))
    sideways, upright = 2e6 / 5 * 1.5 * 0.6**2, 2e6 / 5 * 3 * 0.8**2
    omega = structure.modes(structure.start)[0]
    assert 15 * omega**2 == pytest.approx([sideways, sideways, upright])
    u = deflection(structure, T_z=-240.0)
    assert u == pytest.approx([0, 0, -240 / upright])
    assert [2e6 * row @ u for row in structure.strains.values()] == pytest.approx([-100] * 3)


@pytest.mark.parametrize(("modes", "chosen"), [([1, 2], [0, 1]), ([4, 2], [3, 1]), (None, [0, 2])])
def test_rayleigh_damping_has_its_ratio_in_the_chosen_modes(modes, chosen):
    structure = built(frame(rayleigh={"ratio": 0.03, "modes": modes}))
    ratios = damping_ratios(structure, structure.start)
    assert ratios[chosen] == pytest.approx(0.03)
    assert np.abs(np.delete(ratios, chosen) - 0.03).min() > 1e-3


def test_rayleigh_damping_follows_the_stiffness():
    structure = built(frame(1, rayleigh={"alpha": 0.4, "beta": 1e-3}))
    assert damping_ratios(structure, [8e3, 0.4, 1e-3]) == pytest.approx([0.4 / 80 + 1e-3 * 20])


@pytest.mark.parametrize("name", ["c_2", "alpha", "beta"])
def test_damping_that_starts_at_zero_is_typically_two_percent(name):
    structure = built(frame(dashpots=[0.0] * 4, rayleigh={"alpha": 0.0}))
    values = np.where(np.array(structure.names) == name, structure.typical(), structure.start)
    assert damping_ratios(structure, values)[:3].max() == pytest.approx(0.02, rel=0.02)


def test_an_accelerometer_reads_the_absolute_acceleration():
    sensors = {
        kind: {"type": kind, "at": 1} for kind in ("displacement", "velocity", "acceleration")
    }
    inputs = {"ground": {"type": "ground_acceleration"}, "push": {"type": "force", "at": 1}}
    model = modelled(frame(1, dashpots=[10.0]), 0.01, sensors=sensors, inputs=inputs)
    state = np.zeros(model.size)
    state[model.u], state[model.v], state[model.load] = 0.01, 0.2, [3.0, 7.0]
    assert model.measure(state) == pytest.approx([0.01, 0.2, (7 - 20 - 2) / 5])


SQUARE = {"A": [0, 0], "B": [1, 0], "C": [1, 1], "D": [0, 1]}
BAR = {"mass_per_length": 1.0}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (truss(SQUARE, PINS, "AD BC CD", **BAR), "mechanism, since C_x, D_x can move"),
        (truss(SQUARE, PINS, "AB AD BC CD DC", **BAR), "mechanism, since C_x, D_x can move"),
        (
            truss(ROOF, {"A": "y", "B": "y"}, "AB AC BC", **BAR),
            "mechanism, since ._x, ._x, ._x can",
        ),
        (truss(ROOF | {"C": [4, np.sin(np.pi)]}, PINS, "AC BC", **BAR), "since C_y can move"),
        (truss(ROOF | {"B": [0.9, 0.3], "C": [0.3, 0.1]}, PINS, "AC BC", **BAR), "since C_y, C_x"),
        (truss(ROOF, PINS, "AB", added_mass={"C": 1.0}), "mechanism, since C_x, C_y can move"),
        (truss(ROOF, PINS, "AC BC"), "no mass moves with C_x, C_y"),
        (truss(ROOF, PINS | {"C": "xy"}, "AC BC", **BAR), "nothing is left free"),
        (truss(ROOF, PINS, "AC BE", **BAR), "members.BE: no node 'E'"),
        (truss(ROOF, {"a": "xy"}, "AC BC", **BAR), "supports: no node 'a'. Did you mean 'A'"),
        (truss(ROOF, PINS, "AC BC", added_mass={"E": 1.0}), "added_mass: no node 'E'"),
        (truss(ROOF, {"A": "xz"}, "AC BC", **BAR), "supports.A: 'xz' may hold only axes of 'xy'"),
        (truss(ROOF | {"C": [0, 0]}, PINS, "AC BC", **BAR), "members.AC has no length"),
        (truss(ROOF | {"C": [1, 2, 3]}, PINS, "AC BC", **BAR), "nodes.C: give every node"),
        (frame(rayleigh={"ratio": 0.02, "modes": [1, 5]}), "choose modes from 1 to 4"),
    ],
)
def test_a_structure_that_cannot_be_is_refused_by_name(table, message):
    with pytest.raises(InputError, match=message):
        built(table)


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({"type": "axial_strain", "at": "CA"}, "sensors.s: no member 'CA'"),
        ({"type": "axial_strain", "at": "AB"}, "sensors.s: member 'AB' is held at both ends"),
        ({"type": "velocity", "at": "A_x"}, "sensors.s: no free DOF 'A_x'"),
        ({"type": "bending_strain", "at": 1.0, "fibre": 0.1}, "bending_strain.*beam"),
    ],
)
def test_a_sensor_on_nothing_is_refused_by_name(sensor, message):
    with pytest.raises(ValueError, match=message):
        build_model(study(truss(ROOF, PINS, "AB AC BC", **BAR), sensors={"s": sensor}), 0.01)
