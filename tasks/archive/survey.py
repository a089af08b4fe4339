"""An archive's records: which there are, what is in them, and which are still being written."""

import hashlib
import json
import os
import re
import zipfile
from collections import Counter
from pathlib import Path

import psutil

from polyrate import estimators
from polyrate.readers.discovery.folder import Folder
from polyrate.readers.discovery.names import NOT_DATA, is_zip, matches, natural
from polyrate.readers.discovery.unpack import member_parts, without_gz
from polyrate.readers.formats.signatures import SUFFIXES, WORKING_SUFFIXES
from polyrate.readers.ingest.conditions import shared_file
from polyrate.readers.ingest.record import record_files
from polyrate.schemas.errors import InputError
from polyrate.schemas.manifest import MANIFEST
from polyrate.schemas.study import Reference, Study
from polyrate.tasks.archive.listing import Signature, printable, signature_of
from polyrate.tracking.folders import LOCK, file_digest

HIDDEN = re.compile(r"\..*|__MACOSX|@eaDir|#recycle|\$RECYCLE\.BIN|lost\+found")  # systems' own


def list_records(study: Study, archive: Path, out: Path) -> dict[str, Path]:
    """The subfolders and data files in the archive, by name, in natural order of name."""
    try:
        with os.scandir(archive) as entries:
            folders = [e for e in entries if e.is_dir() and not HIDDEN.fullmatch(e.name)]
    except OSError as error:
        raise InputError(
            f"{archive}: {error.strerror}. An archive is a folder of records."
        ) from None
    # Results and the study's own files may lie among the records.
    shared = [shared_file(study, spec, archive) for spec in study.conditions.values()]
    others = [out / "records", *(study.path.parent / name for name in study.named_files())]
    others = [other.resolve() for other in [*others, *filter(None, shared)]]
    taken, root = {str(p) for other in others for p in [other, *other.parents]}, archive.resolve()

    def is_record(folder: os.DirEntry) -> bool:
        real = os.path.realpath(folder) if folder.is_symlink() else os.path.join(root, folder.name)
        ours = real in taken or any(os.access(f"{real}/{n}", os.F_OK) for n in (MANIFEST, LOCK))
        return not ours or bool(set(data_files(study, Path(folder))) - set(shared))

    short = {folder.name: folder.name for folder in folders if is_record(folder)}
    files = {*Folder(study, archive).files(None), *data_files(study, archive)} - set(shared)
    direct = [file for file in files if file.parent == archive]
    short |= {file.name: _stem(file) for file in _records(study, archive, direct, set(short))}
    twice = {name for name, times in Counter(short.values()).items() if times > 1}
    named = {printable(whole if name in twice else name): whole for whole, name in short.items()}
    return {name: archive / named[name] for name in sorted(named, key=natural)}


def _stem(file: Path) -> str:
    return os.path.splitext(without_gz(file.name))[0] or file.name


def _records(study: Study, archive: Path, files: list[Path], folders: set[str]) -> list[Path]:
    """Without downloads, backups and models that lie among records of another kind."""
    globs = {spec.file for spec in study.channels.values() if spec.file}
    sure, doubtful = list[Path](), list[Path]()
    for file in files:
        plain = not is_zip(file) and without_gz(file.name) == file.name
        working = file.suffix.lower() in WORKING_SUFFIXES
        is_sure = working or (plain and any(matches(file.name, glob) for glob in globs))
        (sure if is_sure else doubtful).append(file)
    unpacked = folders | {_stem(file) for file in sure}
    doubtful = [file for file in doubtful if _stem(file) not in unpacked]
    if len(doubtful) <= len(unpacked):
        doubtful = [file for file in doubtful if _is_packed_record(file, archive)]
    return sure + doubtful


def _is_packed_record(file: Path, archive: Path) -> bool:
    """Whether it holds data that the archive does not, by the names and sizes of its members."""
    if not is_zip(file):
        return without_gz(file.name) != file.name and Path(file.stem).suffix.lower() in SUFFIXES
    try:
        with zipfile.ZipFile(file) as packed:
            sizes = {archive.joinpath(*member_parts(e)): e.file_size for e in packed.infolist()}
        return any(
            path.suffix.lower() in SUFFIXES
            and not NOT_DATA.fullmatch(path.name)
            and not (path.is_file() and path.stat().st_size == size)
            for path, size in sizes.items()
        )
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return True  # it may still be arriving; if not, ingesting it will say what is wrong


def data_files(study: Study, record: Path) -> list[Path]:
    """Empty where the record cannot be listed: ingesting it will say why."""
    try:
        return record_files(study, record)
    except (InputError, OSError):
        return []


def signature(study: Study, record: Path) -> Signature:
    """It changes whenever the content of the record's data files does."""
    return signature_of(
        (f.relative_to(record).as_posix(), str(f)) for f in data_files(study, record)
    )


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
