import math
from itertools import product

import pytest

from polyrate.readers.tables.mentions import mentions
from polyrate.readers.tables.units import factor, is_signal

G = 9.80665
SPELLINGS = [
    ("m/s^2", G, ["g", "G", "gn"]),
    ("m/s^2", G / 1000, ["mg", "mG", "milli-g"]),
    (
        "m/s^2",
        1,
        [
            "m/s2",
            "m/s\xb2",
            "M/S\xb2",
            "m/s/s",
            "m s-2",
            "m\xb7s\u207b\xb2",
            "ms^-2",
            "m/sec**2",
            "mps2",
        ],
    ),
    ("m/s^2", 0.01, ["gal", "Gal", "cm/s2", "cm/sec/sec"]),
    ("m/s^2", 0.0254, ["in/s^2", "inch/s2"]),
    ("m/s", 1e-3, ["mm/s", "MM/S", "mm per s"]),
    ("m", 1e-3, ["mm", "MM", "Millimeters", "millimetre"]),
    ("m", 1e-6, ["um", "\xb5m", "\u03bcm", "micron"]),
    ("m", 2.54e-5, ["mil"]),
    (
        "m/m",
        1e-6,
        ["microstrain", "\xb5\u03b5", "ue", "\xb5m/m", "uStrain", "micro strain", "ppm", "uin/in"],
    ),
    ("m/m", 1, ["strain", "mm/mm", "1"]),
    ("m/m", 0.01, ["%"]),
    ("rad", math.pi / 180, ["deg", "\xb0", "degrees"]),
    ("rad", 1e-3, ["mrad", "mm/m"]),
    ("N", 1, ["Newtons", "n"]),
    ("N", 1e3, ["kN", "KN"]),
    ("N", 1e6, ["MN"]),
    ("N", 1e-3, ["mN"]),
    ("N", 4.4482216152605, ["lbf", "lbs"]),
    ("N*m", 1e3, ["kNm", "kN.m", "kN-m", "kN m"]),
    ("s", 1e-3, ["ms", "MS", "msec", "milliseconds"]),
]


@pytest.mark.parametrize(("si", "size", "units"), SPELLINGS)
def test_spellings(si, size, units):
    assert {unit: factor(unit, si) for unit in units} == pytest.approx(dict.fromkeys(units, size))


@pytest.mark.parametrize(
    ("unit", "si"),
    [
        ("mm", "m/s^2"),
        ("deg", "m/m"),
        ("kg", "N"),
        ("V", "m"),
        ("counts", "m/m"),
        ("mV/V", "m/m"),
        ("9**9**9", "m/m"),
    ],
)
def test_another_quantity_does_not_convert(unit, si):
    assert factor(unit, si) is None


LENGTHS = {"m": 1, "cm": 0.01, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "ft": 0.3048, "metres": 1}
PER_SQUARE_SECOND = [
    *("/s2", "/s**2", "/s\xb2", "/s/s", "/s*s", "/sec/sec", " / sec2", " s-2", ".s^-2", "s-2"),
    *(" per second squared", " per second per second"),
]


@pytest.mark.parametrize("case", [str.lower, str.upper, str.title])
def test_a_unit_that_is_found_in_a_note_is_understood_in_any_case(case):
    for (length, size), per in product(LENGTHS.items(), PER_SQUARE_SECOND):
        if (length, per) != ("metres", "s-2"):
            (found,) = mentions(f"FLOAT, {case(length + per)}")
            assert factor(found.unit, "m/s^2") == pytest.approx(size), found.unit
    assert factor(case("%g"), "m/s^2") == pytest.approx(G / 100)


def test_raw_signals():
    assert all(map(is_signal, ["V", "Volts", "mV", "mV/V", "mA", "counts", "LSB"]))
    assert not any(map(is_signal, ["mm", "g", "\xb5m/m", "nonsense"]))
