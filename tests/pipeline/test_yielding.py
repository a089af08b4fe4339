"""Structures with `hysteresis`, on records from simulations that do not share its law."""

import numpy as np
import pandas as pd
import pytest
from rig import MASS, STIFFNESS, TIME, band_noise, rig, run_study, stiffness_error, worst_z

from polyrate.analysis.evaluation import element_checks
from polyrate.analysis.model.build import study_structure
from polyrate.analysis.report import write_report
from polyrate.data.nonlinear_experiments import bilinear
from polyrate.readers.study import load_study
from polyrate.schemas.record import Channel
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Banded, ElementResult
from polyrate.tasks.output.track import _figures, _histories

LAW = {"k_*": {"yield_deformation": 0.01, "hardening": 0.1}}
LIMITS = np.array([0.007, 0.05, 0.05])


def shaken(peak, seconds=10, limits=LIMITS, stiffness=STIFFNESS):
    """The rig's frame with bilinear storeys, in a burst of shaking. Also its storey shears."""
    burst = np.sin(np.pi * ((TIME - 1) / 5).clip(0, 1)) ** 2
    ground, count = peak * band_noise(np.random.default_rng(5)) * burst, 200 * seconds + 1
    fine = np.interp(np.arange(5 * count - 4) / 1000, TIME, ground)
    history = bilinear(MASS, 0.8 * np.diag(MASS), (stiffness, limits, 0.08), fine, 1e-3)[:, ::5]
    u, v, a, shear = np.pad(history, [(0, 0), (0, len(TIME) - count), (0, 0)], "edge")
    case = rig(ground=ground, truth=(u, v, a), noise=0.02)
    for name, channel in case.channels.items():
        case.keep(name, channel.time <= seconds)
    case.study["structure"] |= {"rayleigh": {"alpha": 0.5}, "hysteresis": LAW}
    return case, np.diff(u[:count], prepend=0), shear[:count]


def holds(band, truth):
    return abs(band.value - truth) < 3 * band.sd


@pytest.mark.parametrize(
    "estimation",
    [{"smooth": True}, pytest.param({"filter": "cgukf"}, marks=pytest.mark.slow)],
    ids=str,
)
def test_the_storey_that_yielded_is_named_and_measured(tmp_path, estimation):
    case, drift, shear = shaken(2.5)
    case.study["estimation"] = estimation
    case.study["outputs"] = {"drift": {"type": "displacement", "at": {"2": 1.0, "1": -1.0}}}
    summary = case.run(tmp_path)
    assert summary.verdict == "good"
    assert stiffness_error(summary) < 0.5
    assert worst_z(summary) < 3
    (event,), first = summary.events, summary.elements["k_1"]
    assert (event.kind, event.parameter) == ("yielding", "k_1")
    assert event.time == pytest.approx(TIME[np.argmax(abs(drift[:, 0]) > LIMITS[0])], abs=0.02)
    assert summary.parameters["yield_deformation_k_1"].value == pytest.approx(LIMITS[0], rel=0.03)
    assert summary.parameters["hardening_k_1"].value == pytest.approx(0.08, abs=0.02)

    plastic = drift[:, 0] - shear[:, 0] / STIFFNESS[0]
    assert holds(first.peak_deformation, abs(drift[:, 0]).max())
    assert holds(first.ductility, abs(drift[:, 0]).max() / LIMITS[0])
    assert holds(first.residual_deformation, plastic[-1])
    assert first.peak_force.value == pytest.approx(abs(shear[:, 0]).max(), rel=0.02)
    energy = np.trapezoid(shear[:, 0], plastic)
    assert first.dissipated_energy.value == pytest.approx(energy, rel=0.03)
    assert np.mean(abs(case.states["force_k_1"] - shear[:, 0])) < 0.01 * abs(shear[:, 0]).max()
    assert np.mean(abs(case.states["u_3"] - drift.sum(axis=1)) < 2 * case.states["u_3_sd"]) > 0.9
    assert summary.outputs["drift"].peak == pytest.approx(abs(drift[:, 1]).max(), rel=0.03)
    for name in ("k_2", "k_3"):
        assert summary.elements[name].yielded is False
        assert not summary.parameters[f"yield_deformation_{name}"].identified
        assert not summary.parameters[f"hardening_{name}"].identified

    logged = dict(_figures(summary))
    assert (logged["yielded/k_1"], logged["yielded/k_2"]) == (1, 0)
    assert logged["ductility/k_1"] == first.ductility.value
    assert logged["event_time/k_1"] == event.time
    write_report(Study.model_validate(case.study), summary, tmp_path)
    assert (tmp_path / "plots/loops.png").is_file()


def test_under_a_weak_motion_it_is_the_linear_study(tmp_path):
    case, drift, _ = shaken(0.5)
    summary = case.run(tmp_path)
    assert (summary.verdict, summary.events) == ("good", [])
    assert [element.yielded for element in summary.elements.values()] == [False] * 3
    assert holds(summary.elements["k_2"].peak_deformation, abs(drift[:, 1]).max())
    assert not summary.parameters["yield_deformation_k_1"].identified
    assert _histories(tmp_path, summary)["estimate/hardening_k_1"] == [(0, 0.1)]
    write_report(Study.model_validate(case.study), summary, tmp_path)
    del case.study["structure"]["hysteresis"]
    linear = case.run(tmp_path)
    assert linear.parameters.items() <= summary.parameters.items()


@pytest.mark.parametrize("camera", [True, False])
def test_a_linear_study_says_that_it_yielded_and_blames_no_sensor(tmp_path, camera):
    case, *_ = shaken(3.5)
    del case.study["structure"]["hysteresis"]
    if not camera:
        del case.study["sensors"]["camera"]
    summary = case.run(tmp_path)
    (warning,) = summary.warnings
    assert summary.verdict == "doubtful"
    assert "probably yielded" in warning
    assert "`hysteresis`" in warning


def test_a_rough_linear_model_does_not_vouch_for_an_element_near_its_yield():
    structure = study_structure(Study.model_validate(shaken(0.5, seconds=1)[0].study))
    elements = {
        f"k_{i}": ElementResult(
            yielded=False, peak_deformation=Banded(value=x), peak_force=Banded()
        )
        for i, x in enumerate([0.008, 0.004, 0.001], 1)
    }
    found = element_checks.unsure_near_yield(elements, structure)
    assert [element.yielded for element in found.values()] == [None, False, False]
    doubt, _ = element_checks.of_elements(found, structure)
    assert (doubt.severity, "whether k_1 yielded" in doubt.text) == ("doubtful", True)


def test_a_camera_that_was_knocked_is_not_taken_for_yielding(tmp_path):
    case, *_ = shaken(0.5)
    camera = case.channels["camera"]
    case.change("camera", values=camera.values + camera.values.max() * (camera.time > 3.5))
    summary = case.run(tmp_path)
    assert not summary.events
    assert "yielded" not in " ".join(summary.warnings)


@pytest.mark.slow
def test_an_isolator_as_a_spring_under_a_frame(tmp_path):
    """A stiff frame on a bearing, so a reduced model, against one bilinear mass."""
    mass, k, time = np.array([2e4]), np.array([8e6]), np.arange(5001) / 1000
    ground = (
        3
        * np.interp(time, TIME[::2], band_noise(np.random.default_rng(1), 4)[::2])
        * np.sin(np.pi * time / 5) ** 2
    )
    u, _, a, force = bilinear(mass, np.array([[8e3]]), (k, np.array([0.004]), 0.1), ground, 1e-3)[
        ..., 0
    ]
    case, noise = rig(), np.random.default_rng(2).standard_normal((2, 501))
    case.channels = {
        "ground": Channel(time[::10], ground[::10]),
        "acc": Channel(time[::10], a[::10] + 0.02 * a.std() * noise[0]),
        "gauge": Channel(time[::100], u[::100] + 0.02 * u.std() * noise[1, :51]),
    }
    case.study["structure"] = {
        "type": "frame",
        "nodes": {"foot": [0, 0], "top": [0, 1]},
        "supports": {"foot": ["y", "rz"]},
        "sections": {"wall": {"EA": 1e12, "EI": 1e11, "mass_per_length": 1e4}},
        "members": {"wall": {"nodes": ["foot", "top"], "section": "wall"}},
        "added_mass": {"top": 1e4},
        "springs": {"pad": {"at": "foot_x", "k": 5e6, "c": 5e3}},
        "hysteresis": {"k_pad": {"yield_deformation": 0.006}},
    }
    case.study["estimation"] = {"parameters": ["*_pad"]}
    case.study["sensors"] = {
        "acc": {"type": "acceleration", "at": "top_x"},
        "gauge": {"type": "displacement", "at": "foot_x"},
    }
    summary = case.run(tmp_path)
    assert summary.verdict == "good"
    assert summary.parameters["k_pad"].value == pytest.approx(8e6, rel=0.02)
    assert summary.elements["k_pad"].peak_deformation.value == pytest.approx(abs(u).max(), rel=0.03)
    assert summary.elements["k_pad"].peak_force.value == pytest.approx(abs(force).max(), rel=0.03)


@pytest.mark.slow
def test_the_reference_case(case, tmp_path):
    study = load_study(case("yielding"))
    summary = run_study(study, tmp_path)
    truth, found = (
        np.diff(pd.read_parquet(file)[["u_1", "u_2", "u_3", "u_4"]], prepend=0)
        for file in (study.path.parent / "truth/states.parquet", tmp_path / "states.parquet")
    )
    assert summary.verdict == "good"
    assert max(abs(summary.parameters[f"k_{i}"].error_percent) for i in range(1, 5)) < 2
    assert max(summary.errors[f"u_{i}"] for i in range(1, 5)) < 5
    assert abs(found).max(axis=0) == pytest.approx(abs(truth).max(axis=0), rel=0.08)
    assert abs((found - truth)[-400:].mean(axis=0)).max() < 1.5e-3
    assert "k_1" in [event.parameter for event in summary.events]


@pytest.mark.parametrize("peak", [1.5, 3.5])
def test_a_suspicion_of_yielding_does_not_hide_a_wrong_unit(tmp_path, peak):
    case, *_ = shaken(peak)
    del case.study["structure"]["hysteresis"]
    case.change("camera", values=1e3 * case.channels["camera"].values)
    summary = case.run(tmp_path)
    assert summary.verdict == "failed"
    assert "camera reads" in summary.warnings[0] and "too large" in summary.warnings[0]
    assert "probably_yielded" in [finding.code for finding in summary.findings]
