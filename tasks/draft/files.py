"""Looks through a folder for data files, and lists what each holds."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from polyrate.readers.discovery.folder import Folder, natural
from polyrate.readers.discovery.survey import Survey, survey
from polyrate.schemas.errors import InputError
from polyrate.schemas.manifest import MANIFEST
from polyrate.schemas.study import Sensor, Study
from polyrate.tasks.draft.guess import guess
from polyrate.tasks.progress import tell

DEEPEST = 3  # levels of subfolders
MOST_ALIKE = 40  # more files than this with one name and the same columns are an archive's
MOST_FILES = 1000
RECORD_NUMBER = re.compile(
    r"(?i)(day|event|record|run|shot|test|trial)[\W_]?\d+|(19|20)\d\d[-_]?\d\d[-_]?\d\d[\dT_-]*"
)


@dataclass
class Files:
    """Each goes by its path from `root`."""

    root: Path
    read: dict[str, Survey] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    whole: bool = True  # whether these are all that a study would find directly in `root`

    def local(self, message: object) -> str:
        """Without the root's path, which means nothing on another machine."""
        text = str(message).replace(str(self.root / "_")[:-1], "")
        return " ".join(text.replace(f"{self.root}: ", "").split())


def raw_study(sensors: dict[str, Sensor], **tables: object) -> Study:
    """One that finds and reads columns, and knows nothing of what they mean."""
    return Study.model_validate(
        {
            "name": "draft",
            "structure": {"type": "python", "model": "none.py:model"},
            "sensors": sensors or {"none": Sensor(type="other", at="none")},
        }
        | tables
    )


def look_through(path: Path) -> Files:
    """A folder with its subfolders, or one file."""
    files = Files(path if path.is_dir() else path.parent)
    top = Folder(raw_study({}), files.root)
    if not path.is_dir():
        files.whole = top.files(None) == [path]
        _read(files, [path])
        return files
    _read(files, list(_data_files(path, files)))
    if others := top.unrecognised():
        if files.read:
            files.notes.append(f"Not taken for data: {listed([file.name for file in others])}.")
        else:
            files.whole = False
            _read(files, others[:20])
    return files


def listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6:,} more" if names[6:] else "")


def _data_files(folder: Path, files: Files) -> Iterator[Path]:
    try:
        yield from Folder(raw_study({}), folder).files(None)
        below = [sub for sub in folder.iterdir() if sub.is_dir() and _may_hold_data(sub)]
    except (InputError, OSError) as error:
        files.faults[folder.relative_to(files.root).as_posix()] = files.local(error)
        return
    for sub in sorted(below, key=natural):
        if len(sub.relative_to(files.root).parts) <= DEEPEST:
            yield from _data_files(sub, files)
        else:
            files.notes.append(f"{files.local(sub)} lies too deep, and was not looked into.")


def _may_hold_data(folder: Path) -> bool:
    """Unlike results, or a Python environment."""
    marked = any(os.path.exists(folder / name) for name in (MANIFEST, "pyvenv.cfg"))
    return not (folder.name.startswith((".", "__")) or marked)


def _read(files: Files, paths: list[Path]) -> None:
    """Of an archive's records, which differ only by the numbers in their names, just the first."""
    names = [path.relative_to(files.root).as_posix() for path in paths]
    patterns = {name: re.sub(r"\d+", "0", name) for name in names}
    counts, first, later = Counter(patterns.values()), dict[str, str](), list[str]()
    repeating: set[str] = set()
    for name, pattern in patterns.items():
        if pattern in repeating or len(files.read) >= MOST_FILES:
            later.append(name)
        elif found := _survey(files, name):
            earlier = first.setdefault(pattern, name)
            like = files.read.get(earlier)
            numbered = RECORD_NUMBER.sub("", earlier) == RECORD_NUMBER.sub("", name)
            archive = numbered or repeating or counts[pattern] > MOST_ALIKE or _has_input(found)
            if archive and like and _columns(like) == _columns(found):
                repeating.add(pattern)
                later.append(name)
            else:
                files.read[name] = found
    if later:
        files.whole = False
        files.notes.append(
            f"Left out, as they seem to be further records: {listed(later)}. If they are parts "
            "of one, put a * in `file`. For an archive, run `polyrate init` on one of its records."
        )
    _note_alike(files)


def _survey(files: Files, name: str) -> Survey | None:
    tell(f"Reading {name}")
    try:
        if re.search(r"[\x00-\x1f\\\ud800-\udfff]", name):
            raise InputError(f"{name}: a study cannot hold this name. Rename the file.")
        found = survey(files.root / name)
        if all(not c.rate and c.samples <= len(found.channels) for c in found.channels):
            raise InputError(f"{name} seems to hold no time series: it has no times, and few rows.")
        return found
    except InputError as error:
        files.faults[name] = files.local(error)
        return None


def _columns(found: Survey) -> tuple[str | int, ...]:
    return tuple(channel.column for channel in found.channels)


def _has_input(found: Survey) -> bool:
    return any(
        guess(c.column, c.unit).type in ("ground_acceleration", "force") for c in found.channels
    )


def _note_alike(files: Files) -> None:
    alike: dict[tuple[str | int, ...], list[str]] = {}
    for name, found in files.read.items():
        alike.setdefault(_columns(found), []).append(name)
    files.notes += [
        f"{listed(names)} have the same columns, and were taken for different sensors in one "
        "record. If they are separate records, keep the lines of one. If they are parts of one, "
        "also put a * in its `file`."
        for names in alike.values()
        if len(names) > 1
    ]
