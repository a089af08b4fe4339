"""Each format, as its own library writes it or as its makers describe it."""

import sys
from datetime import datetime, timedelta

import h5py
import nptdms
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import pyuff
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal, table
from scipy import io

from polyrate.readers.tables import table as tables

G = 9.80665


def toa5(folder):
    head = '"TOA5","St","CR6","1","OS","CPU:p","2","Fast"\n"TIMESTAMP","RECORD","acc"\n'
    head += '"TS","RN","g"\n"","","Smp"'
    stamps = [f"2024-01-02 03:04:05.{k:02}".rstrip("0").rstrip(".") for k in range(8)]
    (folder / "a.dat").write_text(table(head, stamps, row='"{}",1,{}'))


def catman(folder):
    head = "HBM_CATMAN_DATAFILE_40\n\n02.01.2024\n03:04\nCHANNELS: 2\n\nZeit  1\tacc CH=3\ns\tg\n"
    rows = table("dt =10 ms\tdt =10 ms\nCH 0\tCH 1\n", row="{}\t{}\t") + "0.08\t-1000000\t"
    (folder / "a.asc").write_text(head + rows.replace(".", ","), encoding="cp1252")


def lvm_segment(values, start=0.0, second=5.0, timed=False):
    head = (
        f"\t\nChannels\t1\t\nSamples\t4\t\nDate\t2024/01/02\t\nTime\t03:04:{second:09.6f}\t\n"
        f"Y_Unit_Label\tg\t\nX0\t{start}\t\nDelta_X\t0.01\t\n***End_of_Header***\t\t\n"
        "X_Value\tacc\tComment"
    )
    return table(head, TIMES[: len(values)] + start, values, "{}\t{}" if timed else "\t{1}")


def write_lvm(folder, *segments):
    head = "LabVIEW Measurement\t\nSeparator\tTab\nMulti_Headings\tYes\n***End_of_Header***\t\n"
    (folder / "a.lvm").write_text(head + "".join(segments))


def lvm(folder):
    write_lvm(folder, lvm_segment(VALUES).replace(".", ","))


def lvm_with_times(folder):
    write_lvm(
        folder, lvm_segment(VALUES[:4], timed=True), lvm_segment(VALUES[4:], 0.04, timed=True)
    )


def lvm_in_segments(folder):
    write_lvm(folder, lvm_segment(VALUES[:4]), lvm_segment(VALUES[4:], second=5.04))


def xsens_mt(folder):
    head = (
        "// General information:\n// Update Rate: 100.0Hz\nPacketCounter\tSampleTimeFine\tacc [g]"
    )
    (folder / "a.txt").write_text(table(head, 5000 + 100 * np.arange(8), row="1\t{}\t{}"))


def excel(folder):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the test"])
    sheet = book.create_sheet("data")
    for row in (["Title"], [], ["when", "acc"], [None, "g"]):
        sheet.append(row)
    for time, value in zip(TIMES, VALUES, strict=True):
        sheet.append([datetime(2024, 1, 2) + timedelta(seconds=time), value])
    book.save(folder / "a.xlsx")


def write_tdms(path, values, start="2024-01-02T03:04:05", groups=("run",)):
    about = {"wf_increment": 0.01, "unit_string": "g", "wf_start_time": np.datetime64(start, "us")}
    with nptdms.TdmsWriter(path) as writer:
        for number, group in enumerate(groups, 1):
            writer.write_segment([nptdms.ChannelObject(group, "acc", values * number, about)])


def tdms(folder):
    write_tdms(folder / "a.tdms", VALUES)


def uff(folder, **changes):
    data = {
        **{"type": 58, "binary": 0, "func_type": 1, "id1": "acc", "data": VALUES, "x": TIMES},
        **{"rsp_node": 7, "rsp_dir": 3, "ref_node": 0, "ref_dir": 0, "abscissa_spacing": 1},
        **{"abscissa_spec_data_type": 17, "ordinate_spec_data_type": 12},
        **{"orddenom_spec_data_type": 0, "ordinate_axis_units_lab": "g"},
    }
    pyuff.UFF(str(folder / "a.uff")).write_sets(data | changes, "overwrite")


def uff_with_times(folder):
    uff(folder, abscissa_spacing=0)


def parquet(folder):
    fields = [pa.field("time", pa.float64()), pa.field("acc", pa.float32(), metadata={"unit": "g"})]
    pq.write_table(pa.table([TIMES, VALUES], pa.schema(fields)), folder / "a.parquet")


@pytest.mark.parametrize(
    "write",
    [
        toa5,
        catman,
        lvm,
        lvm_with_times,
        lvm_in_segments,
        xsens_mt,
        excel,
        tdms,
        uff,
        uff_with_times,
        parquet,
    ],
)
def test_values_times_and_unit(tmp_path, write):
    write(tmp_path)
    record = read(tmp_path)
    assert_channel(record.channels["acc"], values=VALUES * G)
    assert record.warnings == []


@pytest.mark.parametrize("write", [excel, tdms, uff, parquet])
def test_a_cut_off_file_is_refused(tmp_path, write):
    write(tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert file.name in refusal(tmp_path)


def test_a_pause_between_lvm_segments_is_a_gap(tmp_path):
    write_lvm(tmp_path, lvm_segment(VALUES[:4]), lvm_segment(VALUES[4:], second=6))
    assert_channel(read(tmp_path).channels["acc"], [*TIMES[:4], *TIMES[:4] + 1], VALUES * G)


@pytest.mark.parametrize("line", ["NPTS=    8, DT=   .0100 SEC,", "   8   0.01000   NPTS, DT"])
def test_peer(tmp_path, line):
    head = f"PEER NGA RECORD\nSomewhere, 1/2/1994\nACCELERATION TIME SERIES IN UNITS OF G\n{line}\n"
    cells = [f"{value:14.7E}" for value in VALUES]  # a minus sign touches the value before
    content = head + "".join(cells[:5]) + "\n" + "".join(cells[5:]) + "\n"
    record = read(tmp_path, {"q.AT2": content}, acc='file = "*.at2"')
    assert_channel(record.channels["acc"], values=VALUES * G)
    assert "NPTS = 8, but there are 7" in refusal(
        tmp_path, {"q.AT2": content[:-15]}, acc='file = "q*"'
    )


def test_tdms_files_are_placed_by_their_start_times(tmp_path):
    write_tdms(tmp_path / "b.tdms", VALUES[:4])
    write_tdms(tmp_path / "a.tdms", VALUES[4:], "2024-01-02T03:04:05.04")
    record = read(tmp_path, {"c.csv": table("time,c")}, acc='file = "*.tdms"', c="")
    assert_channel(record.channels["acc"], values=VALUES * G)


def test_a_group_tells_channels_of_one_name_apart(tmp_path):
    write_tdms(tmp_path / "a.tdms", VALUES, groups=("raw", "fine"))
    assert "'raw/acc' or 'fine/acc'" in refusal(tmp_path)
    assert_channel(read(tmp_path, acc='column = "fine/acc"').channels["acc"], values=2 * VALUES * G)


def test_a_spectrum_is_no_time_history(tmp_path):
    uff(tmp_path, func_type=2, abscissa_spec_data_type=18)
    assert "no time history" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("variables", "column", "keys"),
    [
        ({"t": TIMES, "acc": VALUES[:, None], "note": "text", "other": [1, 2]}, "acc", ""),
        ({"acc": VALUES, "Fs": 100}, "acc", ""),
        ({"run": {"time": TIMES, "acc": VALUES}}, "run/acc", ""),
        ({"data": np.c_[TIMES, VALUES]}, "data_2", "time = 1"),
    ],
)
def test_matlab(tmp_path, variables, column, keys):
    io.savemat(tmp_path / "a.mat", variables, do_compression=True)
    assert_channel(
        read(tmp_path, None, all_files(keys), acc=f'column = "{column}"').channels["acc"]
    )


def test_a_spoilt_matlab_file_does_not_crash_the_process(tmp_path):
    io.savemat(file := tmp_path / "a.mat", {"acc": VALUES})
    tag = b"acc\0\x09"  # after the name comes the type of the numbers
    file.write_bytes(file.read_bytes().replace(tag, b"acc\0\x08"))
    assert "seems damaged" in refusal(tmp_path)


def test_tdms_that_ends_in_mid_segment_is_read_and_that_is_told(tmp_path):
    tdms(tmp_path)
    (tmp_path / "a.tdms").write_bytes((tmp_path / "a.tdms").read_bytes()[:-12])
    record = read(tmp_path)
    assert_channel(record.channels["acc"], TIMES[:6], VALUES[:6] * G)
    assert "cut off" in record.warnings[0]


def test_matlab_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["acc"], file["dt"] = VALUES[None], [[0.01]]
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_channel(read(tmp_path).channels["acc"])


def test_parquet_names_with_dots_and_other_types(tmp_path):
    columns = {"time": TIMES, "acc.x": np.arange(8), "acc": VALUES.astype(str), "l": [[1]] * 8}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    channels = read(tmp_path, acc="", x='column = "acc.x"').channels
    assert_channel(channels["acc"])
    assert_channel(channels["x"], values=np.arange(8))
    assert "holds text" in refusal(tmp_path, l="")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    tdms(tmp_path)
    monkeypatch.setitem(sys.modules, "nptdms", None)
    monkeypatch.delitem(sys.modules, "polyrate.readers.formats.tdms", raising=False)
    assert "`formats` extra" in refusal(tmp_path)


@pytest.mark.parametrize("write", [parquet, tdms, toa5, excel])
def test_too_many_rows_are_refused(tmp_path, monkeypatch, write):
    monkeypatch.setattr(tables, "MAX_STEPS", 7)
    write(tmp_path)
    assert "over the limit of 7 rows" in refusal(tmp_path)


def test_a_workbook_is_measured_as_it_would_unpack(tmp_path, monkeypatch):
    excel(tmp_path)
    monkeypatch.setattr(tables, "MAX_WHOLE_FILE_BYTES", (tmp_path / "a.xlsx").stat().st_size + 1)
    assert "over this format's limit" in refusal(tmp_path)
