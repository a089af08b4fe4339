"""The beam against Euler-Bernoulli theory."""

import numpy as np
import pytest
from scipy import optimize
from specimens import EI, ENDS, LENGTH, MASS, beam, built, exact_omega, exact_shape, modelled

from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Sensor
from polyrate.structures.sensors import probe, weighted

PLACES = np.array([0.0, 0.13, 0.5, 0.77, 1.0, 1.61, 1.9, 2.0])
GAUGES = {f"at {x}": {"type": "bending_strain", "at": x, "fibre": 0.01} for x in PLACES}
UNREDUCED = 1e-9  # a sampling interval so short that no mesh here is stiff


def at_rest_under(model, load):
    """The state in which a steady load is carried without motion."""
    structure, state = model.structure, np.zeros(model.size)
    force = structure.mass @ model.push[:, 0] * load
    state[model.u] = np.linalg.solve(structure.stiffness(structure.start), force)
    state[model.load] = load
    return state


def gauge(structure, x):
    """The row that gives the curvature there."""
    return probe(structure, Sensor(type="bending_strain", at=float(x), fibre=-1.0)).row


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("elements", [1, 2, 6, 20, 50])
def test_frequencies_are_right_however_few_the_elements(ends, elements):
    if ends == "clamped" and elements == 1:
        elements = 3
    structure = built(beam(elements, ends))
    found, exact = structure.modes(structure.start)[0][:24], exact_omega(ends, range(1, 25))
    assert found[:8] == pytest.approx(exact[:8], rel=1e-8)
    assert found == pytest.approx(exact, rel=1e-3)


def test_a_cantilever_pushed_up_tilts_up_and_compresses_its_top():
    sensors = {dof: {"type": "displacement", "at": dof} for dof in ("4_y", "4_rz")} | GAUGES
    inputs = {"push": {"type": "force", "at": "4_y"}}
    model = modelled(beam(4), UNREDUCED, sensors=sensors, inputs=inputs)
    tip, tilt, *strains = model.measure(at_rest_under(model, 7.0))
    assert (tip, tilt) == pytest.approx((7 * LENGTH**3 / (3 * EI), 7 * LENGTH**2 / (2 * EI)))
    assert strains == pytest.approx(-0.01 * 7 * (LENGTH - PLACES) / EI, abs=1e-12)


def test_each_element_has_its_own_rigidity():
    rigidities = np.array([400.0, 100.0, 250.0, 50.0])
    structure = built(beam(4, EI=rigidities.tolist()))
    assert structure.names == ["EI_1", "EI_2", "EI_3", "EI_4"]
    u = np.linalg.solve(structure.stiffness(structure.start), weighted(structure, {"4_rz": 1}))
    assert [gauge(structure, x) @ u for x in (0.2, 0.7, 1.2, 1.7)] == pytest.approx(1 / rigidities)


@pytest.mark.parametrize("elements", [2, 3, 8])
@pytest.mark.parametrize("ends", ENDS)
def test_steady_ground_acceleration_bends_the_beam_as_its_weight_does(ends, elements):
    inputs = {"ground": {"type": "ground_acceleration"}}
    sensors = {"acc": {"type": "acceleration", "at": "1_y"}} | GAUGES
    model = modelled(beam(elements, ends), UNREDUCED, sensors=sensors, inputs=inputs)
    acceleration, *strains = model.measure(at_rest_under(model, 9.0))
    x, weight = PLACES, 9.0 * MASS
    moment = {
        "cantilever": -weight * (LENGTH - x) ** 2 / 2,
        "pinned": weight * x * (LENGTH - x) / 2,
        "clamped": weight * (x * (LENGTH - x) / 2 - LENGTH**2 / 12),
    }[ends]
    assert acceleration == pytest.approx(9.0)
    assert strains == pytest.approx(-0.01 * moment / EI, abs=1e-12)


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("mode", [1, 2, 3])
def test_the_curvature_of_a_mode_is_right_between_the_nodes(ends, mode):
    x, structure = np.linspace(0, LENGTH, 67), built(beam(2, ends))
    shape = structure.modes(structure.start)[1][:, mode - 1]
    found, exact = [gauge(structure, at) @ shape for at in x], exact_shape(ends, mode, x, 2)
    # These shapes have a mean square of 1, but a sine has a half.
    exact /= np.sqrt(MASS * LENGTH * (0.5 if ends == "pinned" else 1)) * np.sign(exact @ found)
    assert found == pytest.approx(exact, abs=1e-7 * abs(exact).max())


def test_a_mass_on_the_tip_lowers_the_frequency_as_theory_says():
    structure = built(beam(1, added_mass={"1": MASS * LENGTH}))
    kl = optimize.brentq(
        lambda x: (
            1 + np.cos(x) * np.cosh(x) + x * (np.cos(x) * np.sinh(x) - np.sin(x) * np.cosh(x))
        ),
        1,
        2,
    )
    exact = (kl / LENGTH) ** 2 * np.sqrt(EI / MASS)
    assert structure.modes(structure.start)[0][0] == pytest.approx(exact)


def test_a_free_beam_on_soft_springs_bounces_rocks_and_bends():
    springs = {name: {"at": f"{node}_y", "k": 1e-2} for name, node in (("a", 0), ("b", 2))}
    structure = built(beam(2, supports={}, springs=springs))
    rigid = np.sqrt(np.array([2e-2, 6e-2]) / (MASS * LENGTH))
    exact = [*rigid, *exact_omega("clamped", [1, 2])]
    assert structure.modes(structure.start)[0][:4] == pytest.approx(exact, rel=1e-4)
    assert structure.names == ["EI", "k_a", "k_b"]


def test_a_fine_mesh_is_no_mechanism_and_keeps_its_lowest_modes():
    structure = built(beam(300))
    omega = structure.modes(structure.start)[0][:3]
    assert omega == pytest.approx(exact_omega("cantilever", [1, 2, 3]), rel=1e-8)


def test_a_fine_mesh_with_a_near_hinge_is_no_mechanism():
    structure = built(beam(200, EI=[1e-6 * EI] + [EI] * 199))
    spring, inertia = 1e-6 * EI / (LENGTH / 200), MASS * LENGTH**3 / 3
    assert structure.modes(structure.start)[0][0] ** 2 == pytest.approx(spring / inertia, rel=0.01)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (beam(4, supports={}), "mechanism, since .*_y"),
        (beam(4, supports={"0": "pinned"}), "mechanism, since 3_y, 4_y, 2_y"),
        (beam(200, supports={"100": "pinned"}), "mechanism, since .*199_y"),
        (beam(4, supports={"5": "fixed"}), "no node '5'. Nodes run from 0 to 4"),
        (beam(1, "clamped"), "nothing is left free"),
    ],
)
def test_a_beam_that_cannot_be_is_refused_by_name(table, message):
    with pytest.raises(InputError, match=message):
        built(table)


@pytest.mark.parametrize("place", [-0.01, 2.01])
def test_a_gauge_off_the_beam_is_refused(place):
    with pytest.raises(InputError, match="off the beam, which runs from 0 to 2 m"):
        gauge(built(beam(4)), place)
