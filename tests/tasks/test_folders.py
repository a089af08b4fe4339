import errno
import json
import os
import threading
from pathlib import Path

import pytest

from polyrate.schemas.errors import InputError
from polyrate.schemas.manifest import MANIFEST
from polyrate.tasks.output.folders import (
    OutputError,
    check_out,
    claim,
    folder_names,
    is_whole,
    publish,
)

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


@pytest.mark.parametrize("renames", range(6))
def test_a_swap_that_is_cut_off_never_passes_for_whole(tmp_path, monkeypatch, renames):
    results(tmp_path, FIRST)
    left, replace = iter(range(renames)), Path.replace

    def cut_off(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", cut_off)
        results(tmp_path, SECOND)
    if is_whole(tmp_path) or (tmp_path / "summary.json").exists():
        assert read(tmp_path) in (FIRST, SECOND)
    results(tmp_path, SECOND)
    assert read(tmp_path) == SECOND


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
