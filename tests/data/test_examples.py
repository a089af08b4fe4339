import json

import numpy as np
import pandas as pd
import pytest

from polyrate.analysis.model.build import check_study
from polyrate.data import motions
from polyrate.data.examples import NAMES, write_example
from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
from polyrate.tasks.ingest import ingest


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("name", NAMES)
def test_each_example_is_a_sound_study_that_says_it_is_simulated(name, tmp_path):
    example = write_example(name, tmp_path)
    study = load_study(example.study)
    check_study(study)
    record = ingest(study, min(example.archive.iterdir()) if example.archive else tmp_path)
    assert study.name == name
    assert set(study.sensors) <= set(record.channels)
    assert not record.warnings
    assert "simulated" in example.study.read_text().splitlines()[0]


@pytest.mark.parametrize(
    ("name", "sensor", "state", "rate", "noise"),
    [
        ("two-storey", "camera_1", "u_1", 50, (0.09, 0.11)),
        ("two-storey-30hz", "camera_1", "u_1", 30, (0.09, 0.11)),
        ("truss", "gauge_9", "strain_9", 250, (0.09, 0.11)),
        ("four-storey", "laser_4", "u_4", 200, (0.002, 0.05)),
    ],
)
def test_readings_are_the_truth_plus_the_stated_noise(name, sensor, state, rate, noise, tmp_path):
    channel = ingest(load_study(write_example(name, tmp_path).study), tmp_path).channels[sensor]
    truth = pd.read_parquet(tmp_path / "truth/states.parquet")
    clean = np.interp(channel.time, truth["time"], truth[state])
    assert 1 / np.diff(channel.time).mean() == pytest.approx(rate)
    assert noise[0] < np.linalg.norm(channel.values - clean) / np.linalg.norm(clean) < noise[1]


def test_seed_and_scatter_give_other_draws(tmp_path):
    write_example("two-storey", tmp_path / "a")
    write_example("two-storey", tmp_path / "b", seed=1, vary=0.12)
    a, b = (json.loads((tmp_path / f / "truth/parameters.json").read_text()) for f in "ab")
    assert a == {"k_1": 10e3, "k_2": 10e3, "c_1": 32, "c_2": 32}
    assert b["k_1"] != b["k_2"] != 10e3
    assert [b["k_1"], b["k_2"]] == pytest.approx([10e3, 10e3], rel=0.12)


def test_without_el_centro_the_motion_is_synthetic_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(motions, "find_spec", lambda name: None)
    example = write_example("demo", tmp_path)
    assert "synthetic" in example.note
    assert "synthetic" in example.study.read_text()


def test_writing_twice_is_harmless_but_an_edited_file_stops_everything(tmp_path):
    study = write_example("two-storey", tmp_path).study
    before = contents(tmp_path)
    write_example("Shear2_50Hz", tmp_path)
    assert contents(tmp_path) == before

    study.write_text("mine")
    (tmp_path / "camera.csv").unlink()
    edited = contents(tmp_path)
    with pytest.raises(InputError, match=r"study\.toml is there already"):
        write_example("two-storey", tmp_path)
    assert contents(tmp_path) == edited


def test_a_folder_that_cannot_be_made_leaves_nothing_behind(tmp_path):
    (tmp_path / "truth").write_text("a file in the way")
    with pytest.raises(InputError, match="Cannot write"):
        write_example("two-storey", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["truth"]


def test_an_unknown_name_lists_the_known_ones(tmp_path):
    with pytest.raises(InputError, match=r"no example 'dam'.*two-storey.*truss"):
        write_example("dam", tmp_path)
