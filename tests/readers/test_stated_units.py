"""A unit that a file states anywhere is used, or asked for. It is never converted twice."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal, table

from polyrate.schemas.errors import InputError

G = 9.80665
TWO = table("time,acc,disp", row="{0},{1},{1}")
DISP = 'type = "displacement"'


@pytest.mark.parametrize(
    ("note", "factor"),
    [
        ("# Units: g", G),
        ("UNITS: cm/s^2", 0.01),
        ("Unit = mg", G / 1000),
        ("Einheit;mg", G / 1000),
        ("% Y_Unit: gal", 0.01),
        ('"Units","g"', G),
        ("All values are in cm/s/s.", 0.01),
        ("ACCEL DATA IN UNITS OF CM/SEC/SEC", 0.01),
        ("Ground motion, 8 points, dt = 0.01 s, in g", G),
        ("Acceleration (in/s2) at the roof", 0.0254),
        ("Acceleration in centimeters per second squared", 0.01),
        ("# time in s, acceleration in g", G),
        ("# acc: PCB 393B04, range 5 g, unit g", G),
        ("# acc: g", G),
        ("# Channel 1: acc [mg]", G / 1000),
        ("Units: s, g", G),
        ("Units: m/s2", 1),
        ("Acceleration in cm/s2, converted to m/s2", 1),
        ("# Raw counts converted to g", G),
        ("UNIT  = gal(cm/s/s)", 0.01),
        ("# Unit: gal (cm/s2)", 0.01),
        ("# Units: cm s-2", 0.01),
        ("# \u5355\u4f4d\uff1ag", G),
        ("Channel,Unit\nacc,g\n", G),
        ("Channel,Name,Unit,Gain\n1,acc,g,100\n", G),
    ],
)
def test_a_unit_in_the_notes(tmp_path, note, factor):
    record = read(tmp_path, f"{note}\n{table()}")
    assert_channel(record.channels["acc"], values=VALUES * factor)
    assert not record.warnings and not record.channels["acc"].unit_assumed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_unit_below_the_rows(tmp_path, encoding):
    content = (table() + "\nAll values in g\n").encode(encoding)
    assert_channel(read(tmp_path, {"a.csv": content}).channels["acc"], values=VALUES * G)


@pytest.mark.parametrize(
    "note",
    [
        "Units: s, g, mm",
        "Units: g, mm",
        "Unit,g,mm\nSerial,17,18\nRange,2,50\nGain,1,1\nFilter,1,1",
        "# acceleration in g, displacement in mm",
        "# Acceleration units: g\n# Displacement units: mm",
        "# acc (g); disp (mm)",
        "No\tName\tUnit\n1\tdisp\tmm\n2\tacc\tg",
    ],
)
def test_each_channel_gets_its_own(tmp_path, note):
    channels = read(tmp_path, f"{note}\n{TWO}", acc="", disp=DISP).channels
    assert_channel(channels["acc"], values=VALUES * G)
    assert_channel(channels["disp"], values=VALUES / 1000)


def test_columns_without_names_by_their_position(tmp_path):
    content = "# column 1: time (ms)\n# column 2: acceleration (g)\n" + table("", range(0, 80, 10))
    assert_channel(read(tmp_path, content, acc="column = 2").channels["acc"], values=VALUES * G)


@pytest.mark.parametrize(
    "note",
    [
        "Range: \xb12 g",
        "Range (g): 16",
        "Max. range 4 g",
        "Sensitivity: 100 mV/g",
        "Mass 500 g, height 300 mm",
        ";Deadband, 0, counts",
        "Unit: Logger A",
        "Unit serial: 1234",
        "Units: SI",
        "Sensor in bay G of the north span",
        "El Centro scaled to a PGA of 0.35 g",
        "Sensor positions in mm",
        "Operator: G. Rossi",
        "Input range units: V",
        "Load cell (kN)",
        "Parameter,Value,Unit\nRange,2,g\n",
    ],
)
def test_a_note_that_gives_no_unit_of_the_data(tmp_path, note):
    channel = read(tmp_path, f"{note}\n{table()}").channels["acc"]
    assert_channel(channel)
    assert channel.unit_assumed


@pytest.mark.parametrize(
    "note",
    [
        "Roof record, cm/s2",
        "Peak: 3.5 g",
        "Units: kN, mm, s, degC",
        "Values in 0.01 g",
        "Acceleration in cm/s2, or m/s2 after 2020",
        "Units: 0.001 g",
        "Acceleration in g x 10^-3",
        "Units of g/10",
        "Units: cgs",
        "Channel,Range,Unit\nacc,5,g\n",
        "# Channel 2: mg",
        "Units: mm",
    ],
)
def test_an_unsure_unit_is_asked_for(tmp_path, note):
    assert "sensors.acc.unit" in refusal(tmp_path, f"{note}\n{TWO}")
    assert_channel(read(tmp_path, acc='unit = "gal"').channels["acc"], values=VALUES / 100)


def test_a_name_among_other_settings_does_not_take_the_unit_for_itself(tmp_path):
    note = "Version,1.2,Frame Rate,100,Rotation,Euler,Take,A,Length Units,Millimeters,Space,Global"
    content = table(f"{note}\nFrame,time,disp", row="7,{},{}")
    assert "may be in Millimeters" in refusal(tmp_path, content, disp=DISP)


@pytest.mark.parametrize("unit", ["cm/(s^2)", "cm/(s*s)"])
def test_a_row_of_units_with_brackets_in_them(tmp_path, unit):
    content = table(f"time;acc\ns;{unit}", row="{};{}")
    assert_channel(read(tmp_path, content).channels["acc"], values=VALUES / 100)


def test_a_stated_peak_need_not_be_exact(tmp_path):
    content = table("MAX=341.7(cm/s2)\ntime,acc", values=80 * VALUES)
    assert "may be in cm/s2" in refusal(tmp_path, content)
    assert_channel(read(tmp_path, table("MAX=341.7(cm/s2)\ntime,acc")).channels["acc"])


def test_a_finite_element_programs_row_of_units(tmp_path):
    header = "Case,Step,disp,R1,R2\nText,Unitless,mm,Radians,Radians"
    content, keys = table(header, row="TH,{},{},0,0"), all_files('time = "Step"')
    assert_channel(read(tmp_path, content, keys, disp=DISP).channels["disp"], values=VALUES / 1000)


def test_volts_in_a_note_need_a_calibration(tmp_path):
    assert "sensors.acc.scale" in refusal(tmp_path, "Vertical Units,V\n" + table())
    assert_channel(read(tmp_path, acc="scale = 10").channels["acc"], values=VALUES * 10)


@pytest.mark.parametrize(
    ("keys", "factor", "warned"),
    [
        ("scale = 9.81", 9.81, False),
        ("scale = -9.80665", -G, False),
        ("scale = -1", -G, False),
        ('unit = "g"', G, False),
        ('unit = "g", scale = 1.1', 1.1 * G, False),
        ('unit = "m/s^2", scale = 4.9', 4.9, False),
        ('unit = "m/s^2", scale = 1', 1, False),
        ("scale = 10.5", 10.5, True),
        ("scale = 1.05", 1.05 * G, True),
    ],
)
def test_a_scale_that_makes_up_for_the_unit_is_not_applied_twice(tmp_path, keys, factor, warned):
    record = read(tmp_path, "# Units: g\n" + table(), acc=keys)
    assert_channel(record.channels["acc"], values=VALUES * factor)
    assert bool(record.warnings) == warned


@pytest.mark.parametrize("keys", ['unit = "m/s^2"', 'unit = "gal", scale = -1', "scale = 400"])
def test_a_study_at_odds_with_the_note(tmp_path, keys):
    assert "sensors.acc.unit" in refusal(tmp_path, "# Units: g\n" + table(), acc=keys)


@pytest.mark.parametrize(
    ("name", "keys", "factor"),
    [
        ("acc_cm_s2", "", 0.01),
        ("acc_cms2", "", 0.01),
        ("acc_cmps2", "", 0.01),
        ("ACC_GAL", "", 0.01),
        ("acc cm/s2", "", 0.01),
        ("acc (g) filtered", "", G),
        ("acc_mg_roof", "", G / 1000),
        ("accMg", "", G / 1000),
        ("acc <g>", "", G),
        ("acc_cm_s2", ", scale = 0.01", 0.01),
        ("x_mm", f", {DISP}, scale = -1", -0.001),
        ("v_mm_s", ', type = "velocity"', 0.001),
        ("acc_m_s2", "", 1),
        ("acc_in", "", 1),
        ("acc_V", "", 1),
        ("acc_N", "", 1),
    ],
)
def test_a_unit_within_a_name(tmp_path, name, keys, factor):
    channel = read(tmp_path, table(f"time,{name}"), acc=f'column = "{name}"{keys}').channels["acc"]
    assert_channel(channel, values=VALUES * factor)


@pytest.mark.parametrize(
    ("name", "keys"),
    [("acc_g", ""), ("ACC-G", ""), ("acc_g_", ""), ("acc - g", ""), ("x_in", f", {DISP}")],
)
def test_a_name_whose_end_may_be_a_unit(tmp_path, name, keys):
    message = refusal(tmp_path, table(f"time,{name}"), acc=f'column = "{name}"{keys}')
    assert "sensors.acc.unit" in message


def test_a_short_row_of_units_between_spaces_is_not_set_against_the_first_columns(tmp_path):
    content = table("n first second\n  mm cm", range(8), row="{0} {1} {1}")
    assert "unit" in refusal(tmp_path, content, all_files("rate = 100"), first=DISP)


def test_a_unit_that_changes_among_the_rows(tmp_path):
    content = "# Units: g\n" + table().replace("0.04,", "# Units: mg\n0.04,")
    assert "line 7: the unit changes to mg" in refusal(tmp_path, content)


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": {"acc": "g"}},
        {"acc": {"unit": "g"}},
        {"acc_unit": "g"},
        {"units": "g"},
        {"Acceleration Units": "g"},
        {"logger": {"accUnits": "g"}},
        {"comment": "acc in g"},
    ],
)
def test_a_unit_in_a_parquet_files_metadata(tmp_path, attrs):
    frame = pd.DataFrame({"time": TIMES, "acc": VALUES})
    frame.attrs = attrs
    frame.to_parquet(tmp_path / "a.parquet")
    assert_channel(read(tmp_path).channels["acc"], values=VALUES * G)


def test_a_table_of_channels_on_another_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        data = {"time": TIMES, "acc": VALUES, "disp": VALUES}
        pd.DataFrame(data).to_excel(book, sheet_name="Data", index=False)
        about = {"Name": ["disp", "acc"], "Place": ["roof", "roof"], "Unit": ["mm", "g"]}
        pd.DataFrame(about).to_excel(book, sheet_name="Channels", index=False)
    channels = read(tmp_path, acc="", disp=DISP).channels
    assert_channel(channels["acc"], values=VALUES * G)
    assert_channel(channels["disp"], values=VALUES / 1000)


def test_a_note_on_all_columns_spares_a_temperature(tmp_path):
    content = "# Units: g\n" + table("time,acc,air", row="{},{},12.5")
    more = '[conditions]\nair = { type = "temperature", unit = "degC" }'
    assert read(tmp_path, content, more).conditions == {"air": 12.5}


def test_a_unit_in_a_column_of_its_own(tmp_path):
    content = table("time,acc,acc_unit", row="{},{},g")
    assert_channel(read(tmp_path, content).channels["acc"], values=VALUES * G)


def test_names_between_spaces_over_rows_between_tabs(tmp_path):
    content = table("Time[s] acc[g]", row="{}\t{}")
    assert_channel(read(tmp_path, content).channels["acc"], values=VALUES * G)


WORDS = [
    *[
        "#",
        ",",
        ";",
        ":",
        "=",
        "(",
        ")",
        "[",
        "]",
        "/",
        "-",
        "0",
        "2",
        "1/0",
        "0.01",
        "g",
        "in",
        "mm",
        "s",
        "ms",
        "V",
        "Unit",
        "Units:",
        "rate",
        "dt",
        "acc",
        "time",
        "to",
    ],
    " ",
    "\t",
    "\n",
]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(WORDS), max_size=12), st.booleans())
def test_no_note_makes_a_sound_file_damaged(tmp_path_factory, words, spaced):
    note = "#" + (" " * spaced).join(words).replace("\n", "\n#")
    try:
        record = read(
            tmp_path_factory.mktemp("note"), f"{note}\n{TWO}", acc='unit = "g", scale = 1'
        )
    except InputError as error:
        assert "damaged" not in str(error)
    else:
        np.testing.assert_allclose(record.channels["acc"].values, VALUES * G)
