"""Clocks that are not seconds of UTC: day numbers, GPS time, and rates stated in notes."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal, table
from scipy import io

START = datetime(2024, 3, 25, 10)
SLOW = np.arange(80) / 2
SWAY = np.round(np.sin(SLOW) / 100, 4)
GNSS = 'type = "displacement", file = "r.pos", column = "e-baseline"'


def stamps(form, late=0):
    return [(START + timedelta(seconds=t + late)).strftime(form) for t in SLOW]


@pytest.mark.parametrize(("rate", "keys"), [(100, ""), (1, ""), (1 / 600, 'time_unit = "day"')])
def test_matlabs_day_numbers_are_dates(tmp_path, rate, keys):
    time = np.arange(200) / rate
    content = table(times=739336 + (36000 + time) / 86400, values=np.sin(time))
    record = read(tmp_path, content, all_files(keys))
    np.testing.assert_allclose(record.channels["acc"].time, time, rtol=0, atol=1e-9)
    assert record.start == pytest.approx(START.replace(tzinfo=UTC).timestamp(), abs=1e-4)


@pytest.mark.parametrize(
    ("first", "step"), [(739336.5, 600), (45376.5, 60), (2460394.5, 1), (85.5, 0.01)]
)
def test_other_counts_of_days_are_asked_about(tmp_path, first, step):
    content = table(times=first + np.arange(8) * step / 86400)
    assert "`time_unit`" in refusal(tmp_path, content)


def test_seconds_of_the_day_are_seconds(tmp_path):
    assert_channel(read(tmp_path, table(times=(45376 + TIMES).round(2))).channels["acc"])


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("time_min,acc", 60),
        ("Time hours,acc", 3600),
        ("Time (ms since boot),acc", 1e-3),
        ("# Time unit: ms\ntime,acc", 1e-3),
        ("# time in minutes\ntime,acc", 60),
        ("time of day,acc", 1),
        ("# Time base: ms\ntime,acc", 1e-3),
        ("# Temps en ms\ntemps,acc", 1e-3),
        ("# Exposure time unit: ms\ntime,acc", 1),
        ("# Settling time in ms\n# Time step (ms): 10\ntime,acc", 1),
    ],
)
def test_a_time_axis_in_another_unit(tmp_path, header, size):
    assert_channel(read(tmp_path, table(header, TIMES / size)).channels["acc"])


@pytest.mark.parametrize(
    ("note", "rate"),
    [
        ("Sample rate: 1,000 Hz", 1000),
        ("Sample rate: 1 000 Hz", 1000),
        ("dt = 1/200 s", 200),
        ("SAMPLING_INTERVAL_S: 0.005", 200),
        ("sample_rate_hz=250", 250),
        ("NPTS=   8, DT= .02000 SEC", 50),
        ("A QUAKE  DT=0.02  N=8", 50),
        ("TIMESERIES XX_A__HNE_D, 8 samples, 40 sps, SLIST", 40),
        ("POINTS: 8  EQUALLY SPACED INTERVALS OF: 0.005 SEC", 200),
        ("fs = 256 Hz, dt = 0.0039 s", 256),
        ("# other: sample rate 20 Hz\n# acc: sample rate 200 Hz", 200),
        ("Sample rate (Hz),20,200", 200),
    ],
)
def test_the_rate_in_a_note(tmp_path, note, rate):
    channel = read(tmp_path, table(f"{note}\nother,acc", row="0.5,{1}")).channels["acc"]
    assert_channel(channel, np.arange(8) / rate)


@pytest.mark.parametrize("note", ["GPS update rate: 10 Hz\nIMU sample rate: 100 Hz", "dt = 10"])
def test_an_unsure_rate_is_asked_for(tmp_path, note):
    content = table(f"{note}\nacc", row="{1}")
    assert "`rate`" in refusal(tmp_path, content)
    assert_channel(read(tmp_path, content, all_files("rate = 100")).channels["acc"])


def test_a_rate_that_changes_among_the_rows(tmp_path):
    content = table("# fs = 100\nacc", row="{1}").replace("3.5", "# fs = 50\n3.5")
    assert "line 8: the rate changes" in refusal(tmp_path, content)


def solution(times, scale="GPST", names="e-baseline(m) n-baseline(m) u-baseline(m)", rows=None):
    rows = rows or [f"{east:10.4f} 0.5000 0.2500" for east in SWAY]
    body = "".join(f"{time} {row}  1  12\n" for time, row in zip(times, rows, strict=True))
    return f"% program   : RTKPOST\n% elev mask : 15.0 deg\n%  {scale}   {names}   Q  ns\n{body}"


BY_DATE = solution(stamps("%Y/%m/%d %H:%M:%S.%f", 18))
BY_WEEK = solution([f"2307 {122418 + t:.3f}" for t in SLOW])
IN_UTC = table(times=stamps("%Y-%m-%dT%H:%M:%S.%fZ"), values=SWAY)


@pytest.mark.parametrize(
    "pos",
    [BY_DATE, BY_WEEK, solution(stamps("%Y/%m/%d %H:%M:%S.%f"), "UTC")],
    ids=["dates", "weeks", "UTC"],
)
def test_gps_time_beside_utc(tmp_path, pos):
    record = read(tmp_path, {"r.pos": pos, "a.csv": IN_UTC}, acc="", gnss=GNSS)
    assert_channel(record.channels["gnss"], SLOW, SWAY)
    assert_channel(record.channels["acc"], SLOW, SWAY)
    assert record.warnings == []


@pytest.mark.parametrize(("acc", "gnss"), [("", ", delay = 18"), ("delay = -18", "")])
def test_a_delay_that_makes_up_for_gps_time_is_not_applied_twice(tmp_path, acc, gnss):
    channels = read(
        tmp_path, {"r.pos": BY_DATE, "a.csv": IN_UTC}, acc=acc, gnss=GNSS + gnss
    ).channels
    assert_channel(channels["gnss"], SLOW, SWAY)
    assert_channel(channels["acc"], SLOW, SWAY)


@pytest.mark.parametrize(
    ("late", "keys", "start", "warned"),
    [(0, "", 0, True), (18, "", 0, True), (20, 'timezone = "GPS"', 2, False)],
)
def test_gps_time_beside_dates_without_a_zone(tmp_path, late, keys, start, warned):
    bare = table(times=stamps("%Y-%m-%d %H:%M:%S.%f", late), values=SWAY)
    record = read(tmp_path, {"r.pos": BY_DATE, "a.csv": bare}, all_files(keys), acc="", gnss=GNSS)
    assert_channel(record.channels["acc"], SLOW + start, SWAY)
    assert_channel(record.channels["gnss"], SLOW, SWAY)
    assert ["GPST" in warning for warning in record.warnings] == [True] * warned


@pytest.mark.parametrize(("header", "form"), [("Time (GPST),b", ""), ("time,b", " GPST")])
def test_gps_time_in_any_table(tmp_path, header, form):
    files = {
        "a.csv": IN_UTC,
        "b.csv": table(header, stamps(f"%Y-%m-%d %H:%M:%S.%f{form}", 18), SWAY),
    }
    assert_channel(read(tmp_path, files, acc="", b="").channels["b"], SLOW, SWAY)


def test_a_new_gps_week(tmp_path):
    seconds = 2307 * 604800 + 604790 + SLOW
    pos = solution([f"{s // 604800:.0f} {s % 604800:.3f}" for s in seconds])
    assert_channel(read(tmp_path, {"r.pos": pos}, gnss=GNSS).channels["gnss"], SLOW, SWAY)


@pytest.mark.parametrize("form", ["degrees", "minutes", "ecef"])
def test_global_positions_give_metres_east_and_north(tmp_path, form):
    # At 45 degrees, one of longitude is 78,846.8 m and one of latitude 111,131.8 m.
    east, north = SWAY - np.median(SWAY), 2 * (SWAY - np.median(SWAY))
    names = "latitude(deg) longitude(deg) height(m)"
    angles = np.c_[45 + north / 111131.8, -9.5 + east / 78846.8]
    rows = [f"{lat:.11f} {lon:.11f} 0.0000" for lat, lon in angles]
    if form == "minutes":
        names = names.replace("deg", "d'\"")
        split = [(int(a), *divmod(abs(a) % 1 * 3600, 60)) for a in angles.ravel()]
        cells = [f"{d} {m:02.0f} {s:.8f}" for d, m, s in split]
        rows = [f"{lat} {lon} 0.0000" for lat, lon in zip(cells[::2], cells[1::2], strict=True)]
    if form == "ecef":
        names, half = "x-ecef(m) y-ecef(m) z-ecef(m)", 0.5**0.5
        rows = [
            f"{4517590.879 - half * n:.6f} {e:.6f} {4487348.409 + half * n:.6f}"
            for e, n in zip(east, north, strict=True)
        ]
    pos = solution(stamps("%Y/%m/%d %H:%M:%S.%f"), names=names, rows=rows)
    keys = 'type = "displacement", file = "r.pos"'
    channels = read(tmp_path, {"r.pos": pos}, east=keys, north=keys, up=keys).channels
    for name, expected in {"east": east, "north": north, "up": 0 * east}.items():
        np.testing.assert_allclose(channels[name].values, expected, atol=1e-5)


@pytest.mark.parametrize("first", ["Angle (CAD)", "Speed (m/s)"])
def test_a_first_column_is_the_time_only_by_a_unit_of_time(tmp_path, first):
    assert "no time column" in refusal(tmp_path, table(f"{first},acc"))
    assert_channel(read(tmp_path, table("Dauer (Sekunden),acc")).channels["acc"])


@pytest.mark.parametrize(("keys", "fault"), [("", "no time column"), ("time = 1", "holds words")])
def test_a_first_column_of_words_is_no_time(tmp_path, keys, fault):
    content = table("", row="ok,{1}")
    assert fault in refusal(tmp_path, content, all_files(keys), acc='file = "a.csv", column = 2')


def test_a_notes_unit_of_time_does_not_make_the_rows_numbers_seconds(tmp_path):
    content = table("X-Axis unit: s", [f"{n + 1},{t}" for n, t in enumerate(TIMES)])
    third = 'file = "a.csv", column = 3'
    assert "name it as `time`" in refusal(tmp_path, content, acc=third)
    assert_channel(read(tmp_path, content, all_files("time = 2"), acc=third).channels["acc"])


def test_signals_whose_names_begin_with_time(tmp_path):
    vectors = {"Time_domain": TIMES, "Time_chan_1": -VALUES, "Time_chan_2": VALUES}
    io.savemat(tmp_path / "a.mat", vectors)
    assert_channel(read(tmp_path, acc='column = "Time_chan_2"').channels["acc"])


@pytest.mark.parametrize("names", ["time_acc,time_b,acc,b", "acc,time_acc,b,time_b"])
def test_each_channel_takes_the_time_that_is_named_after_it(tmp_path, names):
    columns = {"acc": VALUES, "b": VALUES, "time_acc": TIMES, "time_b": TIMES + 0.02}
    rows = zip(*(columns[name] for name in names.split(",")), strict=True)
    content = "\n".join([names, *(",".join(map(str, row)) for row in rows)])
    channels = read(tmp_path, content, acc="", b="").channels
    assert_channel(channels["acc"])
    assert_channel(channels["b"], TIMES + 0.02)


@pytest.mark.parametrize("order", [1, -1])
def test_a_file_with_both_gps_time_and_utc(tmp_path, order):
    form = "%Y-%m-%d %H:%M:%S.%f"
    pairs = [("UTC", "GPST"), *zip(stamps(form), stamps(form, 18), strict=True)]
    header, *times = (",".join(pair[::order]) for pair in pairs)
    files = {"a.csv": IN_UTC, "b.csv": table(f"{header},b", times, SWAY)}
    assert_channel(read(tmp_path, files, acc="", b="").channels["b"], SLOW, SWAY)
