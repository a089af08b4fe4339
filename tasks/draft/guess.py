"""What a column probably measures: by its unit, or else by its name."""

import re
from dataclasses import dataclass

from polyrate.readers.tables import units
from polyrate.readers.tables.table import UNIT_ENDING, fold
from polyrate.schemas.channels import to_celsius

BY_UNIT = {
    "m/s^2": "acceleration",
    "m/s": "velocity",
    "m": "displacement",
    "m/m": "axial_strain",
    "N": "force",
    "N*m": "force",
    "rad": "tilt",
    "rad/s": "velocity",
    "rad/s^2": "acceleration",
}
# Whole words of a name. The first match counts.
BY_NAME = {
    "temperature": r"p?temp|temperatur\w*|thermo\w*",
    "acceleration": r"acc[xyz]?|acce?l\w*|beschl\w*|a[xyz]",
    "velocity": r"vel|veloc\w*|geophone|gyro?\w?",
    "displacement": r"dis|disp\w*|defl\w*|drift|lvdt|laser|cam|camera|gnss|weg",
    "axial_strain": r"strain|gau?ge|sg|dms|dehnung",
    "tilt": r"tilt\w*|incl\w*|rotation|neigung",
    "force": r"force|load|hammer|kraft|shaker",
}
GROUND = r"ground|table|ag"
NO_MOTION_IN_ANY_UNIT = r"direction|heading|latitude|longitude|sd[enuxyz]*|std|sigma"
NO_MOTION = (
    r"v?bat|v?batt\w*|supply|record|count|counter|packet|index|seq|sequence|status|flags?|diag"
    r"|quality|rssi|humid\w*|rh|pressure|baro\w*|euler|quat\w*|mag|magnet\w*|sat(ellite)?s"
    r"|ns|week|ratio|lat|latitude|lon|longitude|psd|freq\w*|spec|spectrum|coh|coherence|correlation"
)


@dataclass(frozen=True)
class Guess:
    type: str | None  # None if nothing tells; "other" for what is no motion
    basis: str = ""  # "unit" or "name"
    needs: tuple[str, ...] = ()  # the keys without which its numbers have no unit


def guess(column: str | int, unit: str | None) -> Guess:
    name = column if isinstance(column, str) else ""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = re.findall(r"[^\W\d_]+", fold(spaced))

    def says(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    if not unit and (ending := UNIT_ENDING.fullmatch(name)) and ending[2] != "g":
        unit = ending[2]
    named = next((kind for kind, pattern in BY_NAME.items() if says(pattern)), None)
    if unit and to_celsius(unit):
        return Guess("temperature", "unit")
    kind: str | None
    if unit and _is_quantity(unit):
        kind, basis, needs = _by_unit(unit, named), "unit", tuple[str, ...]()
        if says(NO_MOTION_IN_ANY_UNIT) or (kind == "velocity" and says("wind|air")):
            kind, basis = "other", "name"
    else:
        kind, basis = named or ("other" if says(NO_MOTION) else None), "name"
        needs = ("scale", "unit") if unit and units.is_signal(unit) else ("unit",)
    if says(GROUND) and kind in ("acceleration", None):
        return Guess("ground_acceleration", "name", needs)
    return Guess(kind, basis if kind else "", needs)


def _is_quantity(unit: str) -> bool:
    """To pint, a logger's RN for "record number" is 1e27 newtons."""
    absurd = any(not 1e-13 < (units.factor(unit, si) or 1) < 1e8 for si in BY_UNIT)
    return units.is_known(unit) and not (absurd or units.is_signal(unit))


def _by_unit(unit: str, named: str | None) -> str:
    si = next((si for si in BY_UNIT if units.factor(unit, si)), "")
    if si == "m/m" and named == "tilt":  # tiltmeters read in mm/m
        return "tilt"
    # A percentage is a ratio like a strain, and a machine's speed is a rate of turn.
    if unit.strip().lower() in ("%", "1", "ppm", "rpm") and named != BY_UNIT.get(si):
        return "other"
    return BY_UNIT.get(si, "other")
