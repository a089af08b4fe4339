"""Zips are read as folders, and gzips as the files within."""

import gzip
import io
import json
import stat
import tempfile
import zipfile

import numpy as np
import pytest
from one_storey import TIMES, VALUES, assert_channel, read, refusal, study_in, table

from polyrate.cli.inspect import inspect_file
from polyrate.readers.discovery import unpack
from polyrate.readers.discovery.survey import survey
from polyrate.readers.ingest.conditions import read_shared, shared_file
from polyrate.schemas.errors import InputError
from polyrate.tasks.archive.survey import content_digest, list_records, signature
from polyrate.tasks.ingest import ingest

CSV, OTHER, LATER = table(), table(values=2 * VALUES), table(times=TIMES + 0.08)
BOTH = np.arange(16) / 100, np.tile(VALUES, 2)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def gzipped(text):
    return gzip.compress(text.encode())


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    """Whatever a test unpacks is gone afterwards."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert list(folder.iterdir()) == []


DELIVERY = zipped(
    {
        "event/inner.zip": zipped({"sub\\a.csv": CSV, "README.txt": "time,acc\n0,1\n1,2\n"}),
        "__MACOSX/event/a.csv": OTHER,
        "event/._a.csv": OTHER,
        "event/map.png": b"\x89PNG\r\n\x1a\n" + bytes(40),
    }
)


@pytest.mark.parametrize(
    "file", ["", "x.zip", "*.zip", "a.csv", "A*", "sub/a.csv", "x.zip/a.csv", "inner.zip"]
)
def test_a_zip_in_the_record_or_as_the_record(tmp_path, file):
    keys = file and f'file = "{file}"'
    record = read(tmp_path, {"x.zip": DELIVERY}, acc=keys)
    assert_channel(record.channels["acc"])
    assert record.warnings == []
    (tmp_path / "x.zip").rename(tmp_path / "another name.zip")
    alone = ingest(study_in(tmp_path, acc=keys), tmp_path / "another name.zip")
    assert_channel(alone.channels["acc"])
    assert alone.digest == record.digest == read(tmp_path, CSV).digest


@pytest.mark.parametrize("file", ["", "a.csv", "a.csv.gz", "*.csv"])
def test_a_gzip(tmp_path, file):
    record = read(tmp_path, {"a.csv.gz": gzipped(CSV)}, acc=file and f'file = "{file}"')
    assert_channel(record.channels["acc"])


@pytest.mark.parametrize("glob", ["*", "x.zip", "a.txt", "x.zip/*.txt", "sub/a.txt"])
def test_files_tables_reach_members(tmp_path, glob):
    files = {"x.zip": zipped({"sub/a.txt.gz": gzipped(table("acc", row="{1}"))})}
    record = read(tmp_path, files, f'[files."{glob}"]\nrate = 100\n')
    assert_channel(record.channels["acc"])
    assert record.warnings == []


@pytest.mark.parametrize("file", ["", "a*", "*.csv"])
def test_downloads_beside_the_data_change_nothing(tmp_path, file):
    np.savez(tmp_path / "a.npz", time=TIMES, acc=3 * VALUES)
    files = {"a.csv": CSV, "a.zip": zipped({"a.csv": OTHER}), "a.csv.gz": gzipped(OTHER)}
    record = read(tmp_path, files | {"b.zip": b"PK\x03\x04"}, acc=file and f'file = "{file}"')
    assert_channel(record.channels["acc"])
    assert record.warnings == []


@pytest.mark.parametrize(
    ("files", "glob"),
    [
        ({"1.csv.gz": gzipped(CSV), "2.csv": LATER}, "*.csv"),
        ({"x.zip": zipped({"1.csv": CSV, "2.csv": LATER})}, "*.csv"),
        ({"1.zip": zipped({"a.csv": CSV}), "2.zip": zipped({"a.csv": LATER})}, "*.zip"),
        ({"1.zip": zipped({"a.csv": CSV}), "2.zip": zipped({"a.csv": LATER})}, "*.zip/a.csv"),
    ],
)
def test_parts_are_joined(tmp_path, files, glob):
    assert_channel(read(tmp_path, files, acc=f'file = "{glob}"').channels["acc"], *BOTH)


def test_no_part_is_lost_unnoticed(tmp_path):
    files = {"1.zip": zipped({"a.csv": CSV}), "2.zip": zipped({"a.csv": ""})}
    assert "the file is empty" in refusal(tmp_path, files, acc='file = "*.zip"')
    (warning,) = read(tmp_path, {"0.csv": CSV}, acc='file = "*"').warnings
    assert "also matches 1.zip, 2.zip" in warning


@pytest.mark.parametrize("file", ["", "x.zip", "a.csv"])
def test_members_that_share_a_column_are_not_joined_unasked(tmp_path, file):
    files = {"x.zip": zipped({"1/a.csv": CSV, "2/a.csv": LATER})}
    message = refusal(tmp_path, files, acc=file and f'file = "{file}"')
    assert "several files: x.zip/1/a.csv, x.zip/2/a.csv" in message


def test_a_folder_comes_before_its_subfolders(tmp_path):
    record = read(tmp_path, {"x.zip": zipped({"r/a.csv": CSV, "r/old/a.csv": OTHER})})
    assert_channel(record.channels["acc"])
    assert str(tmp_path / "x.zip/r/old/a.csv") in record.warnings[0]


def test_messages_name_the_zip_and_the_member(tmp_path, scratch):
    member = str(tmp_path / "x.zip/a.csv")
    spoilt = refusal(tmp_path, {"x.zip": zipped({"a.csv": CSV.replace("2.0", "two")})})
    assert spoilt.startswith(f"{member}, line 4")
    record = read(tmp_path, {"x.zip": zipped({"a.csv": CSV.replace("0.03", "pause\n0.03")})})
    assert record.warnings[0].startswith(member)
    assert record.channels["acc"].source.startswith("x.zip/a.csv")
    assert str(scratch) not in spoilt + "".join(record.warnings)


@pytest.mark.parametrize("name", ["../../a.csv", "{}/a.csv", "C:\\..\\a.csv", "aux.csv"])
def test_a_members_name_does_not_say_where_it_is_written(tmp_path, scratch, name):
    (tmp_path / "x.zip").write_bytes(zipped({name.format(tmp_path): CSV}))
    unpacker = unpack.Unpacker()
    (member,) = unpacker.members(tmp_path / "x.zip")
    assert unpacker.plain(member).resolve().parents[2] == scratch.resolve()
    assert [file.name for file in tmp_path.iterdir()] == ["x.zip"]


def test_links_are_not_followed(tmp_path):
    link = zipfile.ZipInfo("b.csv")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    (tmp_path / "x.zip").write_bytes(zipped({link: "../a.csv"}))
    assert unpack.Unpacker().members(tmp_path / "x.zip") == []


def encrypted():
    content = bytearray(zipped({"a.csv": CSV}))
    content[content.index(b"PK\x01\x02") + 8] |= 1
    return bytes(content)


def nested(depth):
    return zipped({"x.zip": nested(depth - 1)} if depth > 1 else {"a.csv": CSV})


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("x.zip", zipped({"a.csv": CSV})[:-30], "cut short"),
        ("x.csv.gz", gzipped(CSV)[:-12], "cut short"),
        ("x.zip", encrypted(), "encrypted"),
        ("x.zip", zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2), "Unpack it yourself"),
        ("x.zip", zipped({"a.csv": CSV * 999}), "limit of 9,000 bytes"),
        ("x.csv.gz", gzipped(CSV * 999), "limit of 9,000 bytes"),
        ("x.zip", zipped({f"{n}.csv": CSV for n in range(11)}), "over 10 members"),
        ("x.zip", nested(5), "over 4 deep"),
        ("x.zip", zipped({"a.csv": CSV, "./a.csv": OTHER}), "two files of this name"),
    ],
    ids=range(9),
)
def test_refusals(tmp_path, monkeypatch, name, content, words, named):
    monkeypatch.setattr(unpack, "MAX_UNPACKED_BYTES", 9000)
    monkeypatch.setattr(unpack, "MAX_ZIP_MEMBERS", 10)
    message = refusal(tmp_path, {name: content}, acc=f'file = "{name}"' if named else "")
    assert words in message
    assert message.startswith(str(tmp_path / name))


def test_inspect(tmp_path, capsys):
    (file := tmp_path / "x.zip").write_bytes(DELIVERY)
    inspect_file(file, as_json=True)
    (listed,) = json.loads(capsys.readouterr().out)
    inner = "event/inner.zip/sub/a.csv"
    assert listed == {"column": "acc", "samples": 8, "rate": 100, "unit": None, "file": inner}
    assert survey(file / inner).channels[0].samples == 8
    with pytest.raises(InputError, match="no such file"):
        survey(file / "b.csv")


@pytest.mark.parametrize("file", ["weather.zip", "weather.zip/air.csv", "air.csv"])
def test_packed_conditions(tmp_path, file):
    air = "time,air (degC)\n2024-03-25 10:00:00,4\n2024-03-25 11:00:00,6\n"
    (tmp_path / "weather.zip").write_bytes(zipped({"air.csv": air}))
    (tmp_path / "air.csv.gz").write_bytes(gzipped(air))
    more = f'[conditions]\nair = {{ type = "temperature", file = "{file}" }}'
    study = study_in(tmp_path, more)
    shared = shared_file(study, study.conditions["air"], tmp_path)
    assert list(read_shared(study, "air", shared, []).values) == [4, 6]
    assert read(tmp_path, CSV, more).conditions == {"air": 5}


@pytest.mark.parametrize("keys", ["", 'file = "a.csv"'])
def test_an_archive_of_zips_is_listed_without_unpacking(tmp_path, monkeypatch, keys):
    for day in (1, 2, 10):
        (tmp_path / f"day{day}.zip").write_bytes(zipped({"a.csv": CSV}))
    study = study_in(tmp_path, acc=keys)
    monkeypatch.setattr(zipfile, "ZipFile", None)
    records = list_records(study, tmp_path, tmp_path / "out")
    assert list(records) == ["day1", "day2", "day10"]
    before = signature(study, records["day1"]), content_digest(study, records["day1"])
    records["day1"].write_bytes(b"PK")
    assert signature(study, records["day1"]) != before[0]
    assert content_digest(study, records["day1"]) != before[1]


def test_strays_among_an_archives_records_are_no_records(tmp_path):
    for day in range(6):
        (tmp_path / f"day{day}.csv").write_text(CSV)
    np.savez(tmp_path / "model.npz", K=np.eye(2))
    (tmp_path / "day0.zip").write_bytes(zipped({"a.csv": CSV}))
    (tmp_path / "backup.zip").write_bytes(
        zipped({"day1.csv": (tmp_path / "day1.csv").read_bytes()})
    )
    (tmp_path / "photos.zip").write_bytes(zipped({"pier.jpg": b"\xff\xd8\xff"}))
    (tmp_path / "day6.zip").write_bytes(zipped({"a.csv": CSV}))
    (tmp_path / "day7.csv.gz").write_bytes(gzipped(CSV))
    records = list_records(study_in(tmp_path), tmp_path, tmp_path / "out")
    assert list(records) == [f"day{day}" for day in range(8)]
