"""What each release stored still opens whole. write_stored.py made the packs."""

import json
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from servers import polyrate
from small_frame import read_json

from polyrate.analysis.report import write_report
from polyrate.readers.study import load_study
from polyrate.schemas.archive import TREND, ArchiveSummary
from polyrate.schemas.manifest import Manifest
from polyrate.schemas.summary import Summary
from polyrate.tasks.archive.ledger import Notes
from polyrate.tasks.ingest import ingest, read_record
from polyrate.tracking.outbox import Provenance

PACKS = sorted(Path(__file__).parent.glob("stored-*.tar.xz"))
LATER = [pack for pack in PACKS if "8c4d44d" not in pack.name]  # the first holds fewer files


@pytest.fixture(params=PACKS, ids=lambda pack: pack.name)
def stored(request, tmp_path):
    root = tmp_path.resolve()
    with tarfile.open(request.param) as tar:
        for entry in tar:
            file, content = root / entry.name, tar.extractfile(entry).read()
            if file.suffix in (".json", ".sql"):
                content = content.replace(b"/STORED", root.as_posix().encode())
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
    (root / "home").mkdir()
    (root / "artifacts").rename(root / "home/artifacts")
    with closing(sqlite3.connect(root / "home/mlflow.db")) as store:
        store.executescript((root / "mlflow.sql").read_text())
    return root


def holds(now, then):
    """Whether every stored key is there with its value. Later releases may add keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.parametrize(
    ("model", "file"),
    [
        (Summary, "run/summary.json"),
        (Provenance, "run/provenance.json"),
        (Manifest, "run/.polyrate.json"),
        (ArchiveSummary, "trend/summary.json"),
        (Notes, "trend/.polyrate-archive.json"),
    ],
)
def test_json_files_lose_nothing(stored, model, file):
    opened = model.model_validate_json((stored / file).read_bytes())
    assert holds(json.loads(opened.model_dump_json()), read_json(stored / file))


@pytest.mark.parametrize("stored", LATER, ids=lambda pack: pack.name, indirect=True)
def test_an_archives_warm_start_loses_nothing(stored):
    file = stored / "long-archive.json"
    opened = Notes.model_validate_json(file.read_bytes())
    assert opened.start and holds(json.loads(opened.model_dump_json()), read_json(file))


@pytest.mark.parametrize("stored", LATER, ids=lambda pack: pack.name, indirect=True)
def test_a_run_that_waited_in_the_outbox_is_uploaded(stored):
    from mlflow import MlflowClient

    (stored / "outbox").rename(stored / "home/outbox")
    done = polyrate("upload", "--all", env={"POLYRATE_HOME": str(stored / "home")}, cwd=stored)
    assert done.returncode == 0, done.stdout + done.stderr
    summary = read_json(stored / "waiting/summary.json")
    run = MlflowClient(f"sqlite:///{stored / 'home/mlflow.db'}").get_run(summary["run_id"])
    assert run.data.metrics["estimate/k_1"] == summary["parameters"]["k_1"]["value"]


def test_the_study_and_its_ingested_record_mean_what_they_did(stored):
    study = load_study(stored / "study.toml")
    assert holds(study.model_dump(mode="json"), read_json(stored / "run/provenance.json")["study"])
    then = read_record(stored / "run/ingested.parquet")
    now = ingest(study, stored / "records/day-1.csv")
    assert (now.digest, list(now.channels)) == (then.digest, list(then.channels))
    for name, channel in then.channels.items():
        np.testing.assert_array_equal(now.channels[name].time, channel.time)
        np.testing.assert_array_equal(now.channels[name].values, channel.values)


def test_the_result_tables_open_and_give_a_report(stored):
    summary = Summary.model_validate_json((stored / "run/summary.json").read_bytes())
    write_report(load_study(stored / "study.toml"), summary, stored / "run")
    assert "Motion of the whole structure" in (stored / "run/report.html").read_text("utf-8")
    assert TREND.validate(pd.read_parquet(stored / "trend/trend.parquet"))["record"].nunique() == 7


def test_commands_carry_on_over_the_stored_results_and_runs(stored, pages):
    from mlflow import MlflowClient

    old = read_json(stored / "run/summary.json")
    columns = {f: set(pd.read_parquet(f)) for f in (stored / "run").glob("*.parquet")}
    announced = read_json(stored / "trend/.polyrate-archive.json")["announced"]
    env = {"POLYRATE_HOME": str(stored / "home"), "PREFECT_API_URL": pages["prefect"]}
    for command in (
        "run study.toml --record records/day-1.csv --out run",
        "reprocess study.toml records --out trend",
    ):
        done = polyrate(*command.split(), env=env, cwd=stored)
        assert done.returncode == 0, done.stdout + done.stderr

    new, trend = (read_json(stored / folder / "summary.json") for folder in ("run", "trend"))
    assert set(old) <= set(new)
    assert new["parameters"]["k_1"]["value"] == pytest.approx(4000, rel=0.005)
    assert all(names <= set(pd.read_parquet(file)) for file, names in columns.items())
    assert len(trend["processed"] + trend["skipped"]) == 7
    assert [(c["record"], c["parameter"]) for c in trend["changes"]] == [("day-5", "k_1")]
    assert read_json(stored / "trend/.polyrate-archive.json")["announced"] == announced != []

    client = MlflowClient(f"sqlite:///{stored / 'home/mlflow.db'}")
    then, now = (client.get_run(summary["run_id"]) for summary in (old, new))
    assert then.info.experiment_id == now.info.experiment_id
    assert then.data.metrics["estimate/k_1"] == old["parameters"]["k_1"]["value"]
    assert set(then.data.metrics) <= set(now.data.metrics)
    assert read_json(Path(client.download_artifacts(old["run_id"], "summary.json"))) == old
