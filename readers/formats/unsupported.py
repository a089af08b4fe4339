"""Formats that are not read: their names, and how to convert them."""

import re
from pathlib import Path

from polyrate.schemas.errors import InputError

UNPACK = "Unpack it, or pack its files as .zip."
EXPORT = "Export the measurements as CSV from the program that wrote it."
SAVE = "Save it as .xlsx or .csv."
OBSPY = "Convert it with ObsPy: obspy.read(file).write('record.mseed')."


def _pandas(reader: str) -> str:
    return f"Load it with {reader}, and save the table as CSV or Parquet."


# A signature, the format, and the remedy.
BINARY = [
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", UNPACK),
    (rb".{257}ustar(\x0000|  \0)", "a tar archive", UNPACK),
    (rb"BZh\d1AY&SY", "a bzip2 (bz2) file", UNPACK),
    (rb"\xfd7zXZ\0", "an xz file", UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard file", UNPACK),
    (rb"\x1f\x9d", "a Unix compress (.Z) file", UNPACK),
    (rb"PK\x07\x08", "a part of a split zip", UNPACK),
    (rb"\xd0\xcf\x11\xe0", "an old (.xls) or encrypted workbook", SAVE),
    (rb"%PDF-\d", "a PDF document", EXPORT),
    (rb"\x89PNG\r\n", "a PNG image", EXPORT),
    (rb"\xff\xd8\xff", "a JPEG image", EXPORT),
    (rb"GIF8[79]a", "a GIF image", EXPORT),
    (rb"II\*\0|MM\0\*", "a TIFF image", EXPORT),
    (rb"\0...ftyp|RIFF....AVI ", "a video", "Track the motion in it, and export that as CSV."),
    (rb"SQLite format 3\0", "an SQLite database", _pandas("pandas.read_sql")),
    (
        rb"\x80[\2-\5][\x95c(\]}]",
        "a Python pickle",
        "Loading one can run any code. If you trust it, load it and save it as CSV or Parquet.",
    ),
    (rb"(RIF[FX]|RF64)....WAVE", "a WAV file", _pandas("scipy.io.wavfile.read")),
    (rb"MULTI_STREAM_FILE", "a Dewesoft file", "Export it from DewesoftX as MATLAB, UFF or text."),
    (rb'"TOB[123]",', "a Campbell TOB file", "Convert it to TOA5 with CardConvert."),
    (rb"(MDF     |UnFinMF )\d\.\d", "an ASAM MDF file", _pandas("asammdf")),
    (rb".{16,19}KMI[\0-\x20]", "a Kinemetrics EVT file", OBSPY),
    (rb"\xc3[\x40\xf0]\xf1", "a SEG-Y file", OBSPY),
    (rb"(\x55\x3a\x01\0|\x3a\x55\0\x01)", "a SEG-2 file", OBSPY),
    (rb"(?=.{2,15}\0)(EH|SH).{1022}(DT|ET|SH|SC|DS|OM|AD|CD|FD)", "a REF TEK 130 file", OBSPY),
    (rb"MS\x03", "a miniSEED 3 file", "Convert it to miniSEED 2 with EarthScope's mseedconvert."),
    (rb"CDF[\1\2\5]", "a classic NetCDF file", _pandas("xarray.open_dataset")),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it to HDF5 with h4toh5."),
    (rb"ARROW1\0|FEA1\0", "a Feather (Arrow) file", _pandas("pandas.read_feather")),
    (rb"[\x91-\x94]\x13..\0\0", "a catman .bin file", "Export it from catman as ASCII or MATLAB."),
    (rb"\|CF,2,1,", "an imc FAMOS file", EXPORT),
]
# The same of text, which must also end as the format does: a CSV may begin with a line of JSON.
TEXT = [
    (
        r"version https://git-lfs",
        b"",
        "a Git LFS pointer",
        "Fetch the file that it stands for with `git lfs pull`.",
    ),
    (
        r"(<\?xml[^>]*>\s*)?<(!doctype html|html|head>|body>)",
        b">",
        "an HTML page",
        "A download may have failed, or have needed a login. Fetch the data file itself.",
    ),
    (r"<(\?xml|[a-z])", b">", "an XML file", _pandas("pandas.read_xml")),
    (r'\{\s*["}]|\[\s*[-\d\[{"]', b"]}", "a JSON file", _pandas("pandas.read_json")),
    (
        r"(un)?corrected accelerogram.*\b(GNS|Geological)",
        b"",
        "a GeoNet V1A or V2A record",
        "Download it as miniSEED.",
    ),
    (r"(.*\n){0,12}?WID[12] +\d{4}[/\d]", b"", "a GSE record", OBSPY),
    (
        r"\* VOL1DS FILE",
        b"",
        "a BHRC record",
        "Read it with gmprocess, and save it as miniSEED.",
    ),
]
# Binary files that have no signature to rely on.
BY_SUFFIX = {
    ".dxd .dxz .d7d .d7z": ("a Dewesoft file", EXPORT),
    ".wfm .isf .trc": ("an oscilloscope's binary file", EXPORT),
    ".sgy .segy": ("a SEG-Y file", OBSPY),
    ".gcf": ("a Guralp GCF file", OBSPY),
    ".bmp .webp": ("an image", EXPORT),
}
# Zips that are documents, by a member that each has.
PACKAGES = {
    "content.xml": ("an OpenDocument file (.ods)", SAVE),
    "xl/workbook.bin": ("a binary workbook (.xlsb)", SAVE),
    "word/document.xml": ("a Word document", EXPORT),
    "ppt/presentation.xml": ("a PowerPoint file", EXPORT),
}


class Unsupported(InputError):
    """A sound file in a format that is not read."""


def unsupported(path: Path, name: str, remedy: str) -> Unsupported:
    return Unsupported(f"{path}: this is {name}, which polyrate does not read. {remedy}")


def refuse_by_content(path: Path, head: bytes, text: str | None) -> None:
    for mark, name, remedy in BINARY:
        if re.match(mark, head, re.S):
            raise unsupported(path, name, remedy)
    if path.suffix.lower() == ".mat" and (text or "").startswith("# Created by Octave"):
        raise unsupported(path, "Octave's text format", "Save it with `save -v7`.")
    for start, ends, name, remedy in TEXT:
        if re.match(start, text or "", re.I) and (not ends or _last_byte(path) in ends):
            raise unsupported(path, name, remedy)


def refuse_by_suffix(path: Path) -> None:
    for suffixes, (name, remedy) in BY_SUFFIX.items():
        if path.suffix.lower() in suffixes.split():
            raise unsupported(path, name, remedy)


def refuse_package(path: Path, members: list[str]) -> None:
    refuse_by_suffix(path)
    for member, (name, remedy) in PACKAGES.items():
        if member in members:
            raise unsupported(path, name, remedy)


def _last_byte(path: Path) -> int:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 256, 0))
        return (file.read().rstrip(b"\0\t\n\r ") or b" ")[-1]
