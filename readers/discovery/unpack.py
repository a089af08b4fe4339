"""Reads packed files: a zip as a folder of its files, and a gzip as the file within.

A member is known by a path through its zip, such as record.zip/chan001.v2. It is unpacked when it
is first needed, into a temporary folder that no message mentions.
"""

import gzip
import re
import shutil
import stat
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

from polyrate.readers.errors import guarded
from polyrate.readers.formats import open_tables
from polyrate.readers.formats.signatures import HEAD, format_of, read_head, recognised
from polyrate.readers.tables.table import Rows, Table
from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_PACKING_DEPTH, MAX_UNPACKED_BYTES, MAX_ZIP_MEMBERS
from polyrate.schemas.study import FileSpec

BLOCK = 2**20
ENCRYPTED, UTF8_NAME = 0x1, 0x800  # flags of a member
UNPACK = "Unpack it yourself, and use the files in it."


class Unpacker:
    """The files of one record, packed or not. The limits hold for all of them together."""

    def __init__(self) -> None:
        self._cleanup = ExitStack()
        self.close = weakref.finalize(self, self._cleanup.close)
        self._folder: Path | None = None
        self._entries: dict[Path, tuple[zipfile.ZipFile, zipfile.ZipInfo]] = {}
        self._members: dict[Path, list[Path]] = {}
        self._plain: dict[Path, Path] = {}
        self._files = self._bytes = self._listed = 0

    def tables(self, file: Path, spec: FileSpec) -> list[Table]:
        plain = self.plain(file)
        if plain == file:
            return open_tables(file, spec)
        with _called(file, plain):
            return [self._renamed(table, file) for table in open_tables(plain, spec)]

    def format(self, file: Path) -> str | None:
        """None if the file cannot be read: opening it will say why."""
        try:
            with guarded(file):
                return format_of(self.plain(file))
        except InputError:
            return None

    def members(self, file: Path) -> list[Path]:
        """The files in a zip, at any depth of folders."""
        if file not in self._members:
            if sum(parent in self._members for parent in file.parents) >= MAX_PACKING_DEPTH:
                raise _too_deep(file)
            plain = self.plain(file)
            with _unpacking(file):
                archive = self._cleanup.enter_context(zipfile.ZipFile(plain))
            self._members[file] = self._enter(file, archive)
        return self._members[file]

    def listed(self) -> list[Path]:
        """The members of the zips that have been looked into."""
        return list(self._entries)

    def head(self, file: Path) -> bytes:
        with _unpacking(file), self._open(file) as stream:
            return stream.read(HEAD)

    def plain(self, file: Path) -> Path:
        """Where a file's content lies on disk, unpacked."""
        if file not in self._plain:
            with _unpacking(file):
                plain = file
                if file in self._entries:
                    self._check_bytes(file, self._entries[file][1].file_size)
                    with self._open(file) as stream:
                        plain = self._write(file, stream, file.name)
                self._plain[file] = self._gunzipped(file, plain)
        return self._plain[file]

    def _gunzipped(self, file: Path, plain: Path) -> Path:
        for _ in range(MAX_PACKING_DEPTH + 1):
            if not plain.is_file() or recognised(read_head(plain)[:3]) != "gzip":
                return plain
            with gzip.open(plain) as stream:
                plain = self._write(file, stream, without_gz(plain.name))
        raise _too_deep(file)

    def _enter(self, file: Path, archive: zipfile.ZipFile) -> list[Path]:
        self._listed += len(archive.infolist())
        if self._listed > MAX_ZIP_MEMBERS:
            raise InputError(
                f"{file}: it has over {MAX_ZIP_MEMBERS:,} members, the limit. {UNPACK}"
            )
        found: dict[Path, zipfile.ZipInfo] = {}
        for entry in archive.infolist():
            if parts := member_parts(entry):
                member = file.joinpath(*parts)
                if found.setdefault(member, entry).CRC != entry.CRC:
                    raise InputError(f"{member}: the zip has two files of this name. {UNPACK}")
        self._entries |= {member: (archive, entry) for member, entry in found.items()}
        return list(found)

    def _open(self, file: Path) -> IO[bytes]:
        if file not in self._entries:
            return file.open("rb")
        archive, entry = self._entries[file]
        if entry.flag_bits & ENCRYPTED:
            raise InputError(f"{file}: it is encrypted. Unpack the zip with its password.")
        # Python cannot read Deflate64, and expands bzip2 and LZMA in memory without a limit.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{file}: the zip's compression is not the usual Deflate. {UNPACK}")
        return archive.open(entry)

    def _write(self, file: Path, stream: IO[bytes] | gzip.GzipFile, name: str) -> Path:
        """Each file gets a new folder, so nothing in a zip decides where it is written."""
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="polyrate-"))
            self._cleanup.callback(shutil.rmtree, self._folder, ignore_errors=True)
        self._files += 1
        target = self._folder / str(self._files) / _safe(name)
        target.parent.mkdir()
        with target.open("xb") as written:
            while block := stream.read(BLOCK):
                self._check_bytes(file, len(block))
                self._bytes += written.write(block)
        return target

    def _check_bytes(self, file: Path, more: int) -> None:
        if self._bytes + more > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{file}: unpacking it would pass the limit of {MAX_UNPACKED_BYTES:,} bytes for a "
                f"record. {UNPACK}"
            )

    def _renamed(self, table: Table, file: Path) -> Table:
        def load(wanted: Sequence[int]) -> Rows:
            plain = self.plain(file)  # refers to the unpacker, which keeps its folder until then
            with _called(file, plain), guarded(plain):
                rows = table.load(wanted)
            return replace(rows, warnings=[w.replace(str(plain), str(file)) for w in rows.warnings])

        return replace(table, path=file, load=load)


def without_gz(name: str) -> str:
    return name[:-3] if name.lower().endswith(".gz") else name


def member_parts(entry: zipfile.ZipInfo) -> list[str]:
    """A member's folders and name; nothing for a folder, a link, or what a system adds."""
    name = entry.filename.replace("\\", "/")
    if not entry.flag_bits & UTF8_NAME:
        with suppress(UnicodeError):  # macOS writes UTF-8 without saying so
            name = name.encode("cp437").decode()
    parts = [part.replace(":", "_") for part in name.split("/") if part not in ("", ".", "..")]
    hidden = any(part.startswith(".") or part == "__MACOSX" for part in parts)
    return [] if hidden or name.endswith("/") or stat.S_ISLNK(entry.external_attr >> 16) else parts


def _safe(name: str) -> str:
    """A name that is an ordinary file's on every system. Readers may go by it."""
    name = re.sub(r'[\0-\x1f<>:"/\\|?*]', "_", name[-60:]).rstrip(". ")
    return f"_{name}" if re.match(r"(?i)(con|prn|aux|nul|com\d|lpt\d|) *(\.|$)", name) else name


def _too_deep(file: Path) -> InputError:
    return InputError(f"{file}: it is packed over {MAX_PACKING_DEPTH} deep, the limit. {UNPACK}")


@contextmanager
def _unpacking(file: Path) -> Iterator[None]:
    with guarded(file):
        try:
            yield
        except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError):
            raise InputError(
                f"{file}: cannot unpack it, as it is cut short or damaged. Fetch it again."
            ) from None


@contextmanager
def _called(file: Path, plain: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace(str(plain), str(file)),)
        raise
