import shutil
import sqlite3
import sys
import tarfile
from contextlib import closing
from pathlib import Path
from subprocess import Popen

import pytest
from alembic import command
from alembic.config import Config
from mlflow.store import db_migrations
from servers import until
from small_frame import read_json

from polyrate.schemas.errors import PolyrateError
from polyrate.tracking import embedded, outbox
from polyrate.tracking.embedded import embedded_uri
from polyrate.tracking.outbox import Entry, Provenance
from polyrate.tracking.store import Store

PACKS = sorted(Path(__file__).parents[1].glob("release/stored-*.tar.xz"))
OLDER = "dc11669786a5"  # it lacks both tables and columns of today's schema


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A home of the test's own, with a store."""
    made = embedded_uri().removeprefix("sqlite:///")
    folder = tmp_path / "old home"
    folder.mkdir()
    with closing(sqlite3.connect(made)) as source, connect(folder) as copy:
        source.backup(copy)
    monkeypatch.setenv("POLYRATE_HOME", str(folder))
    return folder


def connect(home, name="mlflow.db"):
    return closing(sqlite3.connect(home / name, isolation_level=None))


def dump(home, name="mlflow.db"):
    with connect(home, name) as store:
        return list(store.iterdump())


def log(store, results, key, page):
    results.mkdir()
    (results / "report.html").write_text(page)
    run = Provenance(experiment="kept", name="run", key=key)
    entry = Entry(run=run, origin=results, metrics={"k": [(0, 1.0)]})
    return store.upload(outbox.put(entry, ["report.html"]))


def page(store, run_id):
    return Path(store.client.download_artifacts(run_id, ""), "report.html")


def downgrade(home):
    config = Config()
    config.set_main_option("script_location", *db_migrations.__path__)
    config.set_main_option("sqlalchemy.url", f"sqlite:///{home / 'mlflow.db'}")
    command.downgrade(config, OLDER)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("how", ["moved", "copied", "moved without its artifacts"])
def test_a_home_in_a_new_place_keeps_its_artifacts_and_leaves_the_old_place_alone(
    home, tmp_path, monkeypatch, how
):
    store, new = Store(), tmp_path / "new home, 100%"
    still, grown = (log(store, tmp_path / key, key, "old") for key in ("still", "grown"))
    shutil.copytree(home, new)
    if how != "copied":
        shutil.rmtree(home if how == "moved" else new / "artifacts")
    before = contents(home)

    monkeypatch.setenv("POLYRATE_HOME", str(new))
    monkeypatch.setattr("mlflow.tracking._tracking_service.utils._artifact_repos_cache", {})
    store = Store()
    assert log(store, tmp_path / "again", "grown", "new") == grown
    added = log(store, tmp_path / "added", "added", "new")
    pages = [page(store, run_id) for run_id in (still, grown, added)]
    assert [file.read_text() for file in pages] == ["old", "new", "new"]
    assert all(file.is_relative_to(new) for file in pages)
    assert (contents(home), home.exists()) == (before, how != "moved")


@pytest.mark.parametrize("pack", PACKS, ids=lambda pack: pack.name)
def test_a_released_store_opens_in_another_place(pack, tmp_path, monkeypatch):
    with tarfile.open(pack) as tar:
        tar.extractall(tmp_path, filter="data")
    with connect(tmp_path) as store:
        store.executescript((tmp_path / "mlflow.sql").read_text())
    monkeypatch.setenv("POLYRATE_HOME", str(tmp_path))
    summary = read_json(tmp_path / "run/summary.json")
    folder = Path(Store().client.download_artifacts(summary["run_id"], ""))
    assert folder.is_relative_to(tmp_path / "artifacts")
    assert read_json(folder / "summary.json") == summary


def test_an_older_store_is_backed_up_and_migrated_even_after_a_failure(home, tmp_path, monkeypatch):
    def half_done(arguments, **_):
        with connect(home, arguments[1].removeprefix("sqlite:///")) as draft:
            draft.execute("DELETE FROM metrics")
        raise KeyboardInterrupt

    first = log(Store(), tmp_path / "first", "first", "old")
    downgrade(home)
    before = dump(home)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mlflow.db.commands", half_done)
        embedded_uri()
    assert dump(home) == before

    with connect(home) as open_elsewhere:
        store = Store()
        revision = open_elsewhere.execute("SELECT * FROM alembic_version").fetchone()
    assert revision == (embedded._revisions()[0],)
    assert dump(home, f"mlflow-{OLDER}.backup") == before
    assert store.client.get_run(first).data.metrics == {"k": 1.0}
    assert page(store, log(store, tmp_path / "second", "second", "new")).read_text() == "new"
    assert not list(home.glob("mlflow.draft*"))


@pytest.mark.slow
def test_commands_that_meet_or_are_killed_in_a_migration(home, tmp_path):
    first = log(Store(), tmp_path / "first", "first", "old")
    downgrade(home)
    before = dump(home)
    opening = [sys.executable, "-P", "-c", "import polyrate.tracking.store as s; s.Store()"]
    with Popen(opening) as killed:
        until((home / f"mlflow-{OLDER}.backup").exists)
        killed.kill()
    with Popen(opening) as one, Popen(opening) as other:
        assert (one.wait(), other.wait()) == (0, 0)
    assert dump(home, f"mlflow-{OLDER}.backup") == before
    assert page(Store(), first).read_text() == "old"


def test_a_newer_store_is_left_as_it_is(home):
    with connect(home) as store:
        store.execute("UPDATE alembic_version SET version_num = 'future'")
    before = (home / "mlflow.db").read_bytes()
    with pytest.raises(PolyrateError, match=r"newer MLflow.*pip install --upgrade mlflow"):
        Store()
    assert (home / "mlflow.db").read_bytes() == before
    assert not list(home.glob("*.backup"))


def test_finding_a_run_takes_no_more_work_among_thousands(home, tmp_path):
    def work():
        steps = []
        store.tables.db.set_progress_handler(lambda: steps.append(1), 1)
        assert store.tables.find_run(run.experiment_id, "wanted") == run.run_id
        return len(steps)

    store = Store()
    run = store.client.get_run(log(store, tmp_path / "results", "wanted", "")).info
    among_few = work()
    others = [(f"{number:032}",) for number in range(5000)]
    with connect(home) as rows:
        rows.execute("BEGIN")
        rows.executemany("INSERT INTO tags VALUES ('polyrate.key', ?1, ?1)", others)
        rows.execute("COMMIT")
    assert work() <= among_few + 10


def test_plain_sql_logs_what_mlflow_would(home):
    def logged(store, name):
        run = Provenance(experiment="twins", name="run", key=name, started=1, data="ab" * 32)
        for ended, k in (2, [(5, 1.0), (0, 2.0)]), (3, [(5, 0.5)]), (3, [(5, 0.5), (1, 9.0)]):
            run.ended = ended
            entry = Entry(run=run, params={"a": "1"}, metrics={"k": k, "count": [(0, -ended)]})
            run_id = store.upload(outbox.put(entry))
        found = store.client.get_run(run_id)
        points = [store.client.get_metric_history(run_id, key) for key in ("k", "count")]
        points = [[(p.step, p.timestamp, p.value) for p in curve] for curve in points]
        return points, found.data.metrics, found.data.params, found.inputs.to_dictionary()

    store = Store()
    assert store.tables.are_known
    by_sql = logged(store, "by-sql")
    with connect(home) as later_mlflow:
        later_mlflow.execute("ALTER TABLE metrics ADD COLUMN unit")
    store = Store()
    assert not store.tables.are_known
    assert logged(store, "by-mlflow") == by_sql
    assert by_sql[1] == {"k": 0.5, "count": -3}
