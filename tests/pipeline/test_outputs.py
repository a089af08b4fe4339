"""Virtual sensors, and the examples of frames, springs, traffic and exports from end to end."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from rig import TIME, rig, run_study
from scipy import signal
from scipy.interpolate import CubicSpline

from polyrate.analysis.estimation.outputs import Tally
from polyrate.analysis.model import build as model
from polyrate.data.examples import write_example
from polyrate.readers.study import load_study
from polyrate.reports.results import read_results
from polyrate.reports.run import run_page
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Output, Study
from polyrate.tasks.output.track import _figures


def test_outputs_are_the_truth_within_their_bands_whatever_the_output_rate(tmp_path):
    r = rig(2)
    r.study["estimation"]["output_rate"] = 20.0
    r.study["outputs"] = {
        "drift": {"type": "displacement", "at": {"3": 1, "2": -1}},
        "floor": {"type": "acceleration", "at": 2},
        "roof": {"type": "displacement", "at": 3},
    }
    summary, (u, _, a) = r.run(tmp_path), r.truth
    rows = np.searchsorted(TIME, r.states.time)
    for name, truth in (("drift", u[:, 2] - u[:, 1]), ("floor", a[:, 1])):
        z = (r.states[f"out_{name}"] - truth[rows]) / r.states[f"out_{name}_sd"]
        assert 0.3 < z[5:].std() < 1.5
        found = summary.outputs[name]
        assert (found.peak, found.rms) == pytest.approx((abs(truth).max(), truth.std()), rel=0.01)
        assert found.peak_time == pytest.approx(TIME[abs(truth).argmax()], abs=0.01)
    assert r.states.out_roof_sd.to_numpy() == pytest.approx(r.states.u_3_sd, rel=0.5)
    assert dict(_figures(summary))["output_peak/drift"] == summary.outputs["drift"].peak


@pytest.mark.parametrize("blocks", [1, 3, 7])
def test_the_rainflow_count_of_the_standards_own_history(blocks):
    """ASTM E1049's: half a cycle of 3, 6 and 9, one and a half of 4, and one of 8."""
    time = np.arange(81) / 10
    values = np.interp(time, range(9), [-2, 1, -3, 5, -1, 3, -4, 4, -2])
    tally = Tally(Output(type="axial_strain", at="bar", wohler_exponent=5))
    for rows in np.array_split(np.arange(81), blocks):
        tally.add(time[rows], 0.1 * (rows > 0), values[rows], 0 * time[rows])
    count = tally.result().rainflow
    ranges, cycles = np.array([3, 4, 6, 8, 9]), [0.5, 1.5, 0.5, 1, 0.5]
    assert count.counts == np.histogram(ranges, count.edges, weights=cycles)[0].tolist()
    assert count.equivalent_range == pytest.approx((cycles @ ranges**5 / 8) ** 0.2)


def test_the_dofs_that_are_stored_can_be_chosen(monkeypatch):
    monkeypatch.setattr(model, "MAX_STORED_DOFS", 2)
    monkeypatch.setattr(model, "SPREAD_DOFS", 1)
    study = rig().study | {"sensors": {"roof": {"type": "acceleration", "at": 3}}}

    def stored(**keys):
        return model.build_model(Study.model_validate(study | {"estimation": keys}), 0.01).dofs

    assert stored() == ["1", "3"] and stored(dofs=["2"]) == ["2", "3"]
    assert stored(dofs=["*"]) == ["1", "2", "3"]
    with pytest.raises(InputError, match=r"estimation\.dofs"):
        stored(dofs=["4"])


@pytest.mark.parametrize(
    ("name", "stiffness", "motion"),
    [("space-frame", 0.3, 1), ("tower", 5, 3), ("free-beam", 2, 2), ("export", 0.3, 1)],
)
def test_an_example_is_estimated_and_drawn(tmp_path, monkeypatch, name, stiffness, motion):
    study = load_study(write_example(name, tmp_path / "in", seed=3, vary=0.12).study)
    monkeypatch.setattr(model, "MAX_STORED_DOFS", 110)
    monkeypatch.setattr(model, "SPREAD_DOFS", 10)
    summary, structure = run_study(study, tmp_path), model.study_structure(study)
    stiff = np.array(structure.names)[structure.is_stiffness()]
    found = [p for name, p in summary.parameters.items() if name in stiff]
    assert summary.verdict == "good" and max(abs(p.error_percent) for p in found) < stiffness
    assert all(abs(p.value - p.true) < 3.5 * p.sd for p in found)
    assert max(summary.errors.values()) < motion
    assert min(np.divide(summary.frequencies_sd_hz, summary.frequencies_hz)) > 4.9e-4
    assert name != "tower" or not summary.parameters["zeta_6"].identified  # beyond its Nyquist

    stored = [c[2:] for c in pd.read_parquet(tmp_path / "states.parquet") if c.startswith("a_")]
    assert {sensor.dof for sensor in study.sensors.values()} - {None} <= set(stored)
    assert stored == structure.dofs if len(structure.dofs) <= 110 else len(stored) < 20
    page, plots = run_page(
        study, structure, summary, read_results(structure.drifts, summary, tmp_path)
    )
    assert {"structure", "mode_shapes"} <= plots.keys()
    assert ("rainflow" in plots) == ("Equivalent range" in page) == bool(study.outputs)


def test_a_fit_whose_scales_do_not_settle_ends_with_them_held(tmp_path):
    study = load_study(write_example("free-beam", tmp_path / "in").study)
    assert run_study(study, tmp_path).verdict == "good"


def test_the_summary_lists_the_modes_that_no_sensor_sees_too(tmp_path):
    study = load_study(write_example("frame", tmp_path / "in").study)
    summary, structure = run_study(study, tmp_path), model.study_structure(study)
    true = [
        getattr(summary.parameters.get(n), "true", x)
        for n, x in zip(structure.names, structure.start, strict=True)
    ]
    np.testing.assert_allclose(summary.frequencies_hz, structure.frequencies(true)[:24], rtol=2e-3)
    assert max(summary.errors.values()) < 1


def test_traffic_with_no_pause_takes_the_gauges_zero_on_trust_and_says_so(tmp_path):
    """The structure is linear, so later copies of a record add up to denser traffic."""
    study = load_study(write_example("bridge", tmp_path / "in", seed=2).study)
    folder, study.record.window = study.path.parent, (0.0, 8.0)
    for name in ("accelerometers", "slow", "truth/states"):
        table = pd.read_parquet(folder / f"{name}.parquet").set_index("time")
        if name == "slow":  # without the example's drift, which shows in the pauses
            pauses = table.rolling(21, center=True).mean().loc[[1.0, 10.0, 19.0, 29.0, 39.0]]
            table -= CubicSpline(pauses.index, pauses)(table.index)
        copies = (table.shift(-len(table) * k // 40, fill_value=0) for k in range(1, 24))
        sum(copies).reset_index().to_parquet(folder / f"{name}.parquet")
    summary = run_study(study, tmp_path)
    assert summary.verdict == "doubtful" and "taken on trust" in " ".join(summary.warnings)
    assert summary.errors["out_midspan_deflection"] < 5


def test_traffic_heard_by_accelerometers_alone_is_doubtful(tmp_path):
    study = load_study(write_example("bridge", tmp_path / "in").study)
    study.sensors = {name: s for name, s in study.sensors.items() if not s.is_static}
    study.record.window = (0.0, 10.0)
    summary = run_study(study, tmp_path)
    assert summary.verdict == "doubtful" and "No gauge" in " ".join(summary.warnings)


def test_a_mass_on_a_massless_column_has_fewer_modes_than_its_reduced_model(tmp_path):
    r, mass, stiffness = rig(), 10.0, 4e3
    system = signal.lti([0.4, stiffness / mass], [1, 0.4, stiffness / mass])
    top = signal.lsim(system, r.channels["ground"].values, TIME)[1]
    r.change(
        "acc_3", values=top + 0.02 * top.std() * np.random.default_rng(0).normal(size=len(top))
    )
    r.study["sensors"] = {"acc_3": {"type": "acceleration", "at": "B_x"}}
    r.study["inputs"]["twist"] = {"type": "force", "at": "B_rz"}
    r.channels["twist"] = replace(r.channels["ground"], values=1e-6 * top)
    r.study["structure"] = {
        "type": "frame",
        "nodes": {"A": [0, 0], "B": [0, 3]},
        "supports": {"A": "fixed"},
        "sections": {"s": {"EA": 1e6, "EI": 3e4}},
        "members": {"AB": {"nodes": ["A", "B"], "section": "s"}},
        "added_mass": {"B": mass},
        "modal_damping": 0.02,
    }
    summary = r.run(tmp_path)
    assert summary.verdict == "good" and len(summary.frequencies_hz) == 2, summary.warnings
    assert summary.parameters["EI_s"].value == pytest.approx(stiffness * 27 / 3, rel=2e-3)
