import errno
import json
import os
import shutil
import threading
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from polyrate.schemas.errors import InputError
from polyrate.schemas.manifest import MANIFEST
from polyrate.tracking.files import MAX_PATH
from polyrate.tracking.folders import (
    OutputError,
    check_out,
    claim,
    folder_names,
    is_whole,
    publish,
)
from polyrate.tracking.home import home

FIRST = {"summary.json": "1", "states.parquet": "1", "plots/a.png": "1", "old/b.png": "1"}
SECOND = {"summary.json": "2", "states.parquet": "2", "plots/c.png": "2"}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def read(folder):
    files = (
        p for p in folder.rglob("*") if p.is_file() and "/." not in f"/{p.relative_to(folder)}"
    )
    return {p.relative_to(folder).as_posix(): p.read_text() for p in files}


def results(out, files):
    check_out(out, [])
    with claim(out) as stage:
        write(stage, files)
        publish(stage, out)


def test_results_replace_earlier_ones_and_nothing_else(tmp_path):
    theirs = {"study.toml": "mine", "plots/sketch.png": "mine"}
    write(tmp_path, theirs)
    results(tmp_path, FIRST)
    results(tmp_path, SECOND)
    assert read(tmp_path) == theirs | SECOND
    assert is_whole(tmp_path)
    assert not (tmp_path / "old").exists()


@pytest.mark.parametrize("name", ["states.parquet", "plots", "summary.json/inner", "plots/c.png"])
def test_a_file_of_the_users_in_the_way_is_refused(tmp_path, name):
    write(tmp_path, {name: "mine"})
    with pytest.raises(InputError, match="did not write it"):
        results(tmp_path, SECOND)
    assert read(tmp_path) == {name: "mine"}


def test_a_manifest_cannot_name_files_outside_its_folder(tmp_path):
    write(tmp_path, {"precious": "mine"})
    manifest = {"files": ["../precious", str(tmp_path / "precious")], "whole": True}
    write(tmp_path / "out", {MANIFEST: json.dumps(manifest)})
    results(tmp_path / "out", FIRST)
    assert (tmp_path / "precious").exists()


def refuse_renames(patch, refused):
    """As Windows does with a file that is open."""
    replace = Path.replace

    def unless_refused(source, target):
        if refused(source, target):
            raise PermissionError(errno.EACCES, "in use", str(source), None, str(target))
        return replace(source, target)

    patch.setattr(Path, "replace", unless_refused)
    patch.setattr("polyrate.tracking.files.RETRY_SECONDS", (0, 0))


@pytest.mark.parametrize("held", [None, "states.parquet"])
def test_a_kill_at_any_moment_of_a_swap_or_its_undoing_never_passes_for_whole(
    tmp_path, monkeypatch, held
):
    out, moments = tmp_path / "out", []

    def refused(source, _):
        moments.append(shutil.copytree(out, tmp_path / str(len(moments))))
        return held and source == out / held

    results(out, FIRST)
    with monkeypatch.context() as patch, suppress(OutputError):
        refuse_renames(patch, refused)
        results(out, SECOND)
    assert len(moments) >= 10
    for killed in moments:
        if is_whole(killed) or (killed / "summary.json").exists():
            assert read(killed) in (FIRST, SECOND)
        results(killed, SECOND)
        assert read(killed) == SECOND


@pytest.mark.parametrize("renames", range(10))
def test_an_interrupted_swap_is_undone(tmp_path, monkeypatch, renames):
    results(tmp_path, FIRST)
    calls = count()

    def interrupt(*_):
        if next(calls) == renames:
            raise KeyboardInterrupt

    refuse_renames(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        results(tmp_path, SECOND)
    assert (read(tmp_path), is_whole(tmp_path)) == (FIRST, True)


@pytest.mark.parametrize("held", [*FIRST, "plots/c.png"])
def test_a_file_that_is_held_open_is_named_and_leaves_earlier_results(tmp_path, monkeypatch, held):
    results(tmp_path, FIRST)
    manifest = (tmp_path / MANIFEST).read_bytes()
    refuse_renames(monkeypatch, lambda *paths: tmp_path / held in paths)
    with pytest.raises(OutputError, match=r"untouched\. Close any program") as told:
        results(tmp_path, SECOND)
    assert f"Cannot write {tmp_path / held}:" in str(told.value)
    assert (read(tmp_path), (tmp_path / MANIFEST).read_bytes()) == (FIRST, manifest)


def test_a_file_that_is_open_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    results(tmp_path, FIRST)
    calls = count()
    refuse_renames(monkeypatch, lambda *_: next(calls) % 3 < 2)
    results(tmp_path, SECOND)
    assert (read(tmp_path), is_whole(tmp_path)) == (SECOND, True)


def test_results_that_cannot_be_put_back_are_not_called_untouched(tmp_path, monkeypatch):
    results(tmp_path, FIRST)
    calls = count()
    refuse_renames(monkeypatch, lambda *_: next(calls) > 3)
    with pytest.raises(OutputError, match="no longer whole"):
        results(tmp_path, SECOND)
    assert not is_whole(tmp_path)
    assert "summary.json" not in read(tmp_path)


def test_a_denied_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def denied(path, *_, **__):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        patch.setenv("POLYRATE_HOME", str(tmp_path))
        with pytest.raises(InputError, match=r"Access is denied\. Choose another folder"):
            check_out(tmp_path, [])
        with pytest.raises(InputError, match=r"Access is denied\. Set POLYRATE_HOME"):
            home()
    assert len(tries) == 2


def test_a_path_that_windows_could_not_open_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("polyrate.tracking.folders.longest_path", lambda: MAX_PATH)
    long = "x" * (MAX_PATH - len(f"{tmp_path}/out//plots"))
    with pytest.raises(InputError, match=r"characters too long.*LongPathsEnabled"):
        check_out(tmp_path / "out", [f"{long}/summary.json"])
    results(tmp_path / "out", FIRST)
    with pytest.raises(InputError, match="characters too long"), claim(tmp_path / "out") as stage:
        write(stage, SECOND)
        publish(stage, tmp_path / "out" / long)
    assert read(tmp_path / "out") == FIRST


def test_a_full_disk_is_explained_and_leaves_earlier_results(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "details from a library")

    results(tmp_path, FIRST)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OutputError, match="No space left on device"):
        results(tmp_path, SECOND)
    assert read(tmp_path) == FIRST
    assert is_whole(tmp_path)


def test_a_second_command_waits_for_the_first(tmp_path):
    second = threading.Thread(target=results, args=(tmp_path, SECOND))
    with claim(tmp_path) as stage:
        write(stage, FIRST)
        second.start()
        second.join(0.3)
        publish(stage, tmp_path)
        assert read(tmp_path) == FIRST
    second.join()
    assert read(tmp_path) == SECOND


def test_any_name_gets_a_folder_of_its_own(tmp_path):
    names = ["all", "All", "..", "../up", "/etc", "a/b", "a_b", "", "con", "é" * 300, "report.html"]
    folders = folder_names([*names, "Süd 1"], reserved=["report.html"])
    for folder in folders.values():
        (tmp_path / folder.casefold()).mkdir()
    assert len(list(tmp_path.iterdir())) == len(folders)
    assert [name for name, folder in folders.items() if name == folder] == ["all", "a_b", "Süd 1"]
