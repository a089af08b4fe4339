"""The promised accuracy, on cases that share no code with the product and on measured records."""

import json

import pandas as pd
import pytest
from rig import run_study

from polyrate.readers.study import load_study


def without_noise(path):
    study = load_study(path)
    levels = {name: sensor.noise for name, sensor in study.sensors.items()}
    for sensor in study.sensors.values():
        sensor.noise = None
    return study, levels


def worst_state(summary, kinds):
    return max(error for name, error in summary.errors.items() if name[0] in kinds)


def worst_parameter(summary, prefix):
    return max(abs(p.error_percent) for n, p in summary.parameters.items() if n.startswith(prefix))


@pytest.mark.parametrize(("name", "steps"), [("shear2_50hz", 15001), ("shear2_30hz", 15601)])
def test_two_storeys(case, tmp_path, name, steps):
    summary = run_study(load_study(case(name)), tmp_path)
    assert summary.steps == steps == len(pd.read_parquet(tmp_path / "states.parquet"))
    assert worst_state(summary, "uv") < 1
    assert worst_parameter(summary, "k_") < 0.5 and worst_parameter(summary, "c_") < 5


@pytest.mark.parametrize(
    ("name", "prefix", "states"),
    [("shear2_30hz", "k_", 1), pytest.param("truss", "EA_", 2, marks=pytest.mark.slow)],
)
def test_with_no_noise_given(case, tmp_path, name, prefix, states):
    study, levels = without_noise(case(name))
    summary = run_study(study, tmp_path)
    assert summary.verdict == "good" and summary.passes < 10.5
    assert worst_state(summary, "uv") < states and worst_parameter(summary, prefix) < 0.5
    assert {n: s.noise for n, s in summary.sensors.items()} == pytest.approx(levels, rel=0.15)


@pytest.mark.parametrize("configuration", ["collocated", "non_collocated"])
def test_four_storeys(case, tmp_path, configuration):
    summary = run_study(load_study(case("frame4")).configured(configuration), tmp_path)
    assert worst_state(summary, "u") < 2 and worst_parameter(summary, "k_") < 1.5


@pytest.mark.parametrize("elements", [pytest.param(6, marks=pytest.mark.slow), 36])
def test_beam(case, tmp_path, elements):
    study, _ = without_noise(case("beam"))
    finer = elements // 6
    study.structure.elements = elements
    for channel in [*study.sensors.values(), *study.inputs.values()]:
        if isinstance(channel.at, str):
            channel.at = f"{int(channel.at[0]) * finer}_y"
    summary = run_study(study, tmp_path)
    states = pd.read_parquet(tmp_path / "states.parquet")
    truth = pd.read_parquet(study.path.parent / "truth/states.parquet")
    assert (states[f"u_{elements}_y"] - truth.u_6_y).std() < 0.015 * truth.u_6_y.std()
    assert summary.errors["f_hammer"] < 20
    assert states.f_hammer.max() == pytest.approx(truth.f_hammer.max(), rel=0.15)
    rigidity = summary.parameters["EI"]
    assert not summary.mass_factors and rigidity.sd < 0.003 * rigidity.value
    assert (
        abs(rigidity.error_percent) < 1 and abs(rigidity.value - rigidity.true) < 3.5 * rigidity.sd
    )


def test_an_ambient_record(case, tmp_path):
    folder = case("archive").parent
    summary = run_study(load_study(folder / "study.toml"), tmp_path, folder / "records/2026-03-10")
    truth = json.loads((folder / "truth/parameters.json").read_text())["2026-03-10"]
    assert {name: summary.parameters[name].value for name in truth} == pytest.approx(
        truth, rel=0.03
    )
    assert summary.verdict == "good"


def test_shake_table_record(shared, tmp_path):
    summary = run_study(load_study(shared / "records/berkeley_frame/study.toml"), tmp_path)
    assert summary.frequencies_hz == pytest.approx([3.63, 11.13, 16.64], rel=0.03)
    assert summary.sensors["acc_2"].rms_percent < 7.5 and summary.verdict == "good"


@pytest.mark.slow
def test_full_scale_tower(shared, tmp_path):
    summary = run_study(load_study(shared / "records/unison_tower/study.toml"), tmp_path)
    assert summary.frequencies_hz[:3] == pytest.approx([0.52, 1.73, 2.94], rel=0.05)
    assert summary.frequencies_hz[3:] == pytest.approx([4.14, 5.36], rel=0.06)
    assert summary.sensors["disp_1"].left_out_percent < 30
    assert summary.verdict == "doubtful" and "misses" in " ".join(summary.warnings)
