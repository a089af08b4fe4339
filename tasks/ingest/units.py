"""Settles the unit of a channel between what its file says and what the study says."""

import math
import re

from polyrate.readers.tables import units
from polyrate.readers.tables.table import UNIT_ENDING, fold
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
    written = series.column.unit or (None if scaled else _ending(key, spec, series, warnings))
    stated = units.factor(spec.unit, si) if spec.unit else None
    if not written:
        return spec.scale * (stated or 1)
    found = units.factor(written, si)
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
    raise InputError(
        f'{series}: the file\'s unit is {written}, which contradicts {key}.unit = "{spec.unit}". '
        "Correct the study's `unit`, or leave it out."
    )


def is_assumed(key: str, spec: Sensor | Input, series: TimedColumn) -> bool:
    """Whether the numbers count as SI only because nothing says otherwise."""
    told = spec.unit or abs(spec.scale) != 1 or series.column.unit or _ending(key, spec, series, [])
    return spec.type != "other" and not told


def _check_same(key: str, stated: str | None, series: TimedColumn) -> None:
    """A quantity of no known type is not converted: its model takes the file's numbers."""
    written = series.column.unit
    if stated and written and fold(stated) != fold(written) and units.factor(written, stated) != 1:
        raise InputError(
            f'{series}: the file\'s unit is {written}, which contradicts {key}.unit = "{stated}". '
            'With type = "other" nothing is converted: correct `unit`, and convert with `scale`.'
        )


def _ending(key: str, spec: Sensor | Input, series: TimedColumn, warnings: list[str]) -> str | None:
    """The unit that ends the column's name. A final g is one only if the study left it off."""
    found = UNIT_ENDING.fullmatch(series.column.name)
    if not found or found[2] != "g":
        return found[2] if found else None
    if fold(str(spec.column or key.split(".", 1)[1])) == fold(found[1]):
        return "g"
    if not spec.unit and "acceleration" in spec.type:
        warnings.append(f"{series} was taken as m/s^2, though it ends in _g. State {key}.unit.")
    return None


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
