"""An archive's records: which there are, what is in them, and which are still being written."""

import hashlib
import json
import os
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from polyrate import estimators
from polyrate.readers.discovery.folder import Folder, natural
from polyrate.schemas.errors import InputError
from polyrate.schemas.manifest import MANIFEST
from polyrate.schemas.study import Reference, Study
from polyrate.tasks.ingest.record import record_files
from polyrate.tasks.output.folders import LOCK, file_digest

HIDDEN = re.compile(r"\..*|__MACOSX|@eaDir|#recycle|\$RECYCLE\.BIN|lost\+found")  # systems' own
Signature = list[tuple[str, int, int, int]]  # each file's name, size and times


def list_records(study: Study, archive: Path, out: Path) -> dict[str, Path]:
    """The subfolders and data files in the archive, by name, in natural order of name."""
    try:
        folders = [p for p in archive.iterdir() if p.is_dir() and not HIDDEN.fullmatch(p.name)]
    except OSError as error:
        raise InputError(
            f"{archive}: {error.strerror}. An archive is a folder of records."
        ) from None
    files = {*Folder(study, archive).files(None), *data_files(study, archive)}
    paths = [p for p in folders if _is_record(study, p, out)]
    paths += [p for p in files if p.parent == archive]
    short = {path: path.name if path.is_dir() else path.stem for path in paths}
    shared = {name for name, times in Counter(short.values()).items() if times > 1}
    named = {_printable(p.name if name in shared else name): p for p, name in short.items()}
    return {name: named[name] for name in sorted(named, key=lambda name: natural(Path(name)))}


def _printable(name: str) -> str:
    return os.fsencode(name).decode(errors="backslashreplace")


def _is_record(study: Study, folder: Path, out: Path) -> bool:
    """Results and the study's own files may lie among the records."""
    if data_files(study, folder):
        return True
    others = [out / "records", *(study.path.parent / name for name in study.named_files())]
    return not (
        any(other.resolve().is_relative_to(folder.resolve()) for other in others)
        or any(os.path.exists(folder / name) for name in (MANIFEST, LOCK))
    )


def data_files(study: Study, record: Path) -> list[Path]:
    """Empty where the record cannot be listed: ingesting it will say why."""
    try:
        return record_files(study, record)
    except (InputError, OSError):
        return []


def signature(study: Study, record: Path) -> Signature:
    """Cheap to take, and it changes whenever the record's content does."""
    found = []
    for file in data_files(study, record):
        with suppress(OSError):
            stat, name = file.stat(), _printable(file.relative_to(record).as_posix())
            found.append((name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    return found


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def content_digest(study: Study, record: Path) -> str:
    files = data_files(study, record)
    return digest([(file.relative_to(record).as_posix(), file_digest(file)) for file in files])


def study_digest(study: Study) -> str:
    """Of all but the data that decides a result. Comments and layout in the file do not."""
    used = study.model_copy(update={"reference": Reference()})
    named = [file_digest(study.path.parent / name) for name in used.named_files()]
    return digest(
        used.model_dump(exclude_unset=True, exclude={"reference", "configurations"}),
        named,
        estimators.VERSION,
    )


def open_for_writing() -> set[Path]:
    """Files that a program on this machine is writing, where the system tells."""
    processes = psutil.process_iter(["open_files"], ad_value=[]) if psutil.LINUX else []
    return {Path(f.path) for p in processes for f in p.info["open_files"] if f.mode != "r"}
