"""MAT-files that hold more than plain vectors."""

import sys

import h5py
import matio
import numpy as np
import pandas as pd
import pytest
from matio.utils.converters.mattables import table_to_mat, timetable_to_mat
from matio.utils.matclass import MatlabOpaque
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal, table
from scipy import io

from polyrate.readers.discovery.survey import survey
from polyrate.readers.formats import open_tables
from polyrate.readers.tables import table as tables
from polyrate.schemas.study import FileSpec

pytestmark = pytest.mark.filterwarnings("ignore:duration_to_mat")

G = 9.80665
DATES = np.datetime64("2024-01-02T03:04:05", "ms") + np.arange(8) * np.timedelta64(10, "ms")
VERSIONS = pytest.mark.parametrize("version", ["v7", "v7.3"])


def matlab(value):
    """Dicts as structs, lists of dicts as struct arrays, and other lists as cell arrays."""
    if isinstance(value, dict):
        return matlab([value])
    if isinstance(value, list) and isinstance(value[0], dict):
        array = np.empty((1, len(value)), [(name, object) for name in value[0]])
        for number, element in enumerate(value):
            for name, field in element.items():
                array[0, number][name] = matlab(field)
        return array
    if isinstance(value, list):
        array = np.empty((1, len(value)), object)
        for number, item in enumerate(value):
            array[0, number] = matlab(item)
        return array
    if isinstance(value, str):
        return np.array([value])
    if isinstance(value, int | float):
        return np.array([[float(value)]])
    return value[:, None] if isinstance(value, np.ndarray) and value.ndim == 1 else value


def save(folder, version="v7", **variables):
    matio.save_to_mat(
        folder / "a.mat", {k: matlab(v) for k, v in variables.items()}, version=version
    )
    return folder / "a.mat"


def instance(classname, **properties):
    return MatlabOpaque({k: matlab(v) for k, v in properties.items()}, classname)


def timeseries(name="unnamed", **time):
    return instance(
        "timeseries",
        Name=name,
        Data_=VALUES.reshape(1, 1, -1),
        DataInfo=instance("tsdata.datametadata", Units="g"),
        TimeInfo=instance("tsdata.timemetadata", Length=8, **time),
    )


def frame(index=None, **columns):
    """A table or timetable. mat-io writes no units, so they are put in afterwards."""
    units = matlab(["g" if name == "acc" else "s" for name in columns])
    if index is None:
        properties = table_to_mat(pd.DataFrame(columns))
        properties["props"]["VariableUnits"][0, 0] = units
        return MatlabOpaque(properties, "table")
    properties = timetable_to_mat(pd.DataFrame(columns, index))
    properties["any"]["varUnits"][0, 0] = units
    return MatlabOpaque(properties, "timetable")


LAYOUTS = {
    "struct array": {
        "ch": [
            {"name": "cam", "unit": "mm", "fs": 30, "data": VALUES[:3]},
            {"name": "acc", "unit": "g", "fs": 100, "data": VALUES},
        ]
    },
    "struct array with times": {
        "ch": [{"label": name, "time": TIMES, "values": VALUES} for name in ("b", "acc")],
        "units": "g",
    },
    "an element a sample": {
        "s": [{"t": t, "acc": v} for t, v in zip(TIMES, VALUES, strict=True)],
        "unit": "g",
    },
    "simulink": {
        "out": {
            "scope": {
                "time": TIMES,
                "signals": [
                    {"values": np.c_[VALUES, VALUES], "label": ""},
                    {"values": VALUES.reshape(1, 1, -1), "label": "<acc>"},
                ],
            }
        },
        "unit": "g",
    },
    "units in a struct": {"acc": VALUES, "x": VALUES, "t": TIMES, "units": {"acc": "g", "x": "m"}},
    "names in cells": {
        "data": np.c_[0 * VALUES, VALUES],
        "channels": ["x", "acc"],
        "units": ["mm", "g"],
        "info": {"fs": 100},
    },
    "catman": {
        "File_Header": {"SampleFrequency": "100,00"},
        "Channel_1_Header": {"SignalName": "Time  1 - default sample rate", "Unit": "s"},
        "Channel_2_Header": {"SignalName": "acc", "Unit": "g"},
        "Channel_1_Data": TIMES,
        "Channel_2_Data": VALUES,
    },
    "datetime": {"acc": VALUES, "when": DATES, "acc_unit": "g"},
    "duration in a struct": {"s": {"acc": VALUES, "t": DATES - DATES[0], "unit": "g"}},
    "timeseries": {"acc": timeseries(Units="milliseconds", Start_=0, Increment_=10)},
    "simulation output": {
        "out": instance(
            "Simulink.SimulationOutput", Data={"simout": timeseries("acc", Time_=TIMES)}
        )
    },
}


@VERSIONS
@pytest.mark.parametrize("layout", LAYOUTS)
def test_values_times_and_unit(tmp_path, layout, version):
    save(tmp_path, version, **LAYOUTS[layout])
    record = read(tmp_path)
    assert_channel(record.channels["acc"], values=VALUES * G)
    assert record.warnings == []


@VERSIONS
@pytest.mark.parametrize("index", [None, DATES, DATES - DATES[0]])
def test_tables_and_timetables(tmp_path, index, version):
    if index is None:
        save(tmp_path, version, T=frame(time=TIMES, acc=VALUES))
    else:
        save(tmp_path, version, T=frame(pd.Index(index, name="Moment"), acc=VALUES))
    assert_channel(read(tmp_path).channels["acc"], values=VALUES * G)


def test_dates_with_a_zone_are_not_put_in_the_studys(tmp_path):
    starts = []
    for zone in ({"tz": "Europe/Berlin"}, {}):
        save(tmp_path, acc=VALUES, when=instance("datetime", data=DATES.astype(float), **zone))
        starts.append(read(tmp_path, None, all_files('timezone = "Europe/Berlin"')).start)
    assert starts == [DATES[0].astype(float) / 1e3 - shift for shift in (0, 3600)]


def test_a_unit_from_a_field_is_marked_as_noted(tmp_path):
    (found,) = open_tables(save(tmp_path, acc=VALUES, fs=100, unit="g"), FileSpec())
    assert found.columns[0].noted


@VERSIONS
def test_elements_and_cells_are_named_as_matlab_indexes_them(tmp_path, version):
    path = save(tmp_path, version, c=[VALUES, VALUES], ch=[{"data": VALUES}] * 2, fs=100)
    listed = [(c.column, c.rate) for c in survey(path).channels]
    assert listed == [(name, 100) for name in ("c{1}", "c{2}", "ch(1).data", "ch(2).data")]
    assert "struct array" in refusal(tmp_path, data="")


@VERSIONS
def test_plain_vectors_keep_their_names_and_positions(tmp_path, version):
    other = frame(time=TIMES, acc=0 * VALUES)
    save(tmp_path, version, T=other, a=[VALUES, VALUES], acc=VALUES, b=DATES, t=TIMES)
    channels = read(tmp_path, acc="", first="column = 1", other='column = "T/acc"').channels
    assert_channel(channels["acc"])
    assert_channel(channels["first"])
    assert not channels["other"].values.any()


@pytest.mark.parametrize(
    "variables",
    [
        {"a": {"x": 0 * VALUES, "y": VALUES, "z": -VALUES}, "time": TIMES},
        {"a": {"x": 0 * VALUES}, "b": {"y": VALUES}, "c": 0 * VALUES, "time": TIMES},
        {"a": {"x": 0 * VALUES, "t": DATES}, "b": {"y": VALUES, "t": DATES}},
    ],
)
def test_a_shared_time_or_a_date_moves_no_position(tmp_path, variables):
    save(tmp_path, **variables)
    assert_channel(read(tmp_path, acc="column = 2").channels["acc"])


@VERSIONS
def test_without_the_extra_objects_are_named_and_vectors_read(tmp_path, monkeypatch, version):
    save(tmp_path, version, began=DATES[:1], T=frame(x=VALUES), time=TIMES, acc=VALUES)
    monkeypatch.setitem(sys.modules, "matio", None)
    assert_channel(read(tmp_path).channels["acc"])
    message = refusal(tmp_path, x="")
    assert "'began' was not read: it is a MATLAB datetime" in message
    assert "MATLAB table" in message and "`formats` extra" in message


def test_an_object_of_another_class_is_named(tmp_path):
    save(tmp_path, acc=instance("iddata", OutputData=VALUES))
    assert "a MATLAB iddata" in refusal(tmp_path)


def test_testlab_stores_si_whatever_its_label(tmp_path):
    quantity = {"label": "g", "unit_transformation": {"factor": 1 / G, "offset": 0}}
    signal = {
        "x_values": {"start_value": 0, "increment": 0.01, "quantity": {"label": "s"}},
        "y_values": {"values": np.c_[0 * VALUES, VALUES], "quantity": quantity},
        "function_record": {"name": ["x", "acc"]},
    }
    assert survey(save(tmp_path, Signal=signal)).channels[1].unit == "m/s^2"
    assert_channel(read(tmp_path).channels["acc"])
    assert_channel(read(tmp_path, acc='column = "values_2"').channels["acc"])


def test_each_dewesoft_channel_has_its_own_time(tmp_path):
    save(tmp_path, Data1_A=VALUES, Data1_B=VALUES, Data1_time_A=TIMES, Data1_time_B=2 * TIMES)
    channels = read(tmp_path, Data1_A="", Data1_B="").channels
    assert_channel(channels["Data1_A"])
    assert_channel(channels["Data1_B"], 2 * TIMES)


def test_a_start_counts_in_a_struct_but_not_in_the_workspace(tmp_path):
    save(tmp_path, acc=VALUES, fs=100, t0=5, late={"Y": VALUES, "dt": 0.01, "t0": 0.02})
    channels = read(tmp_path, acc="", Y="").channels
    assert_channel(channels["Y"], TIMES + 0.02)


def test_a_struct_is_measured_as_it_would_unpack(tmp_path, monkeypatch):
    io.savemat(tmp_path / "a.mat", {"s": {"acc": np.zeros(10_000)}}, do_compression=True)
    monkeypatch.setattr(tables, "MAX_WHOLE_FILE_BYTES", 50_000)
    assert "over this format's limit" in refusal(tmp_path)


def test_objects_stay_unread_in_a_file_that_links_to_another(tmp_path):
    with h5py.File(save(tmp_path, "v7.3", T=frame(time=TIMES, acc=VALUES)), "r+") as file:
        file["#refs#/far"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
    assert "'T' was not read" in refusal(tmp_path)


def test_text_and_version_4_under_the_same_suffix(tmp_path):
    assert_channel(read(tmp_path, {"a.mat": table("")}, acc="column = 2").channels["acc"])
    assert "save -v7" in refusal(tmp_path, {"a.mat": "# Created by Octave 9.2.0\n# name: acc\n"})
    io.savemat(tmp_path / "a.mat", {"acc": VALUES}, format="4")
    assert_channel(read(tmp_path, None, all_files("rate = 100")).channels["acc"])
