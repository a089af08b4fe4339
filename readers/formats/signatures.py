"""Which format a file is in: known by its content, and by its suffix only where that is mute."""

import re
import zipfile
from pathlib import Path

from polyrate.readers.formats.unsupported import refuse_by_content, refuse_by_suffix, refuse_package
from polyrate.readers.text.encoding import detect_encoding
from polyrate.schemas.errors import InputError

HEAD = 2**14  # bytes that hold the longest header, even in UTF-16

# Where a record holds a column twice, a file of these is taken for the user's working copy, and
# one of the others for the download that it was made from.
WORKING_FORMATS = {
    "parquet": ".parquet .pq .parq",
    "text": ".csv .tsv .txt .dat .asc .tab .prn .log",
    "lvm": ".lvm",
    "excel": ".xlsx .xlsm",
    "peer": ".at2 .vt2 .dt2",
    "esm": "",
    "tdms": ".tdms",
    "uff": ".uff .unv .uf .uff58",
    "matlab": ".mat",
}
OTHER_FORMATS = {
    "text": ".pos",
    "uff": ".ufb",
    "numpy": ".npy .npz",
    "hdf5": ".h5 .hdf5 .hdf",
    "csmip": ".v1 .v2",
    "cosmos": ".v0 .v0c .v1c .v2c",
    "knet": ".ew .ns .ud .ew1 .ns1 .ud1 .ew2 .ns2 .ud2",
    "smc": ".smc",
    "miniseed": ".mseed .miniseed .msd",
    "sac": ".sac",
    "zip": ".zip",
    "gzip": ".gz",
}
WORKING_SUFFIXES = {s: name for name, some in WORKING_FORMATS.items() for s in some.split()}
SUFFIXES = WORKING_SUFFIXES | {s: n for n, some in OTHER_FORMATS.items() for s in some.split()}

BINARY = {
    "parquet": rb"PAR1",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "gzip": rb"\x1f\x8b\x08",
    "tdms": rb"TDSm",
    "matlab": rb"MATLAB [57]\.\d MAT-file",
    "numpy": rb"\x93NUMPY",
    "hdf5": rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n",
    # A record's number and quality, its codes, and a year; or the first header of a full SEED.
    "miniseed": rb"[\d \0]{6}[DRQM][ \0].{12}([\x07\x08].|.[\x07\x08]).{2}[\0-\x17]|\d{6}V 0\d\d",
    # The header's version is its 77th word, and the kind of file its 86th, in either byte order.
    "sac": rb".{304}(\0{3}[\6\7].{32}(\0{3}.|\xff{2}..)|[\6\7]\0{3}.{32}(.\0{3}|..\xff{2}))",
}
TEXT = {
    "lvm": r"LabVIEW Measurement",
    "cosmos": r".{0,40}\(Format v\d+\.\d+ with +\d+ text lines",
    "csmip": r"(.*\n){0,2} *(un)?corrected accelerogram(.*\n){1,12}? *chan *\d+ *:",
    "smc": r"\d (unknown|(un)?corrected accelerogram|velocity|displacement|response spec|fourier)"
    r".*\n(.*\n){10}( +-?\d+){8}",
    "knet": r"Origin Time .*\n *Lat\. .*\n *Long\. .*\n *Depth\. ",
    "esm": r"([A-Z].*:.*\n){1,50}?SAMPLING_INTERVAL_S *:.*\n(.*\n){0,5}?NDATA *:",
    "peer": r"(.*\n){2}.*UNITS OF.*\n(NPTS *= *\d+[ ,]*DT *=| *\d+ +\S+ +NPTS[ ,]+DT)"
    r"|PEER (.*\n){1,6}.*NPTS",
    "uff": r"-1 *\n +(58b|(58|151|164|18|2420) *\n(.*\n){0,4}.*[a-df-z]"
    r"|(15|82|2411) *\n( +\S+){4})",
    "sac": r"([-+.\dE ]{50,80}\n){14}[-\d ]{40,60}\n *-?\d+ +[67] ",
}
BINARY_MARKS = {name: re.compile(mark, re.S) for name, mark in BINARY.items()}
TEXT_MARKS = {name: re.compile(mark, re.I) for name, mark in TEXT.items()}


def format_of(path: Path) -> str:
    """The name of a file's format. Raises InputError for one that is known, but is not read."""
    head, suffix = read_head(path), path.suffix.lower()
    name, hinted = recognised(head), SUFFIXES.get(suffix, "text")
    if name == "zip":
        return _package(path, hinted)
    if name:
        return name
    text = _as_text(head)
    refuse_by_content(path, head, text)
    if text is not None:
        return hinted if hinted in ("lvm", "peer", "uff") else "text"
    refuse_by_suffix(path)
    # MATLAB 4 has no signature; the other readers tell what is wrong with a spoilt one.
    return hinted if hinted in BINARY or hinted in ("excel", "uff") else "text"


def recognised(head: bytes) -> str | None:
    """The format whose signature begins a file. Plain text has none."""
    if name := next((name for name, mark in BINARY_MARKS.items() if mark.match(head)), None):
        return name
    text = _as_text(head) or ""
    return next((name for name, mark in TEXT_MARKS.items() if mark.match(text)), None)


def read_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD)


def _as_text(head: bytes) -> str | None:
    try:
        text = head.decode(detect_encoding(head, ""), "replace")
    except InputError:
        return None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff \n")


def _package(path: Path, hinted: str) -> str:
    """Workbooks and NumPy's archives are zips too."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        return hinted if hinted in ("excel", "numpy") else "zip"
    refuse_package(path, names)
    if "[Content_Types].xml" in names:
        return "excel"
    return "numpy" if names and all(name.endswith(".npy") for name in names) else "zip"
