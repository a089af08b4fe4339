"""The pages on studies and data files say what the code does."""

import re
import tomllib
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from scipy import io
from scipy.signal import lsim
from typer.testing import CliRunner

from polyrate.analysis.model.build import check_study, study_structure
from polyrate.cli.main import app
from polyrate.readers.formats import SUFFIXES
from polyrate.readers.study import load_study
from polyrate.schemas import limits
from polyrate.schemas.study import Study
from polyrate.tasks.ingest import read_record

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return (DOCS / f"{name}.md").read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.S)


def keys(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield from (key, *keys(field.annotation))
    for inner in typing.get_args(annotation):
        yield from keys(inner)


def test_every_key_limit_and_suffix_is_documented():
    text = page("study-file") + page("structures")
    assert [key for key in keys(Study) if not re.search(rf"`\[?{key}\b", text)] == []
    stated = [f"| {value:,} |" for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert [fact for fact in [*stated, *SUFFIXES] if fact not in page("data-files")] == []


@pytest.mark.parametrize(
    "text",
    blocks("study-file", "toml") + blocks("structures", "toml") + blocks("your-own-files", "toml"),
    ids=["shear frame", "truss", "beam", "frame", "matrices", "lab", "strong motion"],
)
def test_the_example_studies_stand(tmp_path, text):
    io.mmwrite(tmp_path / "mass.mtx", np.eye(2))
    np.savez(tmp_path / "model.npz", K_columns=np.diag([50.0, 0]), K_bracing=[[9, -9], [-9, 9]])
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")
    check_study(study := load_study(tmp_path / "study.toml"))
    structure = study_structure(study)
    assert structure.frequencies(structure.start).min() > 0


def write_lab_frame(folder):
    """The walk-through's files. Returns the roof's true acceleration."""
    rng, time = np.random.default_rng(0), np.arange(4000) / 200
    ground = 3 * rng.standard_normal(4000) * (time > 2)
    stiffness = np.array([[2e3, -1e3], [-1e3, 1e3]])
    forces = -np.hstack([stiffness, 0.5 * np.eye(2) + 5e-4 * stiffness])
    system = (
        np.vstack([np.eye(2, 4, 2), forces]),
        [[0], [0], [-1], [-1]],
        np.eye(4),
        np.zeros((4, 1)),
    )
    fine = np.arange(11_998) / 600
    states = lsim(system, np.interp(fine, time, ground), fine)[1]
    floor, roof = forces @ states[::3].T
    logged = np.c_[ground, floor, roof / 2] / 9.80665 + rng.normal(0.01, 0.002, (4000, 3))
    logger = pd.DataFrame(logged, pd.Index(np.arange(4000) * 5, name="Time (ms)"))
    names = ["Table (g)", "Floor (g)", "Roof (V)"]
    logger.to_csv(folder / "logger.csv", sep=";", decimal=",", header=names, float_format="%.5f")
    camera = np.c_[fine[::20], 1000 * states[::20, 1] + rng.normal(40, 0.1, 600)]
    np.savetxt(folder / "camera.txt", camera, "%.3f", "\t", header="roof\nt\tx", comments="")
    (folder / "study.toml").write_text(blocks("your-own-files", "toml")[0], encoding="utf-8")
    return roof


def test_the_walk_through_prints_what_it_shows(tmp_path, monkeypatch):
    (folder := tmp_path / "lab").mkdir()
    write_lab_frame(folder)
    monkeypatch.chdir(folder)
    filled, sessions = Path("study.toml").read_text(), blocks("your-own-files", "console")
    Path("study.toml").unlink()

    def replay(session):
        command, shown = session.removeprefix("$ polyrate ").split("\n", 1)
        printed = CliRunner().invoke(app, command.split()).stdout
        assert sorted(printed.split()) == sorted(shown.split())  # however the terminal wraps it

    def alike(draft, final):
        if isinstance(draft, dict):
            return draft.keys() == final.keys() and all(alike(draft[k], final[k]) for k in draft)
        return draft in (final, "FILL IN", ["FILL IN"])

    init, check = sessions
    replay(init)
    draft = Path("study.toml").read_text()
    assert blocks("your-own-files", "text")[0] in draft
    assert alike(tomllib.loads(draft), tomllib.loads(filled))
    Path("study.toml").write_text(filled)
    replay(check)


def test_the_python_example_stores_the_record(tmp_path, monkeypatch):
    roof = write_lab_frame(tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(blocks("data-files", "python")[0], {})
    error = read_record(tmp_path / "ingested.parquet").channels["Roof"].values - roof
    assert np.sqrt(np.mean(error**2)) == pytest.approx(0.002 * 2 * 9.80665, rel=0.05)
