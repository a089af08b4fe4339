"""Output folders: results are staged aside, then swapped in among whatever else is there.

A manifest names the files that are ours. No other file is ever replaced or removed.
"""

import errno
import hashlib
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from polyrate.schemas.errors import InputError, PolyrateError
from polyrate.schemas.manifest import MANIFEST, SUMMARY, Manifest, owned
from polyrate.tracking.home import replace_text, results_lock
from polyrate.tracking.text import distinct

log = logging.getLogger("polyrate")
LOCK, WORK = ".polyrate.lock", ".polyrate-work"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_UNSAFE = re.compile(
    r'[\x00-\x1f\ud800-\udfff/\\:*?"<>|]|^\.|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$))', re.I
)


class OutputError(PolyrateError):
    """The results could not be written. Earlier ones are untouched."""


def is_no_room(error: object) -> bool:
    return isinstance(error, OSError) and error.errno in NO_ROOM


def safe_name(name: str) -> str:
    """A user's name as the name of one folder, on any system."""
    return distinct(name, _UNSAFE.sub("_", name).encode()[:200].decode(errors="ignore"))


def folder_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A safe folder for each name, distinct even where the file system ignores case."""
    taken, folders = set(reserved), {}
    for name in names:
        folder = safe_name(name)
        if folder.casefold() in taken:
            folder = distinct(name, folder + "_")
        taken.add(folder.casefold())
        folders[name] = folder
    return folders


def is_whole(folder: Path) -> bool:
    manifest = Manifest.of(folder)
    return manifest.whole and all((folder / name).is_file() for name in manifest.files)


def refuse_others(out: Path, names: Iterable[str]) -> None:
    """Raises InputError if writing `names` under `out` would destroy a file that is not ours."""
    ours = owned(out)
    for name in names:
        path = out / name
        blocked = [p for p in path.parents if os.path.lexists(p) and not p.is_dir()]
        if os.path.lexists(path) and not (path.is_file() and _is_ours(out, name, ours)):
            blocked.append(path)
        if blocked:
            raise InputError(
                f"{blocked[0]} is in the way of the results, and polyrate did not write it. "
                "Move it, or choose another folder with --out."
            )


def _is_ours(out: Path, name: str, ours: set[str]) -> bool:
    first, _, rest = name.partition("/")  # a subfolder may hold a run of its own
    return name in ours or rest in {MANIFEST, *owned(out / first)}


def check_out(out: Path, names: Iterable[str]) -> None:
    """Makes the output folder, or raises InputError if the results could not go there."""
    try:
        refuse_others(out, names)
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror}. Choose another folder with --out."
        ) from None


@contextmanager
def claim(out: Path) -> Iterator[Path]:
    """Keeps other commands out of the folder `out`, and gives a place in it to stage results."""
    lock = FileLock(out / LOCK)
    with _explained(out):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.warning(f"Waiting for another polyrate command that is writing to {out}.")
            lock.acquire()
        try:
            shutil.rmtree(out / WORK, ignore_errors=True)  # what a killed command left
            (out / WORK).mkdir(exist_ok=True)
            yield new_stage(out / WORK)
        finally:
            shutil.rmtree(out / WORK, ignore_errors=True)
            lock.release()


@contextmanager
def _explained(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not (is_no_room(error) or isinstance(error, PermissionError)):
            raise
        raise OutputError(
            f"Cannot write {error.filename or f'the results to {out}'}: "
            f"{os.strerror(error.errno or 0)}. Earlier results are untouched. Make room, or choose "
            "another folder with --out."
        ) from error


def new_stage(work: Path) -> Path:
    stage = work / os.urandom(6).hex()
    stage.mkdir()  # not mkdtemp, whose folders only their owner can read
    return stage


def seal(stage: Path) -> list[str]:
    """Gives a staged folder its manifest, and returns the files that it names."""
    files = sorted(p.relative_to(stage).as_posix() for p in stage.rglob("*") if p.is_file())
    files = [name for name in files if name != MANIFEST]
    for name in files:  # a power cut must not leave a manifest of empty files
        with (stage / name).open("r+b") as stream:
            os.fsync(stream.fileno())
    _write_manifest(stage, files, whole=True)
    return files


def _write_manifest(folder: Path, files: Iterable[str], whole: bool) -> None:
    replace_text(folder / MANIFEST, Manifest(files=list(files), whole=whole).model_dump_json())


def publish(stage: Path, out: Path) -> None:
    """Makes the staged files the results in `out`, in place of earlier ones.

    A new folder appears in one rename. In one that exists, all that takes room is done first,
    and renames follow: summary.json is there only when the results beside it are whole.
    """
    files = seal(stage)
    refuse_others(out, files)
    with results_lock():
        if not out.exists():
            out.parent.mkdir(parents=True, exist_ok=True)
            stage.rename(out)
            return
        earlier = owned(out)
        for name in files:
            (out / name).parent.mkdir(parents=True, exist_ok=True)
        _write_manifest(out, {*earlier, *files}, whole=False)
        for name in sorted(earlier, key=lambda name: not name.endswith(SUMMARY)):
            if name.endswith(SUMMARY) or name not in files:
                (out / name).unlink(missing_ok=True)
        for name in [*sorted(files, key=lambda name: name.endswith(SUMMARY)), MANIFEST]:
            (stage / name).replace(out / name)
    for folder in sorted({p for name in earlier for p in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (out / folder).rmdir()  # only if empty


def file_digest(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return "unreadable"
