"""Delimited text as people save it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal, table

from polyrate.readers.text import rows as text

CLEAN = table()
SAME = {
    "title": "Bridge test, day 2\n\n" + CLEAN,
    "padded title": "Bridge test,\n,\n" + CLEAN,
    "notes": "Operator,Kim\nSerial,1234\nTime,12:05\n" + CLEAN,
    "a line of numbers in the notes": "Calibration\n1,2\n\n" + CLEAN,
    "commented header": "# logger 3\n# " + CLEAN,
    "row below the header": table("time,acc\nmean,mean"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted decimal commas": table(row='"{}";"{}"').replace(".", ",").replace(";", ","),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "aligned with units": table("  time (s)   acc (m/s^2)", row="{:10.3f} {:12.4E}"),
    "Fortran exponents": table(row="{},{:.4E}").replace("E", "D"),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "delimiter at line ends": CLEAN.replace("\n", ",\n"),
    "delimiter after data only": table(row="{},{},"),
    "index column": table(",time,acc", row="7,{},{}"),
    "unnamed last column": table("time,acc,", row="{},{},7"),
    "text column": table("site,time,note,acc", row='A,{},"a, b",{}'),
    "header again": CLEAN.replace("0.04,", "time,acc\n0.04,"),
    "comment among rows": CLEAN.replace("0.04,", "# battery low\n0.04,"),
    "footer": CLEAN + "\nTotal,2.875\nEnd of file\n",
    "end-of-file mark": CLEAN + "\x1a",
    "NUL padding": CLEAN + "\0" * 600,
    "temperature beside time": table("T,t,acc", row="20.5,{},{}"),
    "case and spaces": table(" TIME , Acc "),
}


@pytest.mark.parametrize("spelling", SAME)
def test_a_spelling_reads_as_the_clean_file(tmp_path, spelling):
    record = read(tmp_path, SAME[spelling])
    assert_channel(record.channels["acc"])
    assert record.warnings == []


@pytest.mark.parametrize(
    "header",
    [
        "time (s),acc (g)",
        "Time [s],ACC [G]",
        "t/s,acc / g",
        "time in s,acc in g",
        "time,acc\ns,g",
        "time,acc\n[s],[g]",
        "time,acc\n,g",
        "s,g\ntime,acc",
        "time_s,acc_g",
        "time,acc\nsec,G's",
        'time,"acc, g"',
    ],
)
def test_units_in_the_header(tmp_path, header):
    assert_channel(read(tmp_path, table(header)).channels["acc"], values=VALUES * 9.80665)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    delimiter=st.sampled_from([",", ";", "\t", "|", "   ", ", ", " ; "]),
    comma=st.booleans(),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    title=st.sampled_from(["", "Br\xfccke 7, Messung 2\n", "# run: 12\n# rate: 50 Hz\n\n"]),
    units=st.sampled_from(["in names", "in a row", "no header"]),
    number=st.sampled_from(["{:.3f}", "{:.6e}", "{:+.4f}", "{:g}"]),
    marker=st.sampled_from(["NaN", "#N/A", "n/a", "NULL", "-9999"]),
    final_newline=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_mix_of_spellings_gives_one_record(
    tmp_path_factory,
    delimiter,
    comma,
    quoted,
    encoding,
    newline,
    title,
    units,
    number,
    marker,
    final_newline,
    seed,
):
    rng = np.random.default_rng(seed)
    time, values = np.arange(40) / 50, rng.normal(0, 30, (2, 40)).round(3)
    rows = [[number.format(cell) for cell in row] for row in zip(time, *values, strict=True)]
    rows[gap := rng.integers(40)][1] = marker
    if comma:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    rows[:0] = {
        "in names": [["Zeit (s)", "acc (mg)", "H\xf6he (\xb5m)"]],
        "in a row": [["time", "acc", "H\xf6he"], ["s", "mg", "\xb5m"]],
        "no header": [],
    }[units]
    if quoted or (comma and "," in delimiter):
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    content = title + "\n".join(delimiter.join(row) for row in rows) + "\n" * final_newline
    first, second = "", 'column = "h\xf6he"'
    if not rows[0][0].strip('"')[0].isalpha():
        first, second = 'column = 2, unit = "mg"', 'column = 3, unit = "um"'

    file = {"a.txt": content.replace("\n", newline).encode(encoding)}
    folder = tmp_path_factory.mktemp("mix")
    channels = read(folder, file, acc=first, up=f'type = "displacement", {second}').channels

    assert_channel(channels["acc"], np.delete(time, gap), np.delete(values[0], gap) * 9.80665e-3)
    assert_channel(channels["up"], time, values[1] * 1e-6)


@pytest.mark.parametrize("marker", ["", "NAN", "-", "inf", "#DIV/0!", "9.9e37", "-9999", "OVER"])
def test_no_value_drops_one_sample_of_one_channel(tmp_path, marker):
    content = table("time,acc,other", row="{},{},7").replace(",2.0,", f",{marker},")
    channels = read(tmp_path, content, all_files('missing = ["over"]'), acc="", other="").channels
    assert_channel(channels["acc"], np.delete(TIMES, 2), np.delete(VALUES, 2))
    assert len(channels["other"].time) == 8


def test_a_marker_like_number_among_its_like_is_a_value(tmp_path):
    values = [-800, -999, 700, 9999, 9000, 0, 1, 2]
    assert_channel(read(tmp_path, table(values=values)).channels["acc"], values=values)


def test_a_lost_sample_keeps_its_place_where_there_is_no_time(tmp_path):
    record = read(tmp_path, 'acc\n""\n1.5\nNaN\n2.5\n3.5\n', all_files("rate = 10"))
    assert_channel(record.channels["acc"], [0.1, 0.3, 0.4], [1.5, 2.5, 3.5])


def test_rows_of_markers_at_the_start_keep_their_place(tmp_path):
    content = "acc,b\nN/A,N/A\nERR,ERR\n1.5,1\n,\n2.5,ERR\n"
    record = read(tmp_path, content, all_files('rate = 10\nmissing = ["ERR"]'))
    assert_channel(record.channels["acc"], [0.2, 0.4], [1.5, 2.5])
    assert "line 5 has only empty cells" in record.warnings[0]


def test_a_channel_that_ends_early(tmp_path):
    content = table("", row="{},1,{}") + "".join(f"{k / 100},1,\n" for k in range(8, 3000))
    assert_channel(read(tmp_path, content, acc="column = 3").channels["acc"])


def test_a_blank_line_is_named_where_there_is_no_time(tmp_path):
    record = read(tmp_path, "acc\n1.5\n2.5\n\n3.5\n", all_files("rate = 10"))
    assert "follow line 3" in record.warnings[0]


@pytest.mark.parametrize(
    ("written", "value"),
    [("1.234,5", 1234.5), ("1 234,5", 1234.5), ("1.234", 1234), ("1,234", 1.234)],
)
def test_thousands_where_the_decimal_mark_is_proven(tmp_path, written, value):
    content = f"time;acc\n0,0;{written}\n0,1;2,5\n"
    assert read(tmp_path, content).channels["acc"].values[0] == value


def test_an_unproven_decimal_mark_is_asked_for(tmp_path):
    content, rate = "n;acc\n1;1,234\n2;2,500\n3;7,125\n", "rate = 10\n"
    assert "`decimal`" in refusal(tmp_path, content, all_files(rate))
    for mark, first in ((",", 1.234), (".", 1234)):
        record = read(tmp_path, content, all_files(f'{rate}decimal = "{mark}"'))
        assert record.channels["acc"].values[0] == first


def test_one_column_with_decimal_commas(tmp_path):
    rate = all_files("rate = 100")
    content = table("acc", row="{1}").replace(".", ",")
    assert_channel(read(tmp_path, content, rate).channels["acc"])
    assert "two whole numbers" in refusal(tmp_path, "1,5\n2,25\n3,5\n", rate, acc="column = 1")


def test_two_columns_of_whole_numbers(tmp_path):
    content = table("time_ms,acc", np.arange(8) * 10, range(8), "{},{:04}")
    assert_channel(read(tmp_path, content).channels["acc"], values=range(8))


@pytest.mark.parametrize(
    ("note", "encoding", "garbled"),
    [
        ("\u5358\u4f4d: \u03bc\u03b5", "shift_jis", True),
        ("\u5355\u4f4d", "gbk", True),
        ("\u043c\u043e\u0441\u0442", "cp1251", True),
        ("Gr\xf6\xdfe \u2013 \u201cBr\xfccke\u201d, 20 \xb0C", "cp1252", False),
        ("\u043c\u043e\u0441\u0442", "utf-8", False),
        ("\u043c\u043e\u0441\u0442", "utf-16", False),
    ],
)
def test_a_header_in_another_code_page_is_told(tmp_path, note, encoding, garbled):
    record = read(tmp_path, {"a.csv": f"# {note}\n{table()}".encode(encoding)})
    assert ["`encoding`" in warning for warning in record.warnings] == [True] * garbled


def test_another_code_page_is_stated(tmp_path):
    name = "\u043f\u043e\u043b"
    file = {"a.csv": table(f"time,{name}").encode("cp1251")}
    record = read(tmp_path, file, all_files('encoding = "cp1251"'), acc=f'column = "{name}"')
    assert_channel(record.channels["acc"])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("2.0", "2.O"), "line 4, column 'acc': '2.O' is not a number"),
        (CLEAN.replace("0.0,0.5", "0.O,0.5"), "line 2, column 'time'"),
        (CLEAN.replace("0.0,0.5", "0.0,oops"), "line 2, column 'acc'"),
        (CLEAN.replace("0.06", "oops"), "line 8: 'oops' is not a number"),
        (CLEAN.replace("0.125", "0,125"), "line 5: 3 cells"),
        (CLEAN.replace(".", ","), "both delimiter and decimal mark"),
        (CLEAN.replace(",", " ").replace(" 2.0", ""), "line 4: 1 cells"),
        (CLEAN + "acc,time\n1,0.08\n", "line 10: another header"),
        (table("time,acc,acc", row="{},{},1"), "write 2 or 3"),
        ("time,acc\n", "no rows of numbers"),
        ("", "empty"),
        ("\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0" * 9, "not text"),
        ("1," * 2**20, "a line is over"),
    ],
    ids=range(13),
)
def test_a_fault_is_named_with_its_place(tmp_path, content, words):
    message = refusal(tmp_path, content)
    assert "a.csv" in message and words in message


def test_what_is_passed_over_is_told(tmp_path):
    content = (
        table("time,acc,b", row="{},{},1").replace("0.04,", "BUFFER OVERFLOW\n0.04,") + "0.08,1"
    )
    record = read(tmp_path, content)
    assert_channel(record.channels["acc"])
    assert "cut off" in record.warnings[0] and "line 6" in record.warnings[1]


def test_line_numbers_and_values_hold_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 100)
    time, values = np.arange(300) / 100, np.arange(300) + 0.5
    content = table(times=time, values=values)
    assert_channel(read(tmp_path, content).channels["acc"], time, values)
    assert "line 279," in refusal(tmp_path, content.replace("277.5", "x"))
