import os
import threading

import psutil
import pytest
from small_frame import write_case, write_record

from polyrate.tasks.archive.ledger import Archive


@pytest.fixture
def archive(tmp_path, monkeypatch):
    monkeypatch.setattr("polyrate.tasks.archive.ledger.SETTLE_SECONDS", 0.2)
    study = write_case(tmp_path, "survey")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/.polyrate.lock").touch()
    return lambda: Archive(study, tmp_path, tmp_path / "out")


def settled(archive):
    archive.hold_back_unfinished()
    return archive.ledger


def test_records_are_folders_and_data_files_in_natural_order(archive, tmp_path):
    for name in ("day 10/a.parquet", "day 2.parquet", "x.parquet", "x/a.parquet", ".git/a.parquet"):
        write_record(tmp_path / name, seconds=1)
    (tmp_path / "README.txt").write_text("notes")
    assert list(archive().records) == ["data", "day 2", "day 10", "x", "x.parquet"]


def test_a_fresh_file_is_taken_but_a_growing_one_waits(archive, tmp_path):
    stop = threading.Event()

    def grow():
        while not stop.wait(0.02):
            with (tmp_path / "growing.csv").open("a") as file:
                file.write("1,2\n")

    (tmp_path / "growing.csv").touch()
    (tmp_path / "just made").mkdir()
    threading.Thread(target=grow).start()
    try:
        ledger = settled(archive())
    finally:
        stop.set()
    assert (list(ledger.jobs), ledger.waiting) == (["data"], {"growing", "just made"})


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux tells how a file is open")
def test_a_file_that_is_open_for_writing_waits(archive, tmp_path):
    with (tmp_path / "slow.csv").open("w"), (tmp_path / "data.parquet").open():
        assert settled(archive()).waiting == {"slow"}


@pytest.mark.parametrize("change_time", [True, False], ids=["POSIX", "as on Windows"])
def test_the_fingerprint_follows_content_study_and_estimator_alone(
    archive, tmp_path, monkeypatch, change_time
):
    monkeypatch.setattr("polyrate.tasks.archive.listing.HAS_CHANGE_TIME", change_time)

    def fingerprint():
        return archive().ledger.jobs["data"].fingerprint

    study, data, first = tmp_path / "study.toml", tmp_path / "data.parquet", fingerprint()
    data.touch()
    study.write_text(f"# a comment\n{study.read_text()}[configurations.all]\n")
    assert fingerprint() == first

    before = data.stat()
    data.write_bytes(data.read_bytes()[::-1])
    os.utime(data, ns=(before.st_atime_ns, before.st_mtime_ns))
    seen = {first, fingerprint()}
    study.write_text(study.read_text().replace("9000", "9001"))
    seen.add(fingerprint())
    monkeypatch.setattr("polyrate.estimators.VERSION", "next")
    assert len({*seen, fingerprint()}) == 4


def test_a_file_of_conditions_for_all_records_is_none_of_them(archive, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(study.read_text() + '[conditions.air]\ntype = "other"\nfile = "weather.csv"\n')
    (tmp_path / "weather.csv").write_text("date,air\n2025-01-01,3\n")
    first = archive().ledger.jobs
    (tmp_path / "weather.csv").write_text("date,air\n2025-01-01,3\n2025-01-02,4\n")
    assert list(first) == ["data"]
    assert archive().ledger.jobs == first
