"""The units and words in which a page shows each quantity."""

import math
import re

from polyrate.schemas.channels import Quantity
from polyrate.schemas.study import Study
from polyrate.structures.definition import Definition
from polyrate.structures.structure import Structure, is_rotation

_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_PER = {"displacement": "", "velocity": "/s", "acceleration": "/s²"}
STRAIN = "m/m"


def of_parameters(model: Structure | Definition) -> dict[str, str]:
    """A user's own units are in brackets, so that they get no prefix."""
    if isinstance(model, Structure):
        return model.units
    return {name: f"({unit})" for name, unit in model.units.items()}


def pretty(si: str | None) -> str:
    """A unit as a record states it, in the page's spelling."""
    return (si or "").replace("^2", "²").replace("*", " ")


def has_rotations(dofs: list[str]) -> bool:
    return any(map(is_rotation, dofs))


def motion_unit(kind: str, dof: str) -> str:
    return ("rad" if is_rotation(dof) else "m") + _PER[kind]


def quantity_unit(quantity: Quantity) -> str:
    """Of a sensor or an output."""
    written = getattr(quantity, "unit", None) or ""
    if quantity.type == "other":
        return f"({written})" if written else ""
    if quantity.type.endswith("strain"):
        return STRAIN
    return ("rad" if quantity.is_angle or re.search("deg|rad|°", written) else "m") + _PER.get(
        quantity.type, ""
    )


def channel_unit(study: Study, name: str) -> str:
    """Of a sensor, an input, or one of an input's loads, which is named <input>_<dof>."""
    if sensor := study.sensors.get(name):
        return quantity_unit(sensor)
    load = study.inputs.get(name)
    if load and load.type == "other":
        return f"({load.unit})" if load.unit else ""
    if load and load.type == "ground_acceleration":
        return "m/s²"
    return "N m" if is_rotation(str(load.at) if load else name) else "N"


def measures(sensor: Quantity) -> str:
    """What a sensor or an output reads and where, in words."""
    if sensor.type == "other":
        return str(sensor.at)
    if isinstance(sensor.at, dict):
        terms = [f"{weight:+.3g} {dof}" for dof, weight in sensor.at.items()]
        place = f"as {' '.join(terms)}" if len(terms) < 3 else f"as a sum of {len(terms)} DOFs"
    elif isinstance(sensor.at, float):
        place = f"at {sensor.at} m" + (f" on {sensor.member}" if sensor.member else "")
    else:
        place = f"{'in member' if sensor.type == 'axial_strain' else 'at'} {sensor.at}"
    return f"{sensor.type.replace('_', ' ')} {place}"


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """The factor and the unit that bring a value of this size between 1 and 1000.

    A unit in brackets is a user's own, and is only taken out of them.
    """
    if not (unit[:1].isalpha() and math.isfinite(size) and size):
        return 1.0, unit[1:-1] if unit[:1] == "(" else unit
    power = 3 * math.floor(math.log10(abs(size)) / 3)
    power = -6 if unit == STRAIN else max(-9, min(power, 9 if unit[0] in "NJ" else 0))
    return 10.0**-power, _PREFIXES[power] + unit


def digits(value: float | None, sd: float | None) -> int:
    """The significant digits that a value's standard deviation justifies."""
    if not (value and sd and math.isfinite(value / sd)):
        return 4
    return max(
        2, min(6, math.floor(math.log10(abs(value))) - math.floor(math.log10(1.96 * sd)) + 2)
    )
