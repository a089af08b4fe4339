"""The library's arguments, checked. A wrong one is an InputError that names it."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from polyrate.analysis.alignment import Aligned, align
from polyrate.analysis.model.build import check_study
from polyrate.readers.frames import is_frames
from polyrate.readers.ingest import ingest, ingest_frames
from polyrate.readers.study import as_document, encoding_warnings, load_study, study_from
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study


def as_path(path: Any, argument: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{argument}: give a path, and not a {type(path).__name__}.")
    return Path(path).expanduser().absolute()


def as_study(study: Any) -> Study:
    """A checked study of our own, which the caller's later changes to theirs do not reach."""
    if isinstance(study, Study):
        checked = study_from(as_document(study), study.path)
    elif isinstance(study, Mapping):
        checked = study_from(study, Path("study"))
    elif isinstance(study, str | os.PathLike):
        checked = load_study(as_path(study, "study"))
    else:
        raise InputError(
            f"study: give a path, a dict like the TOML or a Study, not a {type(study).__name__}."
        )
    check_study(checked)
    return checked


def own_folder(study: Study) -> Path:
    """The record of a study that was given none."""
    if not (study.path.is_absolute() and study.path.is_file()):
        raise InputError("record: this study has no file, and so no folder. Give its record.")
    return study.path.parent


def read_aligned(study: Study, record: Any, argument: str = "record") -> Aligned:
    if isinstance(record, str | os.PathLike):
        ingested = ingest(study, as_path(record, argument))
    elif is_frames(record):
        ingested = ingest_frames(study, record, argument)
    else:
        raise InputError(
            f"{argument}: give a path, a DataFrame or a list of DataFrames, and not a "
            f"{type(record).__name__}."
        )
    garbled = encoding_warnings(study.path) if study.path.suffix != ".json" else []
    return align(study, replace(ingested, warnings=[*garbled, *ingested.warnings]))


def record_name(record: Any, otherwise: str) -> str:
    return (
        Path(record).absolute().name or otherwise
        if isinstance(record, str | os.PathLike)
        else otherwise
    )


def as_records(study: Study, records: Any) -> dict[str, Callable[[], Aligned]]:
    """By name, a function that reads each record. Each is read once here, to check it."""
    if isinstance(records, str | os.PathLike | pd.DataFrame) or not isinstance(records, Iterable):
        raise InputError(
            f"records: give a list of records, and not a {type(records).__name__}. One record "
            "goes in `record`."
        )
    if isinstance(records, Mapping):
        given = [(str(key), f"records[{key!r}]", record) for key, record in records.items()]
    else:
        given = [
            (record_name(x, f"records[{k}]"), f"records[{k}]", x) for k, x in enumerate(records)
        ]
    if not given:
        raise InputError("records: the list is empty. Give at least one record.")
    if len(given) > 1:  # the true motion is that of one record
        study = study.model_copy(
            update={"reference": study.reference.model_copy(update={"states": None})}
        )
    names, seen = [name for name, *_ in given], dict[str, str]()
    readers: dict[str, Callable[[], Aligned]] = {}
    for name, argument, record in given:
        name = str(record) if names.count(name) > 1 else name
        read = partial(read_aligned, study, record, argument)
        if (digest := read().record.digest) in seen:
            raise InputError(
                f"records: {seen[digest]} and {name} hold the same data, which would count twice. "
                "Give each record once."
            )
        readers[name], seen[digest] = read, name
    return readers
