"""Opens a data file with the reader for its format."""

import zipfile
from importlib import import_module
from pathlib import Path

from polyrate.readers.errors import guarded
from polyrate.readers.tables.table import Table
from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_FILE_BYTES
from polyrate.schemas.study import FileSpec

# Each format is a module here with a function open_<format>, imported when it is first met.
BY_SUFFIX = {
    "parquet": ".parquet .pq .parq",
    "text": ".csv .tsv .txt .dat .asc .tab .prn .log .pos",
    "lvm": ".lvm",
    "excel": ".xlsx .xlsm",
    "peer": ".at2 .vt2 .dt2",
    "tdms": ".tdms",
    "uff": ".uff .unv .uf .uff58 .ufb",
    "matlab": ".mat",
    "numpy": ".npy .npz",
    "hdf5": ".h5 .hdf5 .hdf",
}
SUFFIXES = {suffix: name for name, suffixes in BY_SUFFIX.items() for suffix in suffixes.split()}
BY_START = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "excel",
    b"TDSm": "tdms",
    b"MATLAB 5": "matlab",
    b"MATLAB 7": "matlab",
    b"LabVIEW Measurement": "lvm",
    b"PEER ": "peer",
    b"\x93NUMPY": "numpy",
    b"\x89HDF\r\n\x1a\n": "hdf5",
}


def open_tables(path: Path, spec: FileSpec) -> list[Table]:
    """The tables in a file, known by its first bytes or else its suffix."""
    with guarded(path):
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path} is not a file.")
        if size == 0:
            raise InputError(f"{path}: the file is empty.")
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{path}: {size:,} bytes are over the limit of {MAX_FILE_BYTES:,}. Split the file."
            )
        with path.open("rb") as file:
            start = file.read(32)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path}: save this old or encrypted workbook as .xlsx or .csv.")
        marked = (name for mark, name in BY_START.items() if start.startswith(mark))
        name = next(marked, SUFFIXES.get(path.suffix.lower(), "text"))
        if start.startswith(b"PK") and _is_npz(path):
            name = "numpy"
        reader = getattr(import_module(f"{__name__}.{name}"), f"open_{name}")
        tables = [table for table in reader(path, spec) if table.columns]
    if not tables:
        raise InputError(f"{path}: found no columns of numbers.")
    return tables


def _is_npz(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())
