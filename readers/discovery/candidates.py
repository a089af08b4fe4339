"""The files in which a column is looked for, in rounds: the first round that has it decides.

So a download may lie beside the files that were unpacked or converted from it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from polyrate.readers.discovery import names
from polyrate.readers.discovery.folder import Folder, split_at_zip
from polyrate.readers.discovery.names import NOT_DATA, is_zip, natural
from polyrate.readers.discovery.unpack import Unpacker, without_gz
from polyrate.readers.formats.signatures import WORKING_FORMATS, WORKING_SUFFIXES
from polyrate.schemas.errors import InputError


@dataclass(frozen=True)
class Candidate:
    file: Path
    anchor: Path | None = None  # the folder from which a glob matched it; such files are joined
    part: Path | None = None  # its zip, if a glob matched that; such zips are joined

    @property
    def folder(self) -> Path:
        return self.anchor or self.file.parent


class Candidates:
    def __init__(self, folder: Folder, unpacker: Unpacker) -> None:
        self.folder, self.unpacker = folder, unpacker
        self.faults: dict[Path, InputError] = {}  # of zips that could not be looked into
        self._format = cache(unpacker.format)

    def rounds(self, glob: str | None) -> Iterator[list[Candidate]]:
        folder = self.folder
        if not folder.path.is_dir():
            if self.is_zip(folder.path):
                yield self._within(folder.path, folder.zips(glob)[1])
            else:
                yield self._on_disk(folder.files(glob), glob)
            return
        files = folder.files(glob)
        zips = [file for file in files if self.is_zip(file)]
        plain = [file for file in files if not self.is_zip(file)]
        yield self._on_disk([file for file in plain if self._is_working(file, glob)], glob)
        yield self._on_disk([file for file in plain if not self._is_working(file, glob)], glob)
        yield [found for file in zips for found in self._within(file, None, named=bool(glob))]
        if glob and not (folder.path / glob).is_file():
            others, inner = folder.zips(glob)
            named = inner != glob
            yield [found for file in others for found in self._within(file, inner, named)]

    def is_zip(self, file: Path) -> bool:
        # Unpacking a .gz only to learn its format would slow every record that has one lying by.
        if without_gz(file.name) != file.name and file != self.folder.path:
            return is_zip(file.with_suffix(""))
        return self._format(file) == "zip"

    def _is_working(self, file: Path, glob: str | None) -> bool:
        if without_gz(file.name) != file.name:  # a logger may pack the older parts of a channel
            return bool(glob) and Path(file.stem).suffix.lower() in WORKING_SUFFIXES
        return file.suffix.lower() in WORKING_SUFFIXES and (
            (self._format(file) or "text") in WORKING_FORMATS
        )

    def _on_disk(self, files: list[Path], glob: str | None) -> list[Candidate]:
        return [Candidate(file, self.folder.root if glob else None) for file in files]

    def _within(self, archive: Path, glob: str | None, named: bool = True) -> list[Candidate]:
        try:
            files = all_members(self.unpacker, archive)
        except InputError as fault:
            if named:
                raise
            self.faults[archive] = fault
            return []
        others = {Path(name).name for name in self.folder.study.named_files()}
        files = [file for file in files if file.name not in others]
        part = archive if named else None
        if glob is None:
            files = data_files(self.unpacker, files) or (files if named else [])
            return [Candidate(file, None, part) for file in files]
        if split_at_zip(glob)[1] is None:  # a zip within the zip
            inner = [f for f in files if any(_leads_to(p, glob, archive) for p in f.parents)]
            return [Candidate(file, None, part) for file in data_files(self.unpacker, inner)]
        files = [file for file in files if names.anchor(file, glob, archive)]
        files = data_files(self.unpacker, files) or files
        return [Candidate(file, names.anchor(file, glob, archive), part) for file in files]


def _leads_to(path: Path, glob: str, archive: Path) -> bool:
    return archive in path.parents and names.anchor(path, glob, archive) is not None


def all_members(unpacker: Unpacker, archive: Path) -> list[Path]:
    """The files in a zip and in the zips within it."""
    files = []
    for member in names.without_packed_copies(unpacker.members(archive)):
        if is_zip(member) and unpacker.format(member) in ("zip", None):
            files += all_members(unpacker, member)
        else:
            files.append(member)
    return sorted(files, key=natural)


def data_files(unpacker: Unpacker, members: list[Path]) -> list[Path]:
    wanted = (file for file in members if not NOT_DATA.fullmatch(file.name))
    return [file for file in wanted if names.holds_data(file, unpacker.head)]
