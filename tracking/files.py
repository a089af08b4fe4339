"""Safe ways to write beside other processes, on any system.

A file is only ever replaced by renaming, never written into. So it can be shared by hard links.
"""

import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0)
MAX_PATH = 259


def rename(source: Path, target: Path) -> Path:
    """Windows refuses while either is open, as in a virus scanner. That soon passes."""
    for seconds in RETRY_SECONDS:
        with suppress(PermissionError):
            return source.replace(target)
        time.sleep(seconds)
    return source.replace(target)


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """A draft to write. A reader, or a kill at any moment, finds the old file or the new."""
    draft = file.with_name(f".{file.name}.draft")
    draft.unlink(missing_ok=True)
    try:
        yield draft
        rename(draft, file)
    finally:
        draft.unlink(missing_ok=True)


def link(source: Path, target: Path) -> bool:
    """Makes `target` a hard link, in place of any file there. False where there can be none."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with replacing(target) as draft:
            os.link(source, draft)
    except OSError:
        return False
    return True


def link_or_copy(source: Path, target: Path) -> None:
    if not link(source, target):
        with replacing(target) as draft:
            shutil.copyfile(source, draft)


def link_tree(source: Path, target: Path) -> None:
    for file in source.rglob("*"):
        if file.is_file():
            link_or_copy(file, target / file.relative_to(source))


def try_writing(folder: Path) -> None:
    """Raises OSError if it cannot be done. On Windows, `tempfile` would try on almost for ever."""
    probe = folder / f".polyrate-{os.urandom(4).hex()}"
    probe.touch(exist_ok=False)
    probe.unlink()


@cache
def longest_path() -> int:
    """In characters."""
    if sys.platform != "win32":
        return os.pathconf("/", "PC_PATH_MAX") - 1
    import winreg

    settings = r"SYSTEM\CurrentControlSet\Control\FileSystem"
    with suppress(OSError), winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, settings) as key:
        if winreg.QueryValueEx(key, "LongPathsEnabled")[0]:
            return 32_000
    return MAX_PATH
