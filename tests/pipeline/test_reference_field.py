"""The field cases and measured records of the reference material, where it is present."""

import json

import numpy as np
import pandas as pd
import pytest
from rig import run_study

from polyrate.readers.study import load_study


def stiffnesses(summary):
    return [p for name, p in summary.parameters.items() if name.startswith("k_")]


@pytest.mark.parametrize(("name", "percent"), [("gusts", 0.8), ("loggers", 1.5)])
def test_turbulent_wind_and_ordinary_loggers(case, tmp_path, name, percent):
    summary = run_study(load_study(case(name)), tmp_path)
    assert summary.verdict == "good" and not summary.events
    assert max(abs(p.error_percent) for p in stiffnesses(summary)) < percent
    assert max(error for state, error in summary.errors.items() if state[0] == "u") < 16


def test_roof_only(case, tmp_path):
    summary = run_study(load_study(case("roof_only")), tmp_path)
    assert summary.verdict == "doubtful" and summary.alternatives
    assert all(abs(p.value - p.true) < 3.5 * p.sd for p in stiffnesses(summary))


def test_weakening(case, tmp_path):
    summary = run_study(load_study(study := case("weakening")), tmp_path)
    true, (event,) = json.loads((study.parent / "truth/event.json").read_text()), summary.events
    assert event.parameter == true["parameter"] and abs(event.time - true["time"]) < 1
    assert max(abs(p.error_percent) for p in stiffnesses(summary)) < 4


@pytest.mark.parametrize("start", [pytest.param(146.0, marks=pytest.mark.slow), 580.0])
def test_cantilever(shared, tmp_path, start):
    study = load_study(shared / "records/cantilever/study.toml")
    study.structure.EI = start
    found = run_study(study, tmp_path).frequencies_hz
    assert found[:2] == pytest.approx([34.05, 212.1], rel=0.01)


@pytest.mark.parametrize("record", ["elcentro1", "northridge2"])
def test_stiff_frame(shared, tmp_path, record):
    folder = shared / "records/stiff_frame"
    summary = run_study(load_study(folder / "study.toml"), tmp_path, folder / "records" / record)
    assert summary.frequencies_hz[0] == pytest.approx(22.0, rel=0.01)
    assert summary.findings[0].evidence["delay"] == pytest.approx(0.0195, abs=0.002)


@pytest.mark.slow
def test_friction_frame(shared, tmp_path):
    summary = run_study(load_study(shared / "records/friction_frame/study.toml"), tmp_path)
    k = summary.parameters["k"]
    assert abs(k.value - 1191) < 1.96 * k.sd < 0.15 * 1191
    assert "faulty_samples" not in [finding.code for finding in summary.findings]


def test_the_truss_that_a_climb_from_the_study_loses(shared, tmp_path):
    summary = run_study(load_study(shared / "inputs/truss-lost/study.toml"), tmp_path)
    assert max(abs(p.error_percent) for n, p in summary.parameters.items() if n[0] == "E") < 0.5


def test_hotel(shared, tmp_path):
    folder = shared / "records/hotel"
    summary = run_study(
        load_study(folder / "study.toml"), tmp_path, folder / "records/event-13.csv"
    )
    third, roof = summary.sensors["third"], summary.sensors["roof"]
    assert summary.verdict == "doubtful" and 4 < summary.frequencies_hz[0] < 5
    assert third.rms_percent < 60 and 1 / 3 < third.band_percent / third.rms_percent < 3
    assert roof.noise > 1e-3


@pytest.mark.slow
def test_free_beam(shared, tmp_path):
    study = load_study(shared / "records/free_beam/uncorrected.toml")
    for sensor in study.sensors.values():
        sensor.gain, sensor.delay = "estimate", "estimate"
    summary = run_study(study, tmp_path)
    cameras = [sensor for name, sensor in summary.sensors.items() if name != "acc"]
    assert summary.sensors["acc"].gain < 0
    np.testing.assert_allclose([camera.delay for camera in cameras], 3.07e-3, rtol=0.01)
    np.testing.assert_allclose([camera.gain for camera in cameras], 0.2, rtol=0.3)
    assert summary.frequencies_hz[2:5] == pytest.approx([695.7, 1898, 3671], rel=0.02)


def scored(study, out, column):
    """The share of the time that a column's 95% band holds, and the error of its peak."""
    ours, truth = (
        pd.read_parquet(out / "states.parquet"),
        pd.read_parquet(study.path.parent / "truth/states.parquet"),
    )
    held = abs(ours[column] - truth[column]) < 1.96 * ours[f"{column}_sd"]
    return held.mean(), abs(ours[column]).max() / abs(truth[column]).max() - 1


@pytest.mark.slow
def test_a_bridge_under_traffic_whose_gauges_drift(case, tmp_path):
    study = load_study(case("bridge"))
    strains = pd.read_parquet(file := study.path.parent / "strain.parquet")
    size, warming = strains.gauge_1.max(), (strains.time / 30) ** 2
    strains.gauge_1 += size * (0.5 + 0.3 * warming)
    strains.gauge_2 -= size * 0.4 * warming
    strains.to_parquet(file)
    summary = run_study(study, tmp_path)
    assert summary.verdict == "good" and abs(summary.parameters["EI"].error_percent) < 1.5
    assert summary.errors["u_6_y"] < 4 and summary.errors["out_midspan"] < 10
    held, peak = scored(study, tmp_path, "u_6_y")
    assert held > 0.9 and abs(peak) < 0.02


@pytest.mark.parametrize("name", ["moment_frame", pytest.param("exported", marks=pytest.mark.slow)])
def test_a_frame_and_an_export(case, tmp_path, name):
    summary = run_study(study := load_study(case(name)), tmp_path)
    known = [p for p in summary.parameters.values() if p.true]
    assert summary.verdict == "good" and max(abs(p.error_percent) for p in known) < 0.5
    assert all(abs(p.value - p.true) < 3.5 * p.sd for p in known)
    assert max(error for state, error in summary.errors.items() if state[0] in "uo") < 1
    assert scored(study, tmp_path, "out_column_foot")[0] > 0.85
