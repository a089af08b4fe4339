"""A format is known by its content, and one that is not read is named."""

import bz2
import gzip
import io
import lzma
import pickle
import tarfile

import pandas as pd
import pytest
from one_storey import TIMES, VALUES, assert_channel, read, refusal, table
from readers.test_packed import zipped
from scipy.io import wavfile

FRAME = pd.DataFrame({"time": TIMES, "acc": VALUES})
CSV = table().encode()


def saved(write):
    write(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("name", ["a.mat", "a.zip", "a.xlsx", "a.parquet", "a.v2", "a.csv.gz"])
def test_text_under_another_suffix(tmp_path, name):
    assert_channel(read(tmp_path, {name: CSV}).channels["acc"])


@pytest.mark.parametrize(
    "content",
    [
        saved(FRAME.to_parquet),
        saved(lambda file: FRAME.to_excel(file, index=False)),
        zipped({"a.csv": CSV}),
        gzip.compress(CSV),
    ],
    ids=["parquet", "excel", "zip", "gzip"],
)
def test_another_format_under_a_suffix_of_text(tmp_path, content):
    assert_channel(read(tmp_path, {"a.dat": content}).channels["acc"])


def test_peer_as_txt(tmp_path):
    text = "A DATABASE\nA QUAKE\nACCELERATION TIME HISTORY IN UNITS OF G\nNPTS= 4, DT= .01 SEC\n"
    record = read(tmp_path, {"a.txt": text + " .5 -1.25 2\n .125\n"}, acc='file = "a.txt"')
    assert_channel(record.channels["acc"], TIMES[:4], VALUES[:4] * 9.80665)


def test_uff_as_txt(tmp_path):
    import pyuff

    signal = pyuff.prepare_58(
        binary=0, func_type=1, rsp_node=1, rsp_dir=1, ref_node=1, ref_dir=1, id1="acc",
        data=VALUES, x=TIMES, abscissa_spacing=1, abscissa_spec_data_type=17,
        ordinate_spec_data_type=12, orddenom_spec_data_type=0, ordinate_axis_units_lab="m/s2",
    )  # fmt: skip
    pyuff.UFF(str(tmp_path / "a.txt")).write_sets(signal, "add")
    assert_channel(read(tmp_path).channels["acc"])


@pytest.mark.parametrize("first", ['{"logger": "A"}', "<header>", "[Data]"])
def test_a_first_line_does_not_make_a_table_json_or_xml(tmp_path, first):
    assert_channel(read(tmp_path, f"{first}\n{table()}").channels["acc"])


def test_an_origin_and_its_place_do_not_make_a_table_k_net(tmp_path):
    notes = "Origin Time 25/03/2024 10:00:00\nLat. 31.2 N\nLong. 78.4 E\nDepth (Km) 12\n"
    assert_channel(read(tmp_path, notes + table()).channels["acc"])


TAR = tarfile.TarInfo("a.csv").tobuf() + bytes(1024)
UNREAD = {
    "7z": b"7z\xbc\xaf\x27\x1c\0\4",
    "RAR": b"Rar!\x1a\x07\0",
    "tar": TAR,
    "a tar": gzip.compress(TAR),
    "bz2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    ".xls": b"\xd0\xcf\x11\xe0\xa1\xb1",
    ".ods": zipped({"mimetype": "", "content.xml": ""}),
    "PDF": b"%PDF-1.7\n1 0 obj\n",
    "PNG": b"\x89PNG\r\n\x1a\n",
    "SQLite": b"SQLite format 3\0",
    "pickle": pickle.dumps(FRAME),
    "WAV": saved(lambda file: wavfile.write(file, 100, VALUES)),
    "TOB": b'"TOB1","station"\r\n',
    "MDF": b"MDF     4.10    ",
    "Feather": saved(FRAME.to_feather),
    "REF TEK": b"EH".ljust(1024, b"\0") + b"DT".ljust(1024, b"\1"),
    "GSE": b"BEGIN GSE2.0\nWID2 2024/03/25 10:00:00.000 STA   HNZ      INT   4\nDAT2\n1 2\n3 4\n",
    "BHRC": b"* VOL1DS FILE:  1234/01\n1 2\n3 4\n",
    "NetCDF": b"CDF\1\0\0\0\0",
    "JSON": FRAME.to_json(orient="values", indent=1).encode(),
    "XML": b"<?xml version='1.0'?>\n<a>1</a>\n",
    "HTML": b"<!DOCTYPE html>\n<html>404</html>",
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\nsize 12\n",
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_format_that_is_not_read_is_named(tmp_path, name):
    for keys in ("", 'file = "a.bin"'):
        message = refusal(tmp_path, {"a.bin": UNREAD[name]}, acc=keys).removeprefix(str(tmp_path))
        assert name in message.split("which polyrate does not read")[0]
        assert "does not read" in message and "damaged" not in message
