"""Text that is not one named column for each channel: shifted names, wrapped and long tables."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal, table

from polyrate.readers.discovery.survey import survey

TIME = np.arange(122) / 100
FIRST = np.round(np.sin(30 * TIME) + 0.3 * np.sin(7 * TIME), 4)
SECOND = np.round(2 * np.cos(20 * TIME), 4)
RATE = all_files("rate = 100")


@pytest.mark.parametrize(
    "header",
    [
        ";Headers, time,other,acc",
        "#Fields:,time,other,acc",
        "# Columns: time, other, acc",
        "#,time,other,acc",
        "Spalten,time,other,acc",
        "time,,other,,acc",
        "time,other, north,acc",
        "time,other (1,2),acc",
        "time,other,acc,comment",
    ],
)
@pytest.mark.parametrize("keys", ["", "time = false\nrate = 100"])
def test_more_names_than_columns(tmp_path, header, keys):
    record = read(tmp_path, table(header, row="{},7,{}"), all_files(keys))
    assert_channel(record.channels["acc"])
    assert record.warnings == []


@pytest.mark.parametrize("setting", ["#Peak E: 8.3 -9.9", "Second channel = E:"])
def test_a_setting_with_a_word_for_each_column_gives_no_names(tmp_path, setting):
    content = table(f"{setting}\n#Data: 4F10.3", row="{0} {1} 0.5 0.25")
    assert "no column" in refusal(tmp_path, content, acc='column = "E:"')
    assert_channel(read(tmp_path, content, acc='file = "a.csv", column = 2').channels["acc"])


def test_settings_with_a_value_for_each_channel_are_neither_names_nor_rows(tmp_path):
    settings = "Trace,other,acc\nSize,8,8\nVUnit,V,g\nSampleRate,100,100\nHUnit,s,s\nFirst,1,1\n"
    settings += "Date,2024/03/25,2024/03/25\n"
    channel = read(tmp_path, table(settings, row=",0.5,{1}")).channels["acc"]
    assert_channel(channel, values=VALUES * 9.80665)


def test_a_row_of_units_below_several_rows_of_settings(tmp_path):
    settings = "fs,100\nChannel,other,acc\nRange,10,10\nGain,1,1\nOffset,0,0\nUnit,V,g"
    channel = read(tmp_path, table(settings, row="{},0.5,{}")).channels["acc"]
    assert_channel(channel, values=VALUES * 9.80665)


@pytest.mark.parametrize("between", ["", "# a remark", "paused"])
def test_rows_that_begin_with_a_word_are_not_settings(tmp_path, between):
    content = table("state,time,acc", row="ok,{},{}").replace("ok,0.02", f"{between}\nok,0.02")
    assert_channel(read(tmp_path, content).channels["acc"])


def test_a_name_may_hold_a_colon_and_a_number(tmp_path):
    assert_channel(read(tmp_path, table("time,Ch: 1"), acc='column = "Ch: 1"').channels["acc"])


def test_names_left_over_are_told(tmp_path):
    record = read(tmp_path, table("time,acc,spare"))
    assert_channel(record.channels["acc"])
    assert "3 names for 2 columns" in record.warnings[0]


def test_names_that_nothing_lines_up_are_asked_for(tmp_path):
    content = table("run,other,acc", row="7,{1}")
    assert "`names`" in refusal(tmp_path, content, RATE)
    named = all_files('rate = 100\nnames = ["other", "acc"]')
    assert_channel(read(tmp_path, content, named).channels["acc"])
    assert_channel(read(tmp_path, content, RATE, acc="column = 2").channels["acc"])
    assert "lists 1 columns" in refusal(tmp_path, content, all_files('names = ["acc"]'))


def test_an_oscilloscope_with_its_time_axis_in_the_header(tmp_path):
    header = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-4.0e-02,1.0e-02"
    content = table(header, range(8), row="{},{},0.5,")
    assert_channel(read(tmp_path, content, acc='column = "CH1", scale = 1').channels["acc"])


def test_settings_beside_the_first_rows(tmp_path):
    settings = ["Record Length,122", ",", "Source,CH1", "Vertical Units,V", "Probe Atten,1.0"]
    sides = settings + [","] * 117
    content = "".join(f"{s},,{t},{v},\n" for s, t, v in zip(sides, TIME, FIRST, strict=True))
    time = all_files("time = 4")
    assert_channel(
        read(tmp_path, content, time, acc="column = 5, scale = 1").channels["acc"], TIME, FIRST
    )
    assert "raw signal" in refusal(tmp_path, content, time, acc="column = 5")


def wrapped(values, width, form="{:12.4E}"):
    rows = (values[k : k + width] for k in range(0, len(values), width))
    return "".join("".join(map(form.format, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("title", "width", "form"),
    [
        ("El Centro north south component\nNPTS=122 DT=0.01", 5, "{:12.4E}"),
        ("Motion, 122 points, dt = 0.01 s, SI", 4, "{:12.4E}"),
        ("dt = 0.01", 8, "{:10.4f}"),
        ("dt = 0.01\n122 0.01", 3, "{:.4f},"),
        ("dt = 0.01, format (2F7.4)", 2, "{:8.4f}"),
        ("122 values, dt = 0.01", 6, "{: .4E}"),
    ],
)
def test_one_channel_over_several_values_a_line(tmp_path, title, width, form):
    record = read(tmp_path, f"{title}\n{wrapped(FIRST, width, form)}END\n", acc="column = 1")
    assert_channel(record.channels["acc"], TIME, FIRST)
    assert "one channel" in refusal(tmp_path, acc="column = 2")


def test_wrapped_noise_is_known_by_its_count_and_loses_its_padding(tmp_path):
    noise = np.random.default_rng(0).normal(size=122).round(3)
    content = "NPTS = 122, DT = 0.01\n" + wrapped(np.r_[noise, 0, 0, 0], 5)
    assert_channel(read(tmp_path, content, acc="column = 1").channels["acc"], TIME, noise)


def test_wrapped_pairs_of_time_and_value(tmp_path):
    content = wrapped(np.c_[TIME, FIRST].ravel(), 6)
    assert_channel(read(tmp_path, content, acc="column = 2").channels["acc"], TIME, FIRST)


@pytest.mark.parametrize("counter", [False, True])
def test_lines_that_only_seem_wrapped_are_asked_about(tmp_path, counter):
    lines = wrapped(FIRST[:120], 5).splitlines()
    content = "".join(f"{number if counter else ''}{line}\n" for number, line in enumerate(lines))
    assert "`wrapped`" in refusal(tmp_path, content, RATE, acc="column = 1")
    one = read(tmp_path, content, RATE + "wrapped = true", acc="column = 1").channels["acc"]
    assert_channel(one, TIME[:120], FIRST[:120])
    five = read(tmp_path, content, RATE + "wrapped = false", acc=f"column = {2 + counter}")
    assert_channel(five.channels["acc"], TIME[:24], FIRST[1:120:5])


def test_a_second_wrapped_series_is_not_joined_on(tmp_path):
    content = "dt = 0.01\n" + wrapped(FIRST, 5) + "velocity\n" + wrapped(SECOND, 5)
    assert "line 26" in refusal(tmp_path, content, acc="column = 1")


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    width=st.integers(2, 8),
    rows=st.sampled_from([12, 60, 500]),
    omega=st.floats(0.05, 3),
    noise=st.sampled_from([0.001, 0.1, 10]),
    seed=st.integers(0, 99),
)
def test_floors_that_move_alike_stay_columns(tmp_path_factory, width, rows, omega, noise, seed):
    mode = np.sin(omega * np.arange(rows))[:, None] * np.linspace(0.8, 1, width)
    grid = (mode + np.random.default_rng(seed).normal(0, noise, mode.shape)).round(3)
    content = f"Test 2024, {rows} samples, dt = 0.01 s\n" + wrapped(grid.ravel(), width)
    channel = read(tmp_path_factory.mktemp("floors"), content, acc="column = 2").channels["acc"]
    assert_channel(channel, np.arange(rows) / 100, grid[:, 1])


def long_rows(row, names=("acc", "top"), late=0.0, blocks=False):
    rows = [
        (round(t + k * late, 4), k, row.format(t=round(t + k * late, 4), name=names[k], v=v))
        for k, values in enumerate((FIRST, SECOND))
        for t, v in zip(TIME, values, strict=True)
    ]
    return "".join(f"{text}\n" for *_, text in (rows if blocks else sorted(rows)))


@pytest.mark.parametrize("order", [{}, {"late": 0.005}, {"blocks": True}])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,sensor,value", "{t},{name},{v}"),
        ("what,time,reading,quality", "{name},{t},{v},1"),
        ("time,site,sensor_id,x", "{t},north,{name},{v}"),
    ],
)
def test_a_long_table_is_several_channels(tmp_path, header, row, order):
    channels = read(tmp_path, f"{header}\n{long_rows(row, **order)}", acc="", top="").channels
    assert_channel(channels["acc"], TIME, FIRST)
    assert_channel(channels["top"], TIME + order.get("late", 0), SECOND)


@pytest.mark.parametrize("column", ['"value"', "3"])
def test_a_long_tables_values_are_never_one_channel(tmp_path, column):
    content = "time,sensor,value\n" + long_rows("{t},{name},{v}")
    assert "write 'acc' or 'top'" in refusal(tmp_path, content, acc=f"column = {column}")
    listed = [(c.column, c.samples, c.rate) for c in survey(tmp_path / "a.csv").channels]
    assert listed == [("acc", 122, 100), ("top", 122, 100)]


@pytest.mark.parametrize("header", ["time,sensor_id,value\n", "time,k,value\n", ""])
@pytest.mark.parametrize("late", [0, 0.005])
def test_sensors_that_are_numbered(tmp_path, header, late):
    content = header + long_rows("{t},{name},{v}", (7, 12), late)
    keys = "" if header else all_files("time = 1")
    assert_channel(read(tmp_path, content, keys, acc='column = "7"').channels["acc"], TIME, FIRST)


def test_several_values_and_a_unit_for_each_sensor(tmp_path):
    content = "time,node,ax,ay\n" + long_rows("{t},{name},0.5,{v}")
    channel = read(tmp_path, content, acc='column = "top/ay"').channels["acc"]
    assert_channel(channel, TIME, SECOND)
    rows = long_rows("{t},{name},{v},{name}").replace("acc\n", "g\n").replace("top\n", "mm\n")
    channels = read(
        tmp_path, "time,tag,value,unit\n" + rows, acc="", top='type = "displacement"'
    ).channels
    assert_channel(channels["acc"], TIME, FIRST * 9.80665)
    assert_channel(channels["top"], TIME, SECOND / 1000)


def test_rows_of_two_sensors_with_no_name_are_not_spread_over_the_step(tmp_path):
    assert "`channel`" in refusal(tmp_path, "time,acc\n" + long_rows("{t},{v}"))


@pytest.mark.parametrize(
    ("name", "words"),
    [("status", ["OK"] * 100 + ["WARN"] * 22), ("toggle", ["a", "b"] * 61), ("bit", [0, 1] * 61)],
)
def test_a_flag_beside_one_channel_does_not_split_it(tmp_path, name, words):
    rows = "".join(f"{t},{word},{v}\n" for t, word, v in zip(TIME, words, FIRST, strict=True))
    assert_channel(read(tmp_path, f"time,{name},acc\n{rows}").channels["acc"], TIME, FIRST)


def test_the_study_says_which_column_names_the_sensor(tmp_path):
    content = table("time,name,acc", row="{},x,{}").replace("x,-", "y,-")
    assert_channel(read(tmp_path, content, all_files("channel = false")).channels["acc"])
    named = read(tmp_path, content.replace("name", "k"), all_files('channel = "k"'), y="")
    assert_channel(named.channels["y"], TIMES[VALUES < 0] - 0.01, VALUES[VALUES < 0])


def flux(field, values, host="", annotated=True):
    notes = "#group,false,false,true,true,false,false,true,true" + ",true" * bool(host)
    notes += "\n#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double"
    notes += "\n#default,_result,,,,,,,\n"
    header = ",result,table,_start,_stop,_time,_value,_field,_measurement" + ",host" * bool(host)
    day = "2024-03-25T10:00"
    rows = "".join(
        f",,0,{day}:00Z,{day}:09Z,{day}:{t:05.2f}Z,{v},{field},deck{',' * bool(host)}{host}\r\n"
        for t, v in zip(TIME, values, strict=True)
    )
    return f"{notes * annotated}{header}\n{rows}\n"


@pytest.mark.parametrize("annotated", [True, False])
def test_influxdbs_csv(tmp_path, annotated):
    one = flux("acc", FIRST, annotated=annotated)
    for column in ("acc", "_value"):
        assert_channel(read(tmp_path, one, acc=f'column = "{column}"').channels["acc"], TIME, FIRST)
    several = one + flux("state", ["on"] * 122, "", annotated) + flux("top", SECOND, "7", annotated)
    channels = read(tmp_path, several, acc="", top="").channels
    assert_channel(channels["acc"], TIME, FIRST)
    assert_channel(channels["top"], TIME, SECOND)
    hosts = flux("acc", FIRST, "7", annotated) + flux("acc", SECOND, "8", annotated)
    assert_channel(read(tmp_path, hosts, acc='column = "8"').channels["acc"], TIME, SECOND)


def test_influxdbs_line_protocol(tmp_path):
    content = "# DML\n" + "".join(
        f'deck,site=a\\ b acc={a},top={b},n=3i,s="x, y" {1711360800_000_000_000 + k * 10**7}\n'
        for k, (a, b) in enumerate(zip(FIRST, SECOND, strict=True))
    )
    channels = read(tmp_path, {"a.txt": content}, acc="", top="").channels
    assert_channel(channels["acc"], TIME, FIRST)
    assert_channel(channels["top"], TIME, SECOND)


@pytest.mark.parametrize("form", ["parquet", "categories", "numbers", "excel"])
def test_a_long_table_in_other_formats(tmp_path, form):
    names = (7, 12) if form == "numbers" else ("acc", "top")
    frame = pd.read_csv(io.StringIO("time,k,value\n" + long_rows("{t},{name},{v}", names)))
    if form == "excel":
        frame.to_excel(tmp_path / "a.xlsx", index=False)
    else:
        frame.astype({"k": "category"} if form == "categories" else {}).to_parquet(
            tmp_path / "a.pq"
        )
    assert_channel(read(tmp_path, acc=f'column = "{names[1]}"').channels["acc"], TIME, SECOND)


def test_rows_that_name_no_sensor_are_told(tmp_path):
    content = "time,sensor,value\n" + long_rows("{t},{name},{v}").replace("0.5,acc", "0.5,")
    record = read(tmp_path, content, top="")
    assert_channel(record.channels["top"], TIME, SECOND)
    assert "1 rows name no sensor" in record.warnings[0]


def test_counts_near_their_noise_are_no_sensor_numbers(tmp_path):
    counts = np.random.default_rng(0).integers(2046, 2051, 122)
    rows = "".join(f"{t},{c},{2 * c}\n" for t, c in zip(TIME, counts, strict=True))
    assert_channel(read(tmp_path, "time,x,acc\n" + rows).channels["acc"], TIME, 2 * counts)


@pytest.mark.parametrize("delimiter", [";", "\t", ", "])
def test_influxdbs_csv_saved_by_a_spreadsheet(tmp_path, delimiter):
    content = "Export\n" + flux("acc", FIRST).replace(",", delimiter)
    assert_channel(read(tmp_path, content).channels["acc"], TIME, FIRST)


def test_a_fortran_format_may_be_that_of_true_columns(tmp_path):
    grid = np.random.default_rng(0).normal(size=(122, 6)).round(3)
    content = "# 122 points, format (6E12.4)\n" + wrapped(grid.ravel(), 6)
    channel = read(tmp_path, content, RATE, acc="column = 1").channels["acc"]
    assert_channel(channel, TIME, grid[:, 0])


@pytest.mark.parametrize(("title", "size"), [("", 0.5), ("Artificial ground motion\n", 100)])
def test_a_noisy_wrapped_motion_is_asked_about(tmp_path, title, size):
    values = np.sin(0.5 * np.arange(3000)) + np.random.default_rng(0).normal(0, size, 3000)
    assert "`wrapped`" in refusal(tmp_path, title + wrapped(values, 5), RATE, acc="column = 1")


def test_all_values_on_one_line_or_on_numbered_cards(tmp_path):
    assert_channel(
        read(tmp_path, wrapped(FIRST, 122), RATE, acc="column = 1").channels["acc"], TIME, FIRST
    )
    cards = "".join(f"{line} {k}\n" for k, line in enumerate(wrapped(FIRST, 8).splitlines()))
    assert_channel(read(tmp_path, cards, RATE, acc="column = 1").channels["acc"], TIME, FIRST)


@pytest.mark.parametrize("header", ["time,place,value", "time,sensor,x"])
def test_a_long_table_of_noise_is_known_by_its_headings(tmp_path, header):
    noise = np.random.default_rng(0).normal(size=244).round(3)
    rows = "".join(f"{k / 200},{('acc', 'top')[k % 2]},{v}\n" for k, v in enumerate(noise))
    assert_channel(read(tmp_path, f"{header}\n{rows}").channels["acc"], TIME, noise[::2])


def test_a_rolling_counter_names_no_sensor(tmp_path):
    rows = "".join(f"{t},{k % 8},{v}\n" for k, (t, v) in enumerate(zip(TIME, FIRST, strict=True)))
    assert_channel(read(tmp_path, f"time,id,acc\n{rows}").channels["acc"], TIME, FIRST)


def test_doubled_tabs_over_rows_that_end_in_one(tmp_path):
    content = table("time\t\tacc\tb", row="{}\t{}\t7\t")
    assert_channel(read(tmp_path, content).channels["acc"])
