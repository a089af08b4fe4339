"""What a file's name says: whether it may hold data, and whether a study's glob means it."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from polyrate.readers.discovery.unpack import without_gz
from polyrate.readers.formats.signatures import SUFFIXES, recognised
from polyrate.schemas.errors import InputError

NOT_DATA = re.compile(r"[.~].*|(readme|licen[cs]e)(\..*)?|.*\.(toml|tdms_index)", re.I)


def is_zip(file: Path) -> bool:
    return file.name.lower().endswith(".zip")


def holds_data(file: Path, head: Callable[[Path], bytes]) -> bool:
    """By its suffix, or else by its first bytes."""
    if file.suffix.lower() in SUFFIXES:
        return True
    try:
        return recognised(head(file)) not in (None, "zip", "gzip")  # many documents are packed
    except (OSError, InputError):
        return False


def without_packed_copies(files: Iterable[Path]) -> list[Path]:
    """Without a.csv.gz where there is a.csv too."""
    files = list(files)
    packed = {file for file in files if file.name[-3:].lower() == ".gz"}
    if not packed:
        return files
    plain = set(files)
    return [file for file in files if file not in packed or file.with_suffix("") not in plain]


def matches(name: str, glob: str) -> bool:
    """Whatever the case, so that a study means the same on every system."""
    name, glob = (unicodedata.normalize("NFC", text).lower() for text in (name, glob))
    if name == glob or fnmatchcase(name, glob):
        return True
    return name.endswith(".gz") and matches(without_gz(name), glob)


def anchor(path: Path, glob: str, within: Path) -> Path | None:
    """The folder, at or below `within`, from which a glob leads to a path."""
    steps, parts = glob.split("/"), path.relative_to(within).parts
    if "**" in steps:
        anywhere = glob.replace("**/", "*")
        return within if matches("/".join(parts), anywhere) else None
    if len(steps) <= len(parts) and all(map(matches, parts[-len(steps) :], steps)):
        return path.parents[len(steps) - 1]
    return None


def natural(path: Path | str) -> list[str]:
    """A key that sorts part_2 before part_10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
