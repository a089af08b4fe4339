"""Which files in a record hold data, and what the study says of each. Nothing is unpacked."""

import os
from functools import cache, cached_property
from pathlib import Path

from polyrate.readers.discovery import names
from polyrate.readers.discovery.names import NOT_DATA, is_zip, natural
from polyrate.readers.formats.signatures import read_head
from polyrate.schemas.errors import InputError
from polyrate.schemas.manifest import owned
from polyrate.schemas.study import FileSpec, Study


class Folder:
    """A record: a folder of files, or one file. A zip counts as one file here."""

    def __init__(self, study: Study, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path}: there is no such record.")
        self.study, self.path = study, path
        self.root = path if path.is_dir() else path.parent
        self._others = {(study.path.parent / name).resolve() for name in study.named_files()}
        self._results = cache(owned)
        self._holds_data = cache(lambda file: names.holds_data(file, read_head))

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
        found = names.without_packed_copies(filter(self._may_hold_data, self._matching(glob)))
        known = [path for path in found if self._holds_data(path)]
        return sorted(known if known or not glob else found, key=natural)

    def unrecognised(self) -> list[Path]:
        """The other files directly in the record."""
        found = filter(self._may_hold_data, self._matching(None) if self.path.is_dir() else [])
        return sorted((path for path in found if not self._holds_data(path)), key=natural)

    def zips(self, glob: str | None) -> tuple[list[Path], str | None]:
        """The zips that a glob may lead into, and the glob for the files in them."""
        outer, inner = split_at_zip(glob)
        if not self.path.is_dir():
            # Again, the record may have any name.
            named = {split_at_zip(spec.file)[0] for spec in self.study.channels.values()} - {None}
            if outer and (named == {outer} or self.matches(self.path, outer)):
                return [self.path], inner
            return [self.path], glob
        if outer and inner and (zips := self.files(outer)):
            return zips, inner
        found = [self.path / name for name in self._names if name.lower().endswith(".zip")]
        return sorted(filter(self._may_hold_data, found), key=natural), glob

    def spec(self, file: Path) -> FileSpec:
        """What the [files] tables say of a file. Later tables win, key by key."""
        spec = FileSpec()
        for glob, table in self.study.files.items():
            if self.matches(file, glob):
                spec = spec.model_copy(update=table.model_dump(exclude_defaults=True))
        return spec

    def matches(self, file: Path, glob: str) -> bool:
        """A zip's members go by their own names, by their paths within it, and by the zip's."""
        path, slashed = file.relative_to(self.root), glob.replace("\\", "/")
        if names.matches(path.as_posix(), slashed) or names.matches(file.name, glob):
            return True
        zips = [self.root / parent for parent in path.parents if is_zip(parent)]
        return bool(zips) and any(names.anchor(p, slashed, self.root) for p in [file, *zips])

    @cached_property
    def _names(self) -> list[str]:
        try:
            with os.scandir(self.path) as entries:  # an archive has thousands
                return [entry.name for entry in entries if entry.is_file()]
        except OSError as error:
            raise InputError(f"{self.path}: cannot list it: {error}") from None

    def _matching(self, glob: str | None) -> list[Path]:
        if not (glob and "/" in glob):
            return [self.path / n for n in self._names if not glob or names.matches(n, glob)]
        try:
            found = {*self.path.glob(glob)}
            if not glob.endswith("*"):
                found |= {*self.path.glob(f"{glob}.gz")}
            return [path for path in found if path.is_file() and not self._hidden(path)]
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: cannot list '{glob}': {error}") from None

    def _hidden(self, path: Path) -> bool:
        return any(part.startswith(".") for part in path.relative_to(self.root).parts)

    def _may_hold_data(self, path: Path) -> bool:
        if NOT_DATA.fullmatch(path.name) or path.name in self._results(path.parent):
            return False
        return not (self._others and path.resolve() in self._others)


def split_at_zip(glob: str | None) -> tuple[str | None, str | None]:
    """A glob's part that names a zip, and its part within that zip."""
    steps = glob.split("/") if glob else []
    for count, step in enumerate(steps, 1):
        if step.lower().endswith(".zip"):
            return "/".join(steps[:count]), "/".join(steps[count:]) or None
    return None, glob
