"""Which encoding a text file is in."""

import codecs
import re

from polyrate.schemas.errors import InputError

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


# Bytes that are not UTF-8 are read as Western Windows text, so no one need choose between them.
FALLBACK = "polyrate.cp1252"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(FALLBACK, _as_western)


def is_foreign(head: bytes) -> bool:
    """Whether text is neither Unicode nor Western, whose odd letters stand alone."""
    if head.decode("utf-8", "ignore").encode() == head or b"\0" in head:  # UTF-8, or wider
        return False
    return bool(re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].?){3}", head))


def detect_encoding(head: bytes, where: str, stated: str | None = None) -> str:
    """The encoding of a file that begins with `head`. Decode it with `errors=FALLBACK`."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    if stated:
        return stated
    start = head[:512].rstrip(b"\0")
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(byte < 9 for byte in start) > 4:
        raise InputError(
            f"{where}: this is not text, nor a binary format that polyrate reads. Export it as CSV "
            "from the program that wrote it. ObsPy converts most seismic recorders' files."
        )
    return "utf-8"
