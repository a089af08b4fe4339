"""Time in its many spellings, and clocks that are wrong."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal, table

MIDNIGHT = datetime(2024, 3, 25, 23, 59, 59, 999_500)
FINE = np.array([0, 251, 497, 750, 1003, 1250, 1520, 1751])  # microseconds, uneven on purpose
EPOCH = 1_711_411_199_999_500  # MIDNIGHT, in microseconds


def stamps(form, start=MIDNIGHT, microseconds=FINE):
    return [(start + timedelta(microseconds=int(us))).strftime(form) for us in microseconds]


def ramp(times, header="time,acc", row="{},{}"):
    return table(header, times, np.arange(len(times)) + 0.5, row)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S.%f +0530",
        "%Y/%m/%d %H:%M:%S.%f UTC",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%b %d, %Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%M:%S.%f",
    ],
)
def test_dates_keep_their_microseconds_across_midnight(tmp_path, form):
    record = read(tmp_path, table("stamp;acc", stamps(form), row="{};{}"))
    assert_channel(record.channels["acc"], FINE / 1e6)


@pytest.mark.parametrize(("header", "gap"), [("Date,Time,acc", ","), ("time acc", " ")])
def test_day_and_time_in_two_columns(tmp_path, header, gap):
    content = table(header, stamps(f"%Y-%m-%d{gap}%H:%M:%S.%f"), row="{}" + gap + "{}")
    assert_channel(read(tmp_path, content).channels["acc"], FINE / 1e6)


@pytest.mark.parametrize(
    ("header", "times", "keys"),
    [
        ("time", [f"{(EPOCH + us) / 1e6:.6f}" for us in FINE], ""),
        ("timestamp", [f"{(EPOCH + us) / 1e3:.3f}" for us in FINE], ""),
        ("time", EPOCH + FINE, ""),
        ("time", (EPOCH + FINE) * 1000, ""),
        ("time_us", FINE + 77, ""),
        ("Time (ms)", FINE / 1000, ""),
        ("tick", FINE, 'time = "tick"\ntime_unit = "\xb5s"'),
        ("time", FINE / 6e7, 'time_unit = "min"'),
        ("SampleTimeFine", (FINE + 2**32 - 600) % 2**32, ""),
    ],
)
def test_counts_in_any_unit(tmp_path, header, times, keys):
    record = read(tmp_path, table(f"{header},acc", times), all_files(keys))
    assert_channel(record.channels["acc"], FINE / 1e6)


def test_a_workbooks_dates_keep_ten_microseconds(tmp_path):
    dates = pd.Timestamp(MIDNIGHT) + pd.to_timedelta(10 * FINE, "us")
    pd.DataFrame({"time": dates, "acc": VALUES}).to_excel(tmp_path / "a.xlsx")
    assert_channel(read(tmp_path).channels["acc"], FINE / 1e5)


@pytest.mark.parametrize("kind", ["naive", "zoned", "elapsed", "index", "text"])
def test_parquet_times(tmp_path, kind):
    elapsed = pd.to_timedelta(FINE, "us")
    dates = pd.Timestamp(MIDNIGHT) + elapsed
    time = {"zoned": dates.tz_localize("UTC"), "elapsed": elapsed, "text": dates.astype(str)}
    frame = pd.DataFrame({"acc": VALUES, "time": time.get(kind, dates)})
    (frame.set_index("time").rename_axis(None) if kind == "index" else frame).to_parquet(
        tmp_path / "a.parquet"
    )
    assert_channel(read(tmp_path).channels["acc"], FINE / 1e6)


@pytest.mark.parametrize(
    ("rate", "form"),
    [
        (30, "{:.3f}"),
        (30, "{:.2f}"),
        (30, "{:.5g}"),
        (60, "{:.2f}"),
        (128, "{:.4f}"),
        (400, "{:.3f}"),
        (1024, "{:.3f}"),
        (2000, "{:.3f}"),
        (30000 / 1001, "{:.3f}"),
        (51.2, "{:.3f}"),
    ],
)
def test_rounded_times_are_a_steady_rate(tmp_path, rate, form):
    time = np.arange(2000) / rate
    channel = read(tmp_path, ramp(time, row=form + ",{}")).channels["acc"]
    np.testing.assert_allclose(channel.time, time, rtol=0, atol=1e-9)


def test_rounded_times_with_a_gap_and_a_late_start(tmp_path):
    time = np.delete(np.arange(4, 600), range(100, 131)) / 30
    files = {"a.csv": ramp(time, row="{:.3f},{}"), "b.csv": ramp(np.arange(99) / 4, "t,other")}
    channel = read(tmp_path, files, acc="", other="").channels["acc"]
    np.testing.assert_allclose(channel.time, time, rtol=0, atol=1e-9)


def test_single_precision_times_are_a_steady_rate(tmp_path):
    time = np.arange(50_000) / 500
    pd.DataFrame({"time": time, "acc": time}, dtype="float32").to_parquet(tmp_path / "a.parquet")
    np.testing.assert_allclose(read(tmp_path).channels["acc"].time, time, rtol=0, atol=1e-9)


def test_stamps_of_whole_seconds_are_spread_and_that_is_told(tmp_path):
    time = np.arange(7, 207) / 20
    record = read(tmp_path, ramp(stamps("%Y-%m-%d %H:%M:%S", datetime(2024, 1, 1), time * 1e6)))
    np.testing.assert_allclose(record.channels["acc"].time, time - time[0], atol=1e-9)
    assert "20 Hz" in record.warnings[0]


@pytest.mark.parametrize("fault", ["jitter", "one lost", "many lost", "every tenth lost"])
def test_uneven_times_are_left_as_they_are(tmp_path, fault):
    rng, even = np.random.default_rng(1), np.arange(1000) / 100
    time = {
        "jitter": (even + rng.uniform(-0.002, 0.002, 1000)).round(4),
        "one lost": np.delete(even, 500),
        "many lost": even[rng.random(1000) > 0.3],
        "every tenth lost": np.delete(even, slice(5, None, 10)),
    }[fault]
    channel = read(tmp_path, ramp(time)).channels["acc"]
    np.testing.assert_allclose(channel.time, time - time[0], rtol=0, atol=1e-9)


def test_rows_written_twice_count_once(tmp_path):
    rows = [0, 1, 1, 2, 3, 4, 3, 4, 5, 6, 7]
    assert_channel(read(tmp_path, table(times=TIMES[rows], values=VALUES[rows])).channels["acc"])


def test_each_group_of_channels_has_its_own_time(tmp_path):
    content = "time,acc,time,slow\n0,1,0,5\n0.1,2,0.5,6\n0.2,3,,\n0.3,4\n"
    channels = read(tmp_path, content, acc="", slow="").channels
    assert_channel(channels["acc"], [0, 0.1, 0.2, 0.3], [1, 2, 3, 4])
    assert_channel(channels["slow"], [0, 0.5], [5, 6])


TWO_DAYS = stamps("%d/%m/%Y %H:%M:%S.%f", MIDNIGHT.replace(day=4), TIMES * 1e6)


@pytest.mark.parametrize(
    ("content", "keys", "words", "cure"),
    [
        (table(times=TWO_DAYS), "", "`date_order`", 'date_order = "dmy"'),
        (
            table(times=TIMES[[0, 1, 2, 3, 0, 1, 2, 3]]),
            "",
            "line 6: the clock runs backwards",
            "time = false\nrate = 100",
        ),
        (
            table(times=TIMES[[0, 1, 2, 2, 4, 5, 6, 7]]),
            "",
            "line 5: this time is a duplicate",
            "time = false\nrate = 100",
        ),
        (
            "Sampling rate: 200 Hz\n" + table(),
            "",
            "200 Hz, but the time column shows 100",
            'time = "time"',
        ),
        (
            "dt = 5 ms\n" + table("acc", row="{1}"),
            "rate = 100",
            "header gives a rate of 200",
            "time = false\nrate = 100",
        ),
        (table(), "rate = 50", "study gives a rate of 50", ""),
        (table(times=np.arange(8) * 10), "", "`time_unit`", 'time_unit = "ms"'),
        (table("time (s),acc"), 'time_unit = "ms"', "is in s", ""),
        (
            table(times=20240325100000 + TIMES),
            "",
            "a date run together",
            "time = false\nrate = 100",
        ),
        (table("x,acc"), "", "no time column", 'time = "x"'),
        (table("tick,acc"), 'time = "tik"', "Did you mean 'tick'", 'time = "tick"'),
    ],
    ids=range(11),
)
def test_a_doubt_is_named_and_a_key_settles_it(tmp_path, content, keys, words, cure):
    assert words in refusal(tmp_path, content, all_files(keys))
    assert_channel(read(tmp_path, content, all_files(cure)).channels["acc"])


def test_a_spreadsheets_count_of_days(tmp_path):
    content = table(times=45376.5 + TIMES / 86400)
    assert '"day"' in refusal(tmp_path, content)
    assert_channel(read(tmp_path, content, all_files('time_unit = "day"')).channels["acc"])


def test_day_and_month_do_not_matter_within_one_day(tmp_path):
    dates = stamps("%d/%m/%Y %H:%M:%S.%f", datetime(2024, 2, 1), TIMES * 1e6)
    record = read(tmp_path, table(times=dates))
    assert_channel(record.channels["acc"])
    assert "01/02/2024" in record.warnings[0]
    other = {"b.csv": table("time,other", stamps("%Y-%m-%d %H:%M:%S.%f", datetime(2024, 2, 1)))}
    assert "`date_order`" in refusal(tmp_path, other, acc="", other="")


def test_zones_and_epochs_meet_on_one_clock(tmp_path):
    micro = TIMES * 1e6
    files = {
        "a.csv": table(times=[f"{(EPOCH + us) / 1e6:.6f}" for us in micro]),
        "b.csv": table(
            "time,b",
            stamps("%Y-%m-%dT%H:%M:%S.%f-05:00", MIDNIGHT - timedelta(hours=5), micro + 20_000),
        ),
        "c.csv": table(
            "time,c", stamps("%d.%m.%Y %H:%M:%S.%f", MIDNIGHT + timedelta(hours=1), micro + 30_000)
        ),
    }
    message = refusal(tmp_path, files, acc="", b="", c="")
    assert "sensors.c" in message and "does not overlap" in message and "`timezone`" in message
    zone = '[files."c.csv"]\ntimezone = "Europe/Berlin"'
    channels = read(tmp_path, files, zone, acc="", b="", c="").channels
    assert_channel(channels["b"], TIMES + 0.02)
    assert_channel(channels["c"], TIMES + 0.03)


def test_the_hour_that_the_clocks_repeat(tmp_path):
    utc = pd.date_range("2024-10-27 00:20", periods=8, freq="10min", tz="UTC")
    content = table(times=utc.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M:%S"))
    assert "backwards" in refusal(tmp_path, content)
    record = read(tmp_path, content, all_files('timezone = "Europe/Berlin"'))
    assert_channel(record.channels["acc"], np.arange(8) * 600)


def test_dates_beside_bare_seconds_need_a_start(tmp_path):
    dates = stamps("%Y-%m-%d %H:%M:%S.%f", datetime(2024, 3, 25, 10), TIMES * 1e6)
    files = {"a.csv": table(times=dates), "b.csv": table("time,b")}
    assert "`start`" in refusal(tmp_path, files, acc="", b="")
    start = '[files."b.csv"]\nstart = 2024-03-25T10:00:00.025'
    assert_channel(read(tmp_path, files, start, acc="", b="").channels["b"], TIMES + 0.025)


def test_a_channel_in_parts_is_joined_in_order_of_time(tmp_path):
    parts = {"p1.csv": slice(5, 8), "p2.csv": slice(0, 3), "p3.csv": slice(2, 5)}
    files = {name: table(times=TIMES[rows], values=VALUES[rows]) for name, rows in parts.items()}
    assert_channel(read(tmp_path, files, acc='file = "p*.csv"').channels["acc"])
    assert "several files" in refusal(tmp_path)
    clash = {"p4.csv": table(values=-VALUES)}
    assert "conflicting values" in refusal(tmp_path, clash, acc='file = "p*.csv"')


def test_parts_without_times_are_joined_in_order_of_name(tmp_path):
    files = {
        f"p{name}.csv": table("acc", TIMES[:4], values, "{1}")
        for name, values in ((9, VALUES[:4]), (10, VALUES[4:]))
    }
    record = read(tmp_path, files, all_files("rate = 100"), acc='file = "p*"')
    assert_channel(record.channels["acc"])
    assert "p9.csv, p10.csv" in record.warnings[0]
