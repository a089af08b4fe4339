"""Settles the unit of a channel between what its file says and what the study says."""

import math
import re

import numpy as np

from polyrate.readers.tables import units
from polyrate.readers.tables.mentions import in_name
from polyrate.readers.tables.table import UNIT_ENDING, Hint, fold
from polyrate.readers.time.series import TimedColumn
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Input, Sensor, Study

# By type: the SI unit along a DOF and about one, and some other units to suggest.
QUANTITIES = {
    "acceleration": ("m/s^2", "rad/s^2", "g, mg or gal"),
    "ground_acceleration": ("m/s^2", "m/s^2", "g, mg or gal"),
    "velocity": ("m/s", "rad/s", "mm/s, or deg/s for a rotation"),
    "displacement": ("m", "rad", "mm or in, or deg for a rotation"),
    "axial_strain": ("m/m", "m/m", "microstrain"),
    "bending_strain": ("m/m", "m/m", "microstrain"),
    "strain": ("m/m", "m/m", "microstrain"),
    "tilt": ("rad", "rad", "deg or mrad"),
    "force": ("N", "N*m", "kN or lbf"),
}
CORRECTION = (0.5, 2.0)  # a `scale` within these corrects a gain, and converts no unit


def si_unit(study: Study, key: str, written: str | None = None) -> str:
    """The SI unit of a channel. Raises InputError if the study's `unit` does not measure it."""
    spec = study.channels[key]
    if spec.type == "other":
        return ""
    along, about, examples = QUANTITIES[spec.type]
    turns = spec.is_angle if isinstance(spec, Sensor) else re.search(r"_r[xyz]$", str(spec.at))
    si = about if turns else along
    unit = spec.unit or written
    if study.structure.type in ("matrices", "python") and unit and not units.factor(unit, si):
        si = about if units.factor(unit, about) else si  # the user's labels do not tell
    if spec.unit and not units.factor(spec.unit, si):
        fault = f"is no unit of {spec.type}" if units.is_known(spec.unit) else "is not a known unit"
        raise InputError(
            f"{study.path}: {key}.unit: '{spec.unit}' {fault}. Use {si}, or a unit such as "
            f"{examples}. For volts or counts, give the calibration as `scale`."
        )
    return si


def to_si(
    key: str, spec: Sensor | Input, si: str, series: TimedColumn, warnings: list[str]
) -> float:
    """The factor from a column's numbers to SI, with the study's `scale` in it."""
    if spec.type == "other":
        _check_same(key, spec.unit, series)
        return spec.scale
    scaled = spec.scale != 1 or "scale" in spec.model_fields_set
    stated = units.factor(spec.unit, si) if spec.unit else None
    written, noted = _written(key, spec, si, series)
    if not written:
        if not stated and CORRECTION[0] <= abs(spec.scale) <= CORRECTION[1]:
            _check_hints(key, spec, si, series, warnings)
        return spec.scale * (stated or 1)
    found = units.factor(written, si)
    if noted and not units.is_signal(written):
        if stated and (not found or (scaled and spec.scale != -1)):
            return spec.scale * stated
        if not stated:
            return _from_note(key, spec.scale, si, written, series, warnings)
    if found is None:
        _check_calibration(key, spec, scaled, written, series)
        return spec.scale * (stated or 1)
    if stated is None:
        if found != 1 and math.isclose(abs(spec.scale), found, rel_tol=0.01):
            warnings.append(
                f"{series} is converted from {written}, and {key}.scale seems to convert it "
                f'again. Remove `scale`, or add unit = "{si}".'
            )
        return spec.scale * found
    # The study may also convert by hand: scale = 9.81 and unit = "m/s^2", for a file in g.
    if math.isclose(stated, found) or (
        scaled and math.isclose(abs(spec.scale) * stated, found, rel_tol=0.01)
    ):
        return spec.scale * stated
    overrule = " If the file is wrong, add scale = 1." if noted else ""
    raise InputError(
        f'{series}: the file\'s unit is {written}, which contradicts {key}.unit = "{spec.unit}". '
        f"Correct the study's `unit`, or leave it out.{overrule}"
    )


def is_assumed(key: str, spec: Sensor | Input, si: str, series: TimedColumn) -> bool:
    """Whether the numbers count as SI only because nothing says otherwise."""
    told = spec.unit or abs(spec.scale) != 1 or _written(key, spec, si, series)[0]
    return spec.type != "other" and not told


def _written(
    key: str, spec: Sensor | Input, si: str, series: TimedColumn
) -> tuple[str | None, bool]:
    """The file's unit, and whether it stands where a study's `scale` may have made up for it."""
    column = series.column
    if column.unit and not column.noted:
        return column.unit, False
    ending = UNIT_ENDING.fullmatch(column.name)
    left_off = ending and fold(str(spec.column or key.split(".", 1)[1])) == fold(ending[1])
    if ending and (ending[2] != "g" or left_off):  # a final g may mean the ground
        return ending[2], True
    named = (m.unit for m in in_name(column.name) if m.stated and units.factor(m.unit, si))
    return next(named, column.unit), True


def _from_note(
    key: str, scale: float, si: str, unit: str, series: TimedColumn, warnings: list[str]
) -> float:
    """Without `unit`, a `scale` either converts from the note's unit, or corrects the gain."""
    found, size = units.factor(unit, si), abs(scale)
    if (
        found == 1
        or (found and math.isclose(size, found, rel_tol=0.03))
        or (not found and size != 1)
    ):
        return scale
    if not found:
        raise InputError(
            f"{series}: the file gives the unit {unit}, which is none of this quantity. Check "
            f"{key}.column, or state {key}.unit."
        )
    if size == 1:
        return scale * found
    choice = f'Give {key}.unit: "{si}" if `scale` converts it, "{unit}" if it does not.'
    converts, corrects = (CORRECTION[0] <= size / by <= CORRECTION[1] for by in (found, 1))
    if converts == corrects:
        raise InputError(f"{series}: the file's unit is {unit}, and there is a `scale`. {choice}")
    taken = "to convert from" if converts else "as a gain, before converting from"
    warnings.append(f"{series}: `scale` was taken {taken} {unit}. {choice}")
    return scale if converts else scale * found


def _check_hints(
    key: str, spec: Sensor | Input, si: str, series: TimedColumn, warnings: list[str]
) -> None:
    """SI is not assumed while the file names another unit of this quantity."""
    column = series.column
    for hint in (*(Hint(m.unit, column.label) for m in in_name(column.name)), *column.hints):
        raw = units.is_signal(hint.unit) and hint.note != column.label
        if not (raw or units.factor(hint.unit, si) not in (None, 1)):
            continue
        if hint.peak and not 0.5 < np.nanmax(abs(series.values)) / hint.peak < 2:
            continue
        if hint.note == column.label and hint.unit == "g" and spec.type == "ground_acceleration":
            warnings.append(f"{series} was taken as m/s^2, though it ends in g. State {key}.unit.")
            continue
        raise InputError(
            f"{series} may be in {hint.unit}: the file says {hint.note!r:.120}. State {key}.unit, "
            f'as "{si}" if that is what it is in{", or give the calibration as `scale`" * raw}.'
        )


def _check_same(key: str, stated: str | None, series: TimedColumn) -> None:
    """A quantity of no known type is not converted: its model takes the file's numbers."""
    written = None if series.column.noted else series.column.unit
    if stated and written and fold(stated) != fold(written) and units.factor(written, stated) != 1:
        raise InputError(
            f'{series}: the file\'s unit is {written}, which contradicts {key}.unit = "{stated}". '
            'With type = "other" nothing is converted: correct `unit`, and convert with `scale`.'
        )


def _check_calibration(
    key: str, spec: Sensor | Input, scaled: bool, unit: str, at: TimedColumn
) -> None:
    """The file's unit does not measure this quantity, so the study has to say what does."""
    if not units.is_known(unit):
        if not (spec.unit or scaled):
            raise InputError(f"{at}: the unit '{unit}' is not known. State it with {key}.unit.")
    elif units.is_signal(unit):
        if not scaled:
            raise InputError(
                f"{at}: the file's unit is {unit}, a raw signal. Give the calibration as "
                f"{key}.scale, in {spec.unit or 'SI units'} per {unit}."
            )
    elif not (spec.unit and scaled):
        raise InputError(
            f"{at}: the file's unit is {unit}, which is no unit of {spec.type}. Check {key}.column "
            "and .type; or, to convert it, give both `scale` and `unit`."
        )
