"""`fit` and its `Result`, as a notebook uses them."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tomli_w
from logged import logged
from rig import MASS, STIFFNESS, run_study, worst_z
from scipy import linalg

from polyrate.analysis import fit
from polyrate.readers.study import load_study
from polyrate.schemas.errors import EstimationError, InputError
from polyrate.tracking.folders import is_whole

STUDY, TABLES, TRUTH = logged(seconds=10)


@pytest.fixture(scope="module")
def result():
    return fit(STUDY, TABLES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    (folder / "study.toml").write_text(tomli_w.dumps(STUDY))
    for name, table in zip(("fast", "slow"), TABLES, strict=True):
        table.to_parquet(folder / f"{name}.parquet", index=False)
    return folder


def test_tables_in_memory_give_the_numbers_of_files(result, folder, tmp_path):
    summary = run_study(load_study(folder / "study.toml"), tmp_path)
    assert result.summary.parameters == summary.parameters
    pd.testing.assert_frame_equal(result.states(), pd.read_parquet(tmp_path / "states.parquet"))
    for study in (folder / "study.toml", load_study(folder / "study.toml")):
        assert fit(study).summary.parameters == summary.parameters


def test_the_tables_hold_the_truth(result):
    assert result.verdict == "good" and worst_z(result.summary) < 3
    assert result.parameters.loc["k_1", "unit"] == "N/m"
    drift = np.eye(3) - np.eye(3, k=-1)
    squares = linalg.eigvalsh(drift.T @ np.diag(STIFFNESS) @ drift, np.diag(MASS))
    assert result.modes["frequency"].tolist() == pytest.approx(squares**0.5 / 2 / np.pi, rel=2e-3)
    u = TRUTH[0][: len(TABLES[0])]
    peak = abs(u[:, 1] - u[:, 0]).max()
    assert result.outputs.loc["drift_2", "peak"] == pytest.approx(peak, rel=0.01)


def dated(table):
    start = pd.Timestamp("2026-05-01 12:00", tz="Europe/Rome")
    return table.set_index(start + pd.to_timedelta(table["time"], "s")).drop(columns="time")


LAYOUTS = {
    "one table": lambda: TABLES[0].merge(TABLES[1], "left"),
    "an index": lambda: [table.set_index("time") for table in TABLES],
    "dates": lambda: [dated(table) for table in TABLES],
    "by name": lambda: {"a.csv": TABLES[0], "b.csv": TABLES[1]},
    "units": lambda: [
        TABLES[0],
        pd.DataFrame({"t [ms]": 1e3 * TABLES[1]["time"], "camera [mm]": 1e3 * TABLES[1]["camera"]}),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_of_the_tables_changes_nothing(result, layout):
    found = fit(STUDY, LAYOUTS[layout]()).parameters
    assert ((found["value"] - result.parameters["value"]).abs() < 0.01 * found["sd"]).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"study": 3, "record": TABLES}, "^study: give a path"),
        ({"study": STUDY | {"sensor": {}}, "record": TABLES}, "^study.*sensor"),
        ({"study": "absent.toml"}, "absent.toml"),
        ({"study": STUDY}, "^record: this study has no file"),
        ({"study": STUDY, "record": np.zeros((9, 3))}, "^record: give a path"),
        ({"study": STUDY, "record": []}, "^record"),
        ({"study": STUDY, "record": [TABLES[0], 3]}, r"^record"),
        ({"study": STUDY, "record": TABLES[0]}, "camera"),
        ({"study": STUDY, "record": [TABLES[0].drop(columns="time"), TABLES[1]]}, r"record\[0\]"),
        ({"study": STUDY, "record": TABLES, "records": [TABLES]}, "^record, records:"),
        ({"study": STUDY, "records": "folder"}, "^records: give a list"),
        ({"study": STUDY, "records": []}, "^records: the list is empty"),
        ({"study": STUDY, "records": [TABLES, 3]}, r"^records\[1\]: give a path"),
        ({"study": STUDY, "records": [TABLES, TABLES]}, "hold the same data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_argument_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        fit(**arguments)


def test_the_callers_tables_and_study_are_neither_changed_nor_kept():
    study, tables, _ = logged(seconds=10)
    tables = [table.copy() for table in tables]
    result = fit(study, tables)
    assert study == STUDY and tables[0].equals(TABLES[0])
    before = result.states()
    tables[0].iloc[:, 1:], study["structure"]["mass"][0] = 0.0, 1.0
    pd.testing.assert_frame_equal(result.states(), before)


def test_it_writes_the_files_of_a_run_and_spares_other_files(result, tmp_path):
    result.write(tmp_path / "out")
    result.write(tmp_path / "out")
    assert is_whole(tmp_path / "out")
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert {"summary.json", "report.html", "sensors.parquet", "provenance.json"} <= names
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out/states.parquet"), result.states())
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/summary.json").write_text("mine")
    with pytest.raises(InputError):
        result.write(tmp_path / "mine")
    assert (tmp_path / "mine/summary.json").read_text() == "mine"


def test_it_shows_itself(result):
    assert "good" in repr(result) and "k_3" in repr(result)
    assert "k_3" in result._repr_html_() and "<table" in result._repr_html_()
    for name in ("motion", "parameters", "sensors", "spectra"):
        figure = result.plot(name)
        figure.savefig(io.BytesIO())
        assert any(axes.lines for axes in figure.axes)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match=r"name.*motion"):
        result.plot("motions")


def test_a_failed_result_has_no_calibration():
    result = fit(STUDY, [TABLES[0], TABLES[1].assign(camera=1e3 * TABLES[1]["camera"])])
    assert result.verdict == "failed" and "too large" in result._repr_html_()
    with pytest.raises(EstimationError, match=r"no calibration.*camera"):
        _ = result.calibration


def test_it_loads_neither_prefect_nor_mlflow(folder, tmp_path):
    code = "import sys, polyrate.analysis as a; a.fit(sys.argv[1]).write(sys.argv[2]);"
    command = [sys.executable, "-P", "-c", code + "print(*sys.modules)"]
    loaded = subprocess.check_output([*command, folder / "study.toml", tmp_path / "out"], text=True)
    assert not {"prefect", "mlflow", "distributed"} & set(loaded.split())
