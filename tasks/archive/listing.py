"""The names, sizes and times of a record's files, which tell whether it may have changed.

This imports next to nothing, so that it can start at once as a process of its own.
"""

import json
import os
import subprocess
import sys
import zlib
from collections.abc import Iterable, Iterator
from hashlib import sha256
from pathlib import Path

Signature = list[tuple[str, int, int, int]]  # each file's name, size and times
HAS_CHANGE_TIME = os.name != "nt"  # on Windows, st_ctime is the time of creation
APART_FROM = 1000  # records, from which another process is worth its start


def listing_marks(records: Iterable[Path]) -> list[str]:
    """Many are listed in another process, so that a thread that waits for them costs nothing."""
    paths = [str(record) for record in records]
    if len(paths) >= APART_FROM:
        command = [sys.executable, "-I", "-S", __file__]
        ended = subprocess.run(command, input=json.dumps(paths), capture_output=True, text=True)
        if not ended.returncode:
            return ended.stdout.split()
    return [listing_mark(listing(path)) for path in paths]


def listing_mark(listing: Signature) -> str:
    """It stands for a record's listing, and is far quicker to store and to read."""
    return sha256(ascii(listing).encode()).hexdigest()[:32]


def listing(record: Path | str) -> Signature:
    """Of all its files, which is far quicker than finding those that hold data."""
    return signature_of(_files(str(record), "."))


def _files(path: str, name: str, depth: int = 8) -> Iterator[tuple[str, str]]:
    try:
        with os.scandir(path) as found:
            entries = sorted(found, key=lambda entry: entry.name)
    except OSError:
        yield name, path
        return
    for entry in entries:
        if not entry.is_dir():
            yield f"{name}/{entry.name}", entry.path
        elif depth:  # links may form a circle
            yield from _files(entry.path, f"{name}/{entry.name}", depth - 1)


def signature_of(files: Iterable[tuple[str, str]]) -> Signature:
    found = []
    for name, path in files:
        try:
            stat = os.stat(path)
            changed = stat.st_ctime_ns if HAS_CHANGE_TIME else _checksum(path, stat.st_size)
        except OSError:
            continue
        found.append((printable(name), stat.st_size, stat.st_mtime_ns, changed))
    return found


def _checksum(path: str, size: int, block: int = 4096) -> int:
    """Of a file's start, middle and end. A copy or a logger may leave its size and time alone."""
    total = 0
    with open(path, "rb") as file:
        for place in (0, size // 2, max(size - block, 0)):
            file.seek(place)
            total = zlib.crc32(file.read(block), total)
    return total


def printable(name: str) -> str:
    return name if name.isascii() else os.fsencode(name).decode(errors="backslashreplace")


if __name__ == "__main__":
    print(*(listing_mark(listing(path)) for path in json.load(sys.stdin)))
