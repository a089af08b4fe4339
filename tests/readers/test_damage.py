"""Damaged text gives a valid result or one of our own errors, and nothing else."""

import random
import re

import pytest
from one_storey import all_files, read, table
from readers.test_formats import catman, lvm, lvm_in_segments, toa5, xsens_mt
from readers.test_study import BEAM, STUDY

from polyrate.readers.discovery.survey import survey
from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
from polyrate.schemas.samples import validate_channel
from readers import test_strong_motion as records

DRAWS = 100
SCRAPS = [
    *[bytes([byte]) for byte in b"\0\t\n\r \"#'(),-./09:;=E[\\]e{}\x81\xff"],
    *[
        b"\xff\xfe",
        b"NaN",
        b"1e999",
        b"1e308",
        b"9" * 30,
        b"true",
        b"[]",
        b"{}",
        b"time",
        b'""',
        b"-1",
        b"0",
    ],
]


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, other = sorted(rng.randrange(len(content) + 1) for _ in range(2))
        word = rng.choice([*re.finditer(rb"[\w.]+|$", content)])
        lines = content.splitlines(keepends=True)
        content = rng.choice(
            [
                content[:at] + rng.choice(SCRAPS) + content[at + rng.randrange(2) :],
                content[: word.start()] + rng.choice(SCRAPS) + content[word.end() :],
                content[:at] + content[other:],
                content[:other] + content[at:],
                content[:other],
                b"".join(line for line in lines if rng.random() > 0.1),
            ]
        )
    return content


def plain(folder):
    (folder / "a.csv").write_text("Rate: 100 Hz\n" + table("time (s),acc (g)"))


def german(folder):
    rows = table("Datum;Zeit;acc\n;;mg", range(8), row="25.03.2024;10:00:00,0{};{}")
    (folder / "a.csv").write_text(re.sub(r"\.(\d+\n)", r",\1", rows), encoding="utf-16")


def aligned(folder):
    (folder / "a.dat").write_text(table("t  acc", row="{:8.3f} {:12.4e}"))


def peer(folder):
    (folder / "a.at2").write_text("PEER\n\nUNITS OF G\nNPTS= 4, DT= .01 SEC\n.1 .2 -.3\n.4E-01\n")


def csmip(folder):
    (folder / "a.v2").write_text(records.csmip())


def cosmos(folder):
    (folder / "a.v2c").write_text(records.cosmos())


@pytest.mark.parametrize(
    "write",
    [
        csmip,
        cosmos,
        plain,
        german,
        aligned,
        toa5,
        catman,
        lvm,
        lvm_in_segments,
        xsens_mt,
        peer,
    ],
)
def test_data(tmp_path, write):
    write(tmp_path)
    (file,) = tmp_path.iterdir()
    whole, rng, outcomes = file.read_bytes(), random.Random(7), set()
    for _ in range(DRAWS):
        file.write_bytes(damaged(whole, rng))
        try:
            record = read(tmp_path, None, all_files(""), acc=f'file = "{file.name}"')
            survey(file)
        except InputError as error:
            assert error.__cause__ is None, file.read_bytes()  # foreseen, not merely caught
            assert file.name in str(error)
            outcomes.add("refused")
        else:
            validate_channel("acc", record.channels["acc"])
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("text", [STUDY, BEAM], ids=["frame", "beam"])
def test_studies(tmp_path, text):
    file, rng, refused = tmp_path / "study.toml", random.Random(7), 0
    for _ in range(10 * DRAWS):
        file.write_bytes(damaged(text.encode(), rng))
        try:
            load_study(file)
        except InputError as error:
            assert str(error).startswith(str(file))
            refused += 1
    assert 0 < refused < 10 * DRAWS
