"""The clocks and units of TDMS, LVM and UFF files, where channels or segments differ."""

from itertools import zip_longest

import nptdms
import numpy as np
import pytest
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal

from polyrate.readers.discovery.survey import survey
from polyrate.readers.formats import open_tables
from polyrate.schemas.study import FileSpec

G = 9.80665
NOON = np.datetime64("2024-01-02T12:00:00", "us")
FIRST, SECOND = VALUES[:4], VALUES[4:]


def wave(step=0.01, late=0.0, **more):
    start = NOON + np.timedelta64(round(late * 1e6), "us")
    return {"wf_increment": step, "wf_start_time": start, **more}


def write_tdms(folder, *segments, group=None):
    """Each segment has, by name, its channels' values and properties."""
    with nptdms.TdmsWriter(folder / "a.tdms") as writer:
        for segment in segments:
            channels = [nptdms.ChannelObject("run", name, *rest) for name, rest in segment.items()]
            writer.write_segment([nptdms.GroupObject("run", group), *channels])
    return folder / "a.tdms"


@pytest.mark.parametrize("key", ["Unit_String", "NI_UNITDESCRIPTION", "unit", "Units", "EU"])
def test_a_tdms_unit_in_any_spelling(tmp_path, key):
    path = write_tdms(tmp_path, {"acc": (VALUES, wave(**{"Min-Units": "V", key: "g"}))})
    assert_channel(read(tmp_path).channels["acc"], values=VALUES * G)
    assert open_tables(path, FileSpec())[0].columns[0].noted


def test_a_channel_with_a_pause_moves_no_others_position(tmp_path):
    first = {"a": (FIRST, wave()), "b": (VALUES[:6], wave())}
    write_tdms(tmp_path, first, {"a": (SECOND, wave(late=2.0))})
    assert_channel(read(tmp_path, acc="column = 2").channels["acc"], TIMES[:6], VALUES[:6])


def test_a_tdms_group_may_state_the_rate_and_the_unit(tmp_path):
    write_tdms(tmp_path, {"acc": (VALUES, {})}, group={"Sample Rate (Hz)": 100.0, "unit": "g"})
    assert_channel(read(tmp_path).channels["acc"], values=VALUES * G)


@pytest.mark.parametrize(("unit", "size"), [("ms", 1e-3), ("[\xb5s]", 1e-6), ("Time", 1)])
def test_a_tdms_axis_in_another_unit_of_time(tmp_path, unit, size):
    about = wave(0.01 / size, wf_xunit_string=unit, wf_start_offset=0.02 / size)
    write_tdms(tmp_path, {"acc": (VALUES, about), "b": (VALUES, wave())})
    assert_channel(read(tmp_path, acc="", b="").channels["acc"], TIMES + 0.02)


@pytest.mark.parametrize("axis", [{"wf_xunit_string": "mm"}, {"wf_xname": "Frequency"}])
def test_a_tdms_axis_that_is_no_time(tmp_path, axis):
    write_tdms(tmp_path, {"acc": (VALUES, wave(**axis))}, group={"fs": 100.0})
    assert "`rate`" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("second", "times"),
    [
        (wave(), TIMES[4:]),
        (wave(late=0.04), TIMES[4:]),
        (wave(late=2.0), TIMES[:4] + 2),
        (wave(wf_start_offset=2.0), TIMES[:4] + 2),
        (wave(0.1), 0.04 + 10 * TIMES[:4]),
        (wave(0.1, late=1.0), 1 + 10 * TIMES[:4]),
    ],
)
def test_each_tdms_segment_has_its_own_timing(tmp_path, second, times):
    steady = {"b": (np.zeros(300), wave())}
    write_tdms(tmp_path, {"acc": (FIRST, wave())} | steady, {"acc": (SECOND, second)})
    record = read(tmp_path, acc="", b="")
    assert_channel(record.channels["acc"], [*TIMES[:4], *times])
    assert record.warnings == []


def test_tdms_properties_may_follow_the_samples(tmp_path):
    none = np.zeros(0)
    parts = [(FIRST, {}), (none, wave()), (SECOND, {}), (none, wave(late=1.0))]
    write_tdms(tmp_path, *({"acc": part} for part in parts))
    assert_channel(read(tmp_path).channels["acc"], [*TIMES[:4], *TIMES[:4] + 1])
    write_tdms(tmp_path, {"acc": (VALUES, wave(1.0))}, {"acc": (none, wave())})
    assert_channel(read(tmp_path).channels["acc"])


def test_a_tdms_clock_that_starts_anew_is_refused(tmp_path):
    write_tdms(tmp_path, {"acc": (FIRST, wave(late=5.0))}, {"acc": (SECOND, wave())})
    assert "runs backwards" in refusal(tmp_path)
    assert_channel(read(tmp_path, None, all_files("time = false\nrate = 100")).channels["acc"])


def test_tdms_stamps_that_scatter_are_told(tmp_path):
    starts = (0.0, 1.02, 1.99)
    write_tdms(tmp_path, *({"acc": (np.ones(100), wave(late=late))} for late in starts))
    record = read(tmp_path)
    assert_channel(record.channels["acc"], np.arange(300) / 100, np.ones(300))
    assert "scatter by up to 0.02 s" in record.warnings[0]


def test_tdms_channels_of_one_group_keep_their_rates_and_starts(tmp_path):
    write_tdms(tmp_path, {"acc": (VALUES, wave()), "b": (VALUES, wave(0.1, late=0.03))})
    assert_channel(read(tmp_path, acc="", b="").channels["b"], 0.03 + 10 * TIMES)


def test_a_tdms_unit_that_changes_is_refused(tmp_path):
    parts = [(FIRST, wave(unit_string="g")), (SECOND, wave(unit_string="m/s^2"))]
    write_tdms(tmp_path, *({"acc": part} for part in parts))
    assert "unit_string changes after sample 4" in refusal(tmp_path)


def segment(columns, names="X_Value acc b", **about):
    """Each header line is given as its cells, parted by spaces."""
    count = len(columns) - 1
    about = {"Date": "2024/01/02 " * count, "Time": "12:00:00 " * count} | about
    lines = [f"{key} {cells}" for key, cells in about.items()] + [f"{names} Comment"]
    return "".join(line.replace(" ", "\t") + "\n" for line in lines) + rows(columns)


def rows(columns):
    return "".join("\t".join(map(str, row)) + "\n" for row in zip_longest(*columns, fillvalue=""))


def read_lvm(folder, *segments, **sensors):
    files = {"a.lvm": "LabVIEW Measurement\t\nSeparator\tTab\n" + "".join(segments)}
    return read(folder, files, **(sensors or {"acc": "", "b": ""})).channels


@pytest.mark.parametrize("x", [TIMES, []], ids=["one X", "no X"])
@pytest.mark.parametrize(
    ("about", "times"),
    [
        ({"Samples": "8 4", "Delta_X": "0.01 0.02"}, 2 * TIMES[:4]),
        ({"Samples": "8 4", "Delta_X": "0.01 0.01", "X0": "0 0.025"}, TIMES[:4] + 0.025),
        ({"Samples": "8 4", "Delta_X": "0.01 0.01", "Time": "12:00:00 12:00:00.03"}, TIMES[3:7]),
        ({"Delta_X": "0.01 0.01", "X0": "0 0.03", "Time": "12:00:00 12:00:00.03"}, TIMES[3:7]),
        ({"Samples": "8 4", "Delta_X": "0.01 20", "X_Unit_Label": "s ms"}, 2 * TIMES[:4]),
    ],
)
def test_lvm_channels_keep_their_rates_and_starts(tmp_path, x, about, times):
    channels = read_lvm(tmp_path, segment([x, VALUES, FIRST], **about))
    assert_channel(channels["acc"])
    assert_channel(channels["b"], times, FIRST)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("headed", [True, False])
def test_a_slower_lvm_channel_over_several_writes(tmp_path, timed, headed):
    about = {"Samples": "4 2", "Delta_X": "0.01 0.02"}
    one, two = ([TIMES[k : k + 4] if timed else [], VALUES[k : k + 4], [k, k + 2]] for k in (0, 4))
    later = segment(two, X0="0.04 0.04", **about) if headed else rows(two)
    channels = read_lvm(tmp_path, segment(one, **about), later)
    assert_channel(channels["acc"])
    assert_channel(channels["b"], TIMES[::2], [0, 2, 4, 6])


def test_an_lvm_channel_that_is_longer_than_the_x_column(tmp_path):
    text = segment([2 * TIMES[:4], FIRST, VALUES], Samples="4 8", Delta_X="0.02 0.01")
    assert_channel(read_lvm(tmp_path, text, acc="", b="column = 3")["b"])


@pytest.mark.parametrize("samples", ["1 1", "8 8"])
def test_an_lvm_channel_without_timing_takes_the_x_column(tmp_path, samples):
    text = segment([TIMES, VALUES, VALUES], Samples=samples, Delta_X="0.01 1.000000")
    assert_channel(read_lvm(tmp_path, text)["b"])


def test_an_x_column_for_each_lvm_channel(tmp_path):
    about = {"Samples": "4  8", "X_Unit_Label": "s  ms", "Time": "12:00:00  12:00:00.02"}
    text = segment([TIMES[:4], FIRST, 1000 * TIMES, VALUES], "X_Value acc X_Value b", **about)
    channels = read_lvm(tmp_path, text)
    assert_channel(channels["acc"], TIMES[:4], FIRST)
    assert_channel(channels["b"], TIMES + 0.02)


@pytest.mark.parametrize("x", [TIMES, []], ids=["one X", "no X"])
def test_an_lvm_spectrum_has_no_time(tmp_path, x):
    text = segment([x, VALUES], "X_Value acc", X_Dimension="Frequency", Delta_X="0.01")
    assert "found no time column" in refusal(tmp_path, {"a.lvm": text})


@pytest.mark.parametrize("timed", [True, False])
def test_lvm_segments_that_differ_in_rate(tmp_path, timed):
    one = segment([TIMES[:4] if timed else [], FIRST], "X_Value acc", Delta_X="0.01")
    x = 10 * TIMES[:4] if timed else []
    two = segment([x, SECOND], "X_Value acc", Delta_X="0.1", Time="12:00:01")
    assert_channel(read_lvm(tmp_path, one, two, acc="")["acc"], [*TIMES[:4], *1 + 10 * TIMES[:4]])


def test_lvm_segments_that_differ_in_channels_or_units(tmp_path):
    one = segment([[], VALUES], "X_Value acc", Delta_X="0.01", Y_Unit_Label="g")
    two = segment([[], FIRST, SECOND], "X_Value a b", Delta_X="0.02 0.02")
    channels = read_lvm(tmp_path, one, two)
    assert_channel(channels["acc"], values=VALUES * G)
    assert_channel(channels["b"], 2 * TIMES[:4], SECOND)
    assert "changes to mg" in refusal(tmp_path, {"a.lvm": one + one.replace("\tg", "\tmg")})


def test_lvm_without_headers_is_text(tmp_path):
    record = read(tmp_path, {"a.lvm": rows([TIMES, VALUES])}, acc="column = 2")
    assert_channel(record.channels["acc"])


def uff(values=VALUES, step=0.01, x="s", unit="NONE", double=False, length=None, kind=12):
    """Eight samples in the layout of the standard, after a data set 164 if `length` is given."""
    axes = [(17, x), (kind, unit), (0, "NONE"), (0, "NONE")]
    cells = [f"{value:20.12E}" if double else f"{value:13.5E}" for value in values]
    wide = 4 if double else 6
    lines = [
        *["    -1", "    58", "acc", "NONE", "NONE", "NONE", "NONE"],
        f"{1:5}{0:10}{0:5}{0:10} {'NONE':10}{7:10}{3:4} {'NONE':10}{0:10}{0:4}",
        f"{4 if double else 2:10}{8:10}{1:10}{0:13.5E}{step:13.5E}{0:13.5E}",
        *(f"{code:10}{0:5}{0:5}{0:5} {'NONE':20} {label:20}" for code, label in axes),
        *("".join(cells[k : k + wide]) for k in range(0, len(cells), wide)),
        "    -1",
    ]
    if length:
        factors = "".join(f"{factor:25.17E}" for factor in (length, 0.22480894, 1))
        lines[:0] = [
            "    -1",
            "   164",
            f"{9:10}{'USER':20}{2:10}",
            factors,
            f"{0:25.17E}",
            "    -1",
        ]
    return "".join(f"{line:80}\r\n" for line in lines).encode("cp1252")


@pytest.mark.parametrize(
    ("content", "factor"),
    [
        (uff([*VALUES, 0, 0, 0, 0]), 1),
        (uff([*VALUES, 0], double=True).replace(b"E+00 ", b"D+00 "), 1),
        (uff(step=10, x="ms", unit="g"), G),
        (uff(step=1e4, x="\xb5s", unit="mm/s\xb2"), 1e-3),
        (uff(length=1000), 1e-3),
        (uff(length=39.370079), 0.0254),
        (uff(length=1000, unit="g"), G),
    ],
    ids=["zeros", "fortran", "ms", "windows", "mm", "inch", "label"],
)
def test_uff(tmp_path, content, factor):
    record = read(tmp_path, {"a.ufb": content})
    assert_channel(record.channels["acc"], values=VALUES * factor)
    assert record.warnings == []


def test_uff_that_is_in_doubt(tmp_path):
    assert "its header says 8" in refusal(tmp_path, {"a.uff": uff([*VALUES, 1.0])})
    assert "sensors.acc.unit" in refusal(tmp_path, {"a.uff": uff(length=7)})
    assert "gives mm/s^2" in read(tmp_path, {"a.uff": uff(length=1e3, unit="m/s2")}).warnings[0]
    (tmp_path / "a.uff").write_bytes(uff(length=39.370079, kind=13))
    assert survey(tmp_path / "a.uff").channels[0].unit == "lbf"


def test_a_unit_in_a_note_is_used(tmp_path):
    lvm = "LabVIEW Measurement\nDescription\tAcceleration in g\n"
    files = {
        "a.lvm": lvm + segment([TIMES, VALUES], "X_Value a"),
        "a.uff": uff().replace(b"NONE" + b" " * 76, b"Units: g".ljust(80), 1),
    }
    write_tdms(tmp_path, {"b": (VALUES, wave(description="Acceleration [g]"))})
    for channel in read(tmp_path, files, acc="", a="", b="").channels.values():
        assert_channel(channel, values=VALUES * G)
