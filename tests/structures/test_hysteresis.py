"""`hysteresis` in a study: its elements, its parameters and its faults."""

import numpy as np
import pytest

from polyrate.analysis.model.build import build_model, check_study
from polyrate.estimators import MultiRateUKF
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study

LAW = {"yield_deformation": 0.002, "hardening": 0.25}
BAR = {
    "type": "truss",
    "nodes": {"A": [0, 0], "B": [3, 0]},
    "supports": {"A": "xy", "B": "y"},
    "members": {"AB": {"nodes": ["A", "B"], "EA": 6e3}},
    "added_mass": {"B": 1.0},
    "rayleigh": {"alpha": 60.0},
    "hysteresis": {"EA_*": LAW},
}
STOREYS = {"type": "shear_frame", "mass": [1.0, 1.0], "stiffness": [3e3, 2e3]}
STOREYS |= {"rayleigh": {"alpha": 60.0}, "hysteresis": {"k_*": LAW}}


def study_of(structure, at="1", **more):
    sensors = {"u": {"type": "displacement", "at": at}}
    tables = {"sensors": sensors, "inputs": {"pull": {"type": "force", "at": at}}} | more
    return Study.model_validate({"name": "test", "structure": structure, **tables})


@pytest.mark.parametrize(
    ("study", "stiffnesses"),
    [
        (study_of(BAR, "B_x"), [2e3]),
        (study_of(STOREYS, "2"), [3e3, 2e3]),
        (study_of(STOREYS, "2", estimation={"tie": {"k": "k_*", "y": "yield_*"}}), [3e3, 2e3]),
    ],
    ids=["bar", "storeys", "tied"],
)
def test_a_slow_pull_leaves_the_set_of_the_closed_form(study, stiffnesses):
    model, time, k = build_model(study, 0.01), np.arange(3001) / 100, np.array(stiffnesses)
    model.exponents[:] = 1e3
    pull = 7 * np.sin(np.pi * (time / 25).clip(0, 1)) ** 2
    track = MultiRateUKF.for_structure(model).filter_record(time, np.nan * time, pull)
    deformation, force, residual = model.elements(track.means)
    beyond = (7 / k - 0.002) / 0.25
    assert deformation.max(axis=0) == pytest.approx(0.002 + beyond, rel=0.01)
    assert force.max(axis=0) == pytest.approx(7, rel=0.01)
    assert deformation[-1] == pytest.approx(0.002 + beyond - 7 / k, rel=0.02)
    assert residual[-1] == pytest.approx(deformation[-1], rel=1e-6)


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        ({"hysteresis": {"k_9": LAW}}, {}, "structure.hysteresis: 'k_9' matches nothing"),
        ({"hysteresis": {"alpha": LAW}}, {}, "'alpha' matches nothing"),
        ({"hysteresis": {"k_1": LAW | {"hardening": 5}}}, {}, "for 5%, write 0.05"),
        ({"hysteresis": {"k_1": {"hardening": 0.1}}}, {}, "yield_deformation"),
        ({"mass": [1.0] * 41, "stiffness": [1.0] * 41}, {}, "41 elements are over the limit"),
        ({}, {"estimation": {"tie": {"x": "*_k_1"}}}, "one kind alone"),
        ({}, {"inputs": {"cars": {"type": "traffic"}}}, "traffic needs a linear structure"),
    ],
)
def test_a_fault_is_named(change, more, message):
    with pytest.raises(ValueError, match=message):
        check_study(study_of(STOREYS | change, **more))


def test_a_beam_is_told_to_use_springs():
    beam = {"type": "beam", "length": 1.0, "elements": 2, "supports": {"0": "fixed"}, "EI": 1.0}
    with pytest.raises(InputError, match="Put the part that yields in `springs`"):
        check_study(study_of(beam | {"mass_per_length": 1.0, "hysteresis": {"EI": LAW}}, "2_y"))
