"""`modal_damping` and `tie` as mechanics, and the refusals of the calibration's study keys."""

import numpy as np
import pytest
from one_storey import study_in

from polyrate.analysis.model.build import build_model, check_study, study_structure
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study

BEAM = {"type": "beam", "length": 2.0, "elements": 8, "mass_per_length": 3.0}
BEAM |= {"supports": {"0": "fixed"}, "EI": [100.0 + 10 * e for e in range(8)]}
GAUGE = {"gauge": {"type": "bending_strain", "at": 1.6, "fibre": 0.01}}


def beam(tie=None, **keys):
    study = {"name": "beam", "structure": BEAM | keys, "sensors": GAUGE}
    return Study.model_validate(study | {"estimation": {"tie": tie or {}}})


def test_modal_damping_gives_every_mode_its_ratio():
    structure = study_structure(beam(modal_damping=0.03))
    omega, shapes = structure.modes(structure.start)
    damping = shapes.T @ structure.damping(structure.start) @ shapes
    np.testing.assert_allclose(damping / (2 * omega), 0.03 * np.eye(len(omega)), atol=1e-9)
    assert structure.names[8:] == [f"zeta_{mode}" for mode in range(1, 13)]


def test_a_tie_scales_its_members_and_their_gauges_alike():
    ties = {"outer": "EI_[5-8]", "zeta": "zeta_*"}
    plain, tied = (build_model(beam(tie, modal_damping=0.03), 1e-9) for tie in (None, ties))
    assert tied.parameters == ["EI_1", "EI_2", "EI_3", "EI_4", "outer", "zeta"]
    ours, theirs = tied.initial_state(), plain.initial_state()
    ours[4:6] *= 1.5, 2
    theirs[4:8], theirs[8:20] = 1.5 * theirs[4:8], 2 * theirs[8:20]
    ours[6:] = theirs[20:] = np.random.default_rng(0).standard_normal(tied.size - 6)
    np.testing.assert_allclose(tied.accelerations(ours), plain.accelerations(theirs), rtol=1e-7)
    np.testing.assert_allclose(tied.measure(ours), plain.measure(theirs), rtol=1e-7)


@pytest.mark.parametrize(
    ("more", "keys", "words"),
    [
        ("modal_damping = 2.0", "", "modal_damping.*for 2%, write 0.02"),
        ("mass_uncertainty = 5", "", "mass_uncertainty.*for 5%, write 0.05"),
        ("modal_damping = 0.02\nrayleigh = { ratio = 0.02 }", "", "Remove one"),
        ('[estimation]\ntie = { all = "EI*" }', "", "estimation.tie.all: 'EI.' matches nothing"),
        ('[estimation]\ntie = { k_1 = "k_*" }', "", "a parameter has this name"),
        ('[estimation]\ntie = { a = "k_*", b = "k_1" }', "", "k_1 is tied already"),
        ('dashpots = [1.0]\n[estimation]\ntie = { a = "*" }', "", "one kind alone"),
        ("", "gain = 2.0", "sensors.acc.gain.*as `scale`"),
        ("", 'delay = "auto"', "sensors.acc.delay"),
        ("", "highpass = 10.0, lowpass = { hz = 5.0, order = 2 }", "highpass.*below `lowpass`"),
        ("", "lowpass = { hz = 5.0 }", "sensors.acc.lowpass"),
    ],
)
def test_a_wrong_key_is_refused_with_its_remedy(tmp_path, more, keys, words):
    with pytest.raises(InputError, match=f"study.toml.*{words}"):
        check_study(study_in(tmp_path, more, acc=keys))
