"""The units and words in which a page shows each quantity."""

import math

from polyrate.schemas.study import Sensor, Study
from polyrate.structures.structure import is_rotation

_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_PER = {"displacement": "", "velocity": "/s", "acceleration": "/s²"}
STRAIN = "m/m"


def has_rotations(dofs: list[str]) -> bool:
    return any(map(is_rotation, dofs))


def motion_unit(kind: str, dof: str) -> str:
    return ("rad" if is_rotation(dof) else "m") + _PER[kind]


def channel_unit(study: Study, name: str) -> str:
    """Of a sensor, an input, or one of an input's loads, which is named <input>_<dof>."""
    if sensor := study.sensors.get(name):
        return motion_unit(sensor.type, str(sensor.at)) if sensor.type in _PER else STRAIN
    load = study.inputs.get(name)
    if load and load.type == "ground_acceleration":
        return "m/s²"
    return "N m" if is_rotation(str(load.at) if load else name) else "N"


def measures(sensor: Sensor) -> str:
    """What a sensor measures and where, in words."""
    place = {"axial_strain": "in member {}", "bending_strain": "at {} m"}.get(sensor.type, "at {}")
    return f"{sensor.type.replace('_', ' ')} {place.format(sensor.at)}"


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """The factor and the unit that bring a value of this size between 1 and 1000."""
    if not (unit[:1].isalpha() and math.isfinite(size) and size):
        return 1.0, unit
    power = 3 * math.floor(math.log10(abs(size)) / 3)
    power = -6 if unit == STRAIN else max(-9, min(power, 9 if unit.startswith("N") else 0))
    return 10.0**-power, _PREFIXES[power] + unit


def digits(value: float | None, sd: float | None) -> int:
    """The significant digits that a value's standard deviation justifies."""
    if not (value and sd and math.isfinite(value / sd)):
        return 4
    return max(
        2, min(6, math.floor(math.log10(abs(value))) - math.floor(math.log10(1.96 * sd)) + 2)
    )
