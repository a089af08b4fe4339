"""The beam against Euler-Bernoulli theory."""

import numpy as np
import pytest
from specimens import EI, ENDS, LENGTH, MASS, beam, built, exact_omega, exact_shape, modelled

from polyrate.schemas.errors import InputError

PLACES = np.array([0.0, 0.13, 0.5, 0.77, 1.0, 1.61, 1.9, 2.0])
GAUGES = {f"at {x}": {"type": "bending_strain", "at": x, "fibre": 0.01} for x in PLACES}
UNREDUCED = 1e-9  # a sampling interval so short that no mesh here is stiff


def excess(elements, ends):
    """The share by which each of the first three modes is too stiff."""
    structure = built(beam(elements, ends))
    return (structure.modes(structure.start)[0][:3] / exact_omega(ends, [1, 2, 3])) ** 2 - 1


def at_rest_under(model, load):
    """The state in which a steady load is carried without motion."""
    structure, state = model.structure, np.zeros(model.size)
    force = structure.mass @ model.push[:, 0] * load
    state[model.u] = np.linalg.solve(structure.stiffness(structure.start), force)
    state[model.load] = load
    return state


@pytest.mark.parametrize("ends", ENDS)
def test_frequencies_converge_from_above_at_fourth_order(ends):
    coarse, fine = excess(16, ends), excess(32, ends)
    assert np.all((fine > 0) & (fine < 2e-5))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("elements", [6, 20])
def test_mesh_error_foretells_how_much_too_stiff_each_mode_is(ends, elements):
    foretold = built(beam(elements, ends)).mesh_error * exact_omega(ends, [1, 2, 3]) ** 2
    assert foretold == pytest.approx(excess(elements, ends), rel=0.2 if elements == 6 else 0.02)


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
    u = np.linalg.solve(structure.stiffness(structure.start), np.eye(8)[-1])  # a moment at the tip
    probes = [structure.curvature(x) for x in (0.2, 0.7, 1.2, 1.7)]
    assert [probe.row @ u for probe in probes] == pytest.approx(1 / rigidities)
    assert [probe.rigidity for probe in probes] == [0, 1, 2, 3]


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
def test_with_its_sag_the_curvature_of_a_mode_converges_at_sixth_order_not_second(ends, mode):
    x = np.linspace(0, LENGTH, 67)
    exact = exact_shape(ends, mode, x, 2)

    def errors(elements):
        structure = built(beam(elements, ends))
        omega, shape = (part[..., mode - 1] for part in structure.modes(structure.start))
        places = [(int(dof.split("_")[0]), dof.endswith("rz")) for dof in structure.dofs]
        nodal = np.array([exact_shape(ends, mode, n * LENGTH / elements, rz) for n, rz in places])
        shape = shape * (shape @ structure.mass @ nodal)
        probes = [structure.curvature(place) for place in x]
        straight = np.array([probe.row @ shape for probe in probes])
        sag = np.array([probe.sag[:-1] @ (-(omega**2) * shape) / EI for probe in probes])
        return np.abs([straight - exact, straight + sag - exact]).max(axis=1) / np.abs(exact).max()

    coarse, fine = errors(8), errors(16)
    assert coarse[1] < min(1e-3, coarse[0] / 100)
    assert np.log2(coarse / fine) == pytest.approx([2, 6], abs=0.6)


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
        built(beam(4)).curvature(place)
