"""Which files in a record hold data, and what the study says of each."""

import os
import re
import unicodedata
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from polyrate.readers.formats import SUFFIXES
from polyrate.schemas.errors import InputError
from polyrate.schemas.manifest import owned
from polyrate.schemas.study import FileSpec, Study

NOT_DATA = r"[.~].*|(readme|licen[cs]e)(\..*)?|.*\.(toml|tdms_index)"


class Folder:
    """A record: a folder of files, or one file."""

    def __init__(self, study: Study, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path}: there is no such record.")
        self.study, self.path = study, path
        self.root = path if path.is_dir() else path.parent
        self._others = {(study.path.parent / name).resolve() for name in study.named_files()}
        self._results = cache(owned)

    def files(self, glob: str | None) -> list[Path]:
        """The files that a glob matches or, with none, the data files directly in the record."""
        if not self.path.is_dir():
            # The one file of a record may have any name, unless the study needs several.
            globs = {spec.file for spec in self.study.channels.values()} - {None}
            return (
                [self.path] if not glob or len(globs) == 1 or self.matches(self.path, glob) else []
            )
        if glob and (self.path / glob).is_file():
            return [self.path / glob]
        try:
            if glob and "/" in glob:
                found = [p for p in self.path.glob(glob) if p.is_file() and not self._hidden(p)]
            else:
                with os.scandir(self.path) as entries:  # an archive has thousands
                    names = [entry.name for entry in entries if entry.is_file()]
                found = [self.path / name for name in names if not glob or _matches(name, glob)]
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: cannot list '{glob or '*'}': {error}") from None
        found = [path for path in found if self._may_hold_data(path)]
        known = [path for path in found if path.suffix.lower() in SUFFIXES]
        return sorted(known if known or not glob else found, key=natural)

    def spec(self, file: Path) -> FileSpec:
        """What the [files] tables say of a file. Later tables win, key by key."""
        spec = FileSpec()
        for glob, table in self.study.files.items():
            if self.matches(file, glob):
                spec = spec.model_copy(update=table.model_dump(exclude_defaults=True))
        return spec

    def matches(self, file: Path, glob: str) -> bool:
        name = file.relative_to(self.root).as_posix()
        return _matches(name, glob.replace("\\", "/")) or _matches(file.name, glob)

    def _hidden(self, path: Path) -> bool:
        return any(part.startswith(".") for part in path.relative_to(self.root).parts)

    def _may_hold_data(self, path: Path) -> bool:
        if re.fullmatch(NOT_DATA, path.name, re.I) or path.name in self._results(path.parent):
            return False
        return not (self._others and path.resolve() in self._others)


def _matches(name: str, glob: str) -> bool:
    """Whatever the case, so that a study means the same on every system."""
    name, glob = (unicodedata.normalize("NFC", text).lower() for text in (name, glob))
    return name == glob or fnmatchcase(name, glob)


def natural(path: Path | str) -> list[str]:
    """A key that sorts part_2 before part_10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
