"""Output folders: results are staged aside, then swapped in among whatever else is there.

A manifest names the files that are ours. No other file is ever replaced or removed.
"""

import errno
import hashlib
import logging
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

from filelock import FileLock, Timeout

from polyrate.schemas.errors import InputError, PolyrateError
from polyrate.schemas.manifest import MANIFEST, SUMMARY, Manifest, owned
from polyrate.tracking.files import longest_path, rename, try_writing
from polyrate.tracking.home import replace_text, results_lock
from polyrate.tracking.text import distinct

log = logging.getLogger("polyrate")
LOCK, WORK = ".polyrate.lock", ".polyrate-work"
STAGING_ROOM, DRAFT_ROOM = 48, 8  # characters that a path gains while it is written
Move = tuple[Path, Path]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_UNSAFE = re.compile(
    r'[\x00-\x1f\ud800-\udfff/\\:*?"<>|]|^\.|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$))', re.I
)


class OutputError(PolyrateError):
    """The results could not be written. The message says what became of earlier ones."""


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


def _refuse_long(out: Path, names: list[str], room: int) -> None:
    path = out.absolute() / max(names, key=len, default="")
    if (excess := len(str(path)) + room - longest_path()) > 0:
        raise InputError(
            f"The path {path} is {excess} characters too long to be written here. Choose a shorter "
            "--out or a shorter name, or on Windows turn on LongPathsEnabled."
        )


def check_out(out: Path, names: Iterable[str]) -> None:
    """Makes the output folder, or raises InputError if the results could not go there."""
    try:
        names = list(names)
        _refuse_long(out, names, STAGING_ROOM)
        refuse_others(out, names)
        out.mkdir(parents=True, exist_ok=True)
        try_writing(out)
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
        raise _failure(error.filename or f"the results to {out}", error) from error


def _failure(place: object, error: OSError, earlier: str = "untouched") -> OutputError:
    remedy = "Make room" if is_no_room(error) else "Close any program that has it open"
    return OutputError(
        f"Cannot write {place}: {os.strerror(error.errno or 0)}. Earlier results are {earlier}. "
        f"{remedy} and run the command again, or choose another folder with --out."
    )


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
    and renames follow: summary.json is there only when the results beside it are whole. If a
    rename fails, those before it are undone.
    """
    files = seal(stage)
    _refuse_long(out, files, DRAFT_ROOM)
    refuse_others(out, files)
    with results_lock():
        if not out.exists():
            out.parent.mkdir(parents=True, exist_ok=True)
            rename(stage, out)
            return
        earlier, aside = owned(out), new_stage(stage)
        try:
            for name in files:
                (out / name).parent.mkdir(parents=True, exist_ok=True)
            if (out / MANIFEST).exists():
                shutil.copyfile(out / MANIFEST, aside / MANIFEST)
            _write_manifest(out, {*earlier, *files}, whole=False)
            _swap(stage, out, aside, _moves(stage, out, aside, files, earlier))
        finally:
            shutil.rmtree(aside, ignore_errors=True)
            folders = {p for name in {*earlier, *files} for p in Path(name).parents[:-1]}
            for folder in sorted(folders, reverse=True):
                with suppress(OSError):
                    (out / folder).rmdir()  # only if empty


def _moves(
    stage: Path, out: Path, aside: Path, files: list[str], earlier: set[str]
) -> Iterator[Move]:
    """The renames of a swap. Summaries are the first to leave, and the last to arrive."""

    def leaving(names: Iterable[str]) -> Iterator[Move]:
        paths = (out / name for name in sorted(names))
        return ((path, aside / os.urandom(6).hex()) for path in paths if path.is_file())

    summaries = {name for name in {*earlier, *files} if name.endswith(SUMMARY)}
    yield from leaving(summaries)
    yield from leaving(earlier - {*files})
    for name in sorted(files, key=lambda name: name in summaries):
        yield from leaving([name])
        yield stage / name, out / name


def _swap(stage: Path, out: Path, aside: Path, moves: Iterable[Move]) -> None:
    """Makes all the moves and then replaces the manifest, or else takes them back."""
    begun: list[Move] = []
    try:
        for move in chain(moves, [(stage / MANIFEST, out / MANIFEST)]):
            begun.append(move)
            rename(*move)
    except BaseException as error:
        if not (stage / MANIFEST).exists():  # interrupted just as it had ended
            raise
        restored = _undo(begun, out, aside)
        if not (isinstance(error, OSError) and begun):
            raise
        source, target = begun[-1]
        place = source if target.parent == aside else target
        raise _failure(place, error, "untouched" if restored else "no longer whole") from error


def _undo(moves: list[Move], out: Path, aside: Path) -> bool:
    try:
        for source, target in reversed(moves):
            if not os.path.lexists(source):
                rename(target, source)
        if (aside / MANIFEST).exists():
            rename(aside / MANIFEST, out / MANIFEST)
        else:
            (out / MANIFEST).unlink()
    except OSError:
        return False
    return True


def file_digest(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return "unreadable"
