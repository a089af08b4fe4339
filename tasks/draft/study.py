"""Drafts a study for a record, and writes it where there is none."""

import re
from dataclasses import dataclass
from pathlib import Path

from polyrate.readers.study_marks import MARK, WANTED
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import FileSpec
from polyrate.tasks.draft.channels import Entry, entries
from polyrate.tasks.draft.files import Files, look_through
from polyrate.tasks.draft.samples import Quiet, examine
from polyrate.tasks.draft.text import study_text

MOST_FAULTS = 20
FILE_KEYS = FileSpec.model_fields.keys() & WANTED.keys()


@dataclass(frozen=True)
class Draft:
    study: Path
    record: Path | None  # what `--record` must name, if the study does not lie with its data
    entries: list[Entry]
    quiet: Quiet
    notes: list[str]


def write_draft(record: Path, out: Path | None = None) -> Draft:
    """`record` is a folder or one file, and `out` a study file or its folder."""
    if not record.exists():
        raise InputError(f"{record}: there is no such folder or file.")
    if record.is_file() and record.suffix.lower() == ".toml":
        raise InputError(f"{record} is a study. Name the folder of data files, or one of them.")
    home = record if record.is_dir() else record.parent
    study = out if out and out.suffix.lower() == ".toml" else (out or home) / "study.toml"
    if study.exists() or study.is_symlink():
        raise InputError(
            f"{study} is there already, and is never overwritten. Name another file with --out."
        )

    files = look_through(record.absolute())
    found = entries(files)
    tables = _file_tables(files, found)
    notes = [f"Not read: {fault}" for fault in list(files.faults.values())[:MOST_FAULTS]]
    if len(files.faults) > MOST_FAULTS:
        notes.append(f"{len(files.faults) - MOST_FAULTS:,} more files were not read.")
    if not (found or tables):
        raise InputError("\n".join([f"{record}: found no data that can be read.", *notes]))
    try:
        quiet = examine(files, found, bool(tables))
    except InputError as error:
        quiet = Quiet("No quiet stretch was looked for.")
        notes.append(f"The channels cannot yet be read together: {files.local(error)}")
        tables |= _starts(files.local(error), found)
    notes += files.notes
    name = (record.resolve().name if record.is_dir() else record.stem) or "study"
    name = re.sub(r"[\x00-\x1f\ud800-\udfff]", "_", name)
    _write_new(study, study_text(name, found, tables, quiet, notes))
    beside = study.parent.resolve() == home.resolve()
    return Draft(study, None if beside else record, found, quiet, notes)


def _file_tables(files: Files, found: list[Entry]) -> dict[str, dict[str, object]]:
    """By file, the keys that must say what it does not."""
    tables: dict[str, dict[str, object]] = {}
    for entry in (entry for entry in found if not entry.left_out):
        listing, warnings = entry.listing, files.read[entry.source].warnings
        if not (listing.rate or listing.time):
            tables[entry.path] = {"rate": MARK}
        elif (listing.rate or 2) < 1.001 and any("time has no unit" in w for w in warnings):
            tables[entry.path] = {"time_unit": MARK}
    # With no other data, a file that only awaits a key is worth a study of its own.
    for file, fault in files.faults.items() if not found else ():
        keys = [key for key in re.findall(r"`(\w+)`", fault) if key in FILE_KEYS]
        if keys and "[files]" in fault:
            tables[file] = {keys[0]: MARK}
    return tables


def _starts(fault: str, found: list[Entry]) -> dict[str, dict[str, object]]:
    undated = (e.path for e in found if fault.startswith(e.path) and "has no dates" in fault)
    return {path: {"start": MARK} for path in undated}


def _write_new(study: Path, text: str) -> None:
    try:
        study.parent.mkdir(parents=True, exist_ok=True)
        with study.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(
            f"Cannot write {study}: {error.strerror or error}. Choose another place with --out."
        ) from None
