"""NumPy and HDF5 files, and the rules for named arrays that they share with MATLAB's."""

import pickle

import h5py
import numpy as np
import pytest
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal

from polyrate.readers.discovery.survey import survey
from polyrate.readers.tables import table as tables

G = 9.80665
DATES = np.datetime64("2024-01-02T03:04:05") + np.arange(8) * np.timedelta64(10, "ms")
LONG = np.tile(VALUES, 10)


def listed(path):
    return [(c.column, c.samples, c.rate, c.unit) for c in survey(path).channels]


def write_hdf5(folder, datasets, attributes=None):
    with h5py.File(folder / "a.h5", "w") as file:
        for name, values in datasets.items():
            file[name] = values
        for name, about in (attributes or {}).items():
            file[name].attrs.update(about)
    return folder / "a.h5"


@pytest.mark.parametrize(
    ("arrays", "factor"),
    [
        ({"time": TIMES, "acc": VALUES}, 1),
        ({"when": DATES, "acc": VALUES.astype(">f4")}, 1),
        ({"time": DATES - DATES[0], "acc": VALUES[:, None]}, 1),
        ({"time": DATES.astype(str), "acc": VALUES}, 1),
        ({"acc": VALUES, "fs": 100, "unit": "g"}, G),
        ({"acc": VALUES, "dt_ms": 10, "acc_unit": "g", "disp": VALUES, "disp_unit": "mm"}, G),
        ({"acc": VALUES, "SamplingRate": "0.1 kHz", "note": np.array([{}])}, 1),
        ({"acc": VALUES, "fs_acc": 100, "cam": VALUES[:3], "fs_cam": 30}, 1),
        ({"acc": VALUES, "t": TIMES * 1000, "time_unit": "ms"}, 1),
        ({"acc": VALUES, "cam": VALUES, "cam_time": 2 * TIMES, "acc_time": TIMES}, 1),
        ({"data": [TIMES, VALUES], "columns": ["time", "acc"], "units": ["s", "g"]}, G),
        ({"run": np.rec.fromarrays([DATES, VALUES], names=["time", "acc (g)"])}, G),
    ],
)
def test_npz(tmp_path, arrays, factor):
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    record = read(tmp_path)
    assert_channel(record.channels["acc"], values=VALUES * factor)
    assert record.warnings == []


def test_a_bare_array_is_a_file_without_a_header(tmp_path):
    np.save(tmp_path / "both.npy", np.asfortranarray(np.c_[TIMES, VALUES]))
    assert_channel(read(tmp_path, acc="column = 2").channels["acc"])
    np.save(tmp_path / "acc.npy", VALUES)
    assert "`rate`" in refusal(tmp_path)
    assert_channel(read(tmp_path, None, all_files("rate = 100")).channels["acc"])


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_a_structured_array_with_a_field_of_three_columns(tmp_path):
    rows = np.zeros(8, [("t", float), ("acc", float, 3), ("\u03b5", float), ("tag", "U3")])
    rows["t"], rows["acc"][:, 1] = TIMES, VALUES
    np.save(tmp_path / "a.npy", rows)
    assert [c[0] for c in listed(tmp_path / "a.npy")] == ["acc_1", "acc_2", "acc_3", "\u03b5"]
    assert_channel(read(tmp_path, acc='column = "acc_2"').channels["acc"])


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_objects_are_named_and_never_unpickled(tmp_path, name):
    np.save(tmp_path / "a.npy", np.array([Trap(), Trap()]))
    np.savez(tmp_path / "a.npz", acc=np.array([Trap()]), other=VALUES)
    assert "pickled Python objects" in refusal(tmp_path, acc=f'file = "{name}"')


def test_the_size_is_taken_from_the_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
        np.lib.format.write_array_header_1_0(file, header)
    assert "over this format's limit" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"acc": LONG, "cam": LONG[:30], "fs": 100}, "`rate`"),
        ({"acc": VALUES, "fs": 100, "dt": 0.5}, "`rate`"),
        ({"acc": VALUES, "t": TIMES, "fs": 50}, "50 Hz"),
        ({"acc": VALUES, "b": VALUES, "fs": 100, "units": ["g", "mm"]}, "sensors.acc.unit"),
        ({"acc": np.ones((3, 4, 5)), "fs": 100}, "shape (3, 4, 5)"),
        ({"acc": VALUES * 1j, "fs": 100}, "complex"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, arrays, words):
    np.savez(tmp_path / "a.npz", **arrays)
    assert words in refusal(tmp_path)


def test_a_few_settings_do_not_put_the_rate_in_doubt(tmp_path):
    np.savez(tmp_path / "a.npz", acc=LONG, mass=[1.0, 2.0], fs=100)
    assert listed(tmp_path / "a.npz") == [("acc", 80, 100, None), ("mass", 2, None, None)]


@pytest.mark.parametrize(
    ("datasets", "attributes"),
    [
        ({"acc": VALUES}, {"acc": {"Units": np.bytes_("g"), "sampling_rate": [100.0]}}),
        ({"a/b/acc": VALUES}, {"/": {"fs": 5}, "a": {"dt": 0.01}, "a/b": {"unit": "g"}}),
        ({"acc": VALUES, "meta/fs": 100, "meta/unit": "g"}, {}),
        ({"t": TIMES * 1e3, "s/acc": VALUES}, {"t": {"unit": "ms"}, "/": {"unit": "g"}}),
        (
            {"run": np.rec.fromarrays([TIMES, VALUES], names="time,acc")},
            {"run": {"units": ["s", "g"]}},
        ),
        (
            {"data": [VALUES * 0, VALUES]},
            {"data": {"channel_names": ["x", "acc"], "units": ["mm", "g"], "rate": 100}},
        ),
        (
            {"time": np.arange(8) * 10, "acc": (VALUES * 8 - 4).astype("i2")},
            {
                "time": {"units": "milliseconds since 2024-01-02 00:00:00"},
                "acc": {"units": "g", "scale_factor": 0.125, "add_offset": 0.5},
            },
        ),
    ],
)
def test_hdf5(tmp_path, datasets, attributes):
    write_hdf5(tmp_path, datasets, attributes)
    record = read(tmp_path)
    assert_channel(record.channels["acc"], values=VALUES * G)
    assert record.warnings == []


@pytest.mark.parametrize(
    "starts",
    [(1.0, 1.02), ("2024-01-02T03:04:05Z", "2024-01-02T04:04:05.02+01:00"), (1.7e12, 1.7e12 + 20)],
)
def test_datasets_keep_their_own_rates_and_starts(tmp_path, starts):
    about = {"acc": {"fs": 100, "start_time": starts[0]}, "b": {"fs": 50, "t0": starts[1]}}
    write_hdf5(tmp_path, {"acc": VALUES, "b": VALUES}, about)
    assert_channel(read(tmp_path, acc="", b="").channels["b"], 0.02 + 2 * TIMES)


def test_what_was_not_applied_is_told(tmp_path):
    about = {"acc": {"fs": 100, "start": "at noon", "gain": 0.5}}
    write_hdf5(tmp_path, {"acc": np.arange(8)}, about)
    start, gain = read(tmp_path).warnings
    assert "'at noon'" in start and "`start`" in start
    assert "0.5 was not applied" in gain


def test_one_rate_for_runs_of_several_lengths_is_told(tmp_path):
    write_hdf5(tmp_path, {"one/acc": LONG[:50], "two/acc": LONG}, {"/": {"fs": 100}})
    assert "'one/acc' or 'two/acc'" in refusal(tmp_path)
    assert "several lengths" in read(tmp_path, acc='column = "two/acc"').warnings[0]
    write_hdf5(tmp_path, {"one/acc": LONG[:50], "two/cam": LONG}, {"/": {"fs": 100}})
    assert "`rate`" in refusal(tmp_path)


@pytest.mark.parametrize("way", ["link", "soft", "storage", "virtual"])
def test_no_other_file_is_opened(tmp_path, way):
    (tmp_path / "other").mkdir()
    other = str(write_hdf5(tmp_path / "other", {"acc": VALUES}))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"], file["loop"] = TIMES, file["/"]
        if way == "link":
            file["acc"] = h5py.ExternalLink(other, "acc")
        elif way == "soft":
            file["far"], file["acc"] = h5py.ExternalLink(other, "/"), h5py.SoftLink("far/acc")
        elif way == "storage":
            file.create_dataset("acc", (8,), float, external=[(other, 0, 64)])
        else:
            layout = h5py.VirtualLayout((8,), float)
            layout[:] = h5py.VirtualSource(other, "acc", (8,))
            file.create_virtual_dataset("acc", layout)
    assert "kept in another file" in refusal(tmp_path)


def test_only_the_datasets_in_use_count_against_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_WHOLE_FILE_BYTES", 100)
    write_hdf5(tmp_path, {"acc": VALUES, "t": TIMES, "big": LONG}, {"big": {"fs": 1}})
    assert_channel(read(tmp_path).channels["acc"])
    assert "over this format's limit" in refusal(tmp_path, big="")


def test_a_fixed_pandas_store(tmp_path):
    datasets = {
        "df/axis0": np.array([b"n", b"x", b"acc"]),
        "df/axis1": DATES.astype("M8[us]").astype(int),
        "df/block0_items": np.array([b"x", b"acc"]),
        "df/block0_values": np.c_[0 * VALUES, VALUES],
        "df/block1_items": np.array([b"n"]),
        "df/block1_values": np.arange(8)[:, None],
    }
    about = {"df": {"pandas_type": "frame", "nblocks": 2}, "df/axis1": {"kind": "datetime64[us]"}}
    assert [c[0] for c in listed(write_hdf5(tmp_path, datasets, about))] == ["n", "x", "acc"]
    assert_channel(read(tmp_path).channels["acc"])


def test_the_labels_of_a_pandas_table_are_read_without_unpickling(tmp_path):
    rows = np.zeros(8, [("index", int), ("values_block_0", float, 2)])
    rows["index"], rows["values_block_0"][:, 1] = DATES.astype("M8[ns]").astype(int), VALUES

    def write(labels):
        kinds = {
            "index_kind": "datetime64",
            "values_block_0_kind": np.bytes_(pickle.dumps(labels, 0)),
        }
        about = {"df": {"pandas_type": "frame_table"}, "df/table": kinds}
        write_hdf5(tmp_path, {"df/table": rows}, about)

    write(["x", "acc"])
    assert_channel(read(tmp_path).channels["acc"])
    write([Trap(), "acc"])
    assert "pandas.read_hdf" in refusal(tmp_path)


def test_a_unit_in_a_description_is_used_or_asked_for(tmp_path):
    about = {"acc": {"fs": 100, "long_name": "Acceleration in g"}}
    write_hdf5(tmp_path, {"acc": VALUES}, about)
    assert_channel(read(tmp_path).channels["acc"], values=VALUES * G)
    write_hdf5(tmp_path, {"acc": VALUES}, {"/": {"fs": 100, "comment": "roof, gal, filtered"}})
    assert "sensors.acc.unit" in refusal(tmp_path)


@pytest.mark.parametrize("sensors", [["acc", "b"], [b"acc", b"b"]])
def test_a_long_table_is_several_channels(tmp_path, sensors):
    arrays = {"time": np.arange(16) / 200, "sensor": sensors * 8, "value": VALUES.repeat(2)}
    if isinstance(sensors[0], str):
        np.savez(tmp_path / "a.npz", **arrays)
    else:
        write_hdf5(tmp_path, {"log": np.rec.fromarrays(arrays.values(), names=list(arrays))})
    assert_channel(read(tmp_path).channels["acc"])
