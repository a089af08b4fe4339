"""Finds the vectors among named arrays, each with what the file says of it."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from polyrate.readers.arrays import attributes as stated
from polyrate.readers.arrays.attributes import Attributes
from polyrate.readers.arrays.tree import Array, Group, Unread, plain
from polyrate.readers.long_table import KEY
from polyrate.readers.tables import units
from polyrate.readers.tables.cells import usual_kind
from polyrate.readers.tables.table import Column, column, fold
from polyrate.readers.time.clock import TIME_NAMES

TEXT = "SUTO"
LONGEST_LIST = 1024  # of names or units; a longer vector is data
HEADER = r"(file|channel)?(meta(data)?|info|header|attrs|attributes|properties)|channels|settings"
ANONYMOUS = r"y?data|y?values?|vals?|y|signal|samples"  # a name beside these is theirs
PER_COLUMN = f"{stated.RATE}|{stated.STEP}"


@dataclass(frozen=True, eq=False)
class Scope:
    """A group, with the scalars and texts in it counted among its attributes."""

    group: Group
    part: str
    attributes: Attributes


@dataclass(eq=False)
class Vector:
    column: Column
    array: Array
    length: int
    scopes: tuple[Scope, ...]  # the groups that hold it, from the innermost
    key: str  # the array's name
    attributes: Attributes  # those that are meant for this array alone
    axis: int = 0  # along which it runs
    index: int = 0  # among the array's vectors
    count: int = 1
    is_time: bool = False

    @property
    def last(self) -> bool:
        return any(scope.group.last for scope in self.scopes)


def is_time_name(name: str) -> bool:
    return name != "T" and any(re.fullmatch(pattern, fold(name)) for pattern in TIME_NAMES)


def vectors(
    group: Group, separator: str, remarks: list[str], part: str = "", outer: tuple[Scope, ...] = ()
) -> Iterator[Vector]:
    """Every vector, in the file's order. What is passed over is added to `remarks`."""
    said = _attributes(group)
    arrays = {k: a for k, a in group.members.items() if isinstance(a, Array) and _is_data(a)}
    stems = {stem for key in arrays for stem in _stems(key)}
    owned: dict[str, dict[str, Any]] = {}
    general = dict(said)
    for key, value in said.items():
        for stem, rest in _splits(key):
            if stem in stems and rest != "rate":  # strain_rate is no sampling rate
                owned.setdefault(stem, {})[rest] = value
                if stated.is_unit_key(rest) and not is_time_name(stem):
                    general.pop(key, None)
    scopes = (Scope(group, part, general), *outer)
    times = {key for key, array in arrays.items() if _is_time(key, array, arrays)}
    lengths = {math.prod(arrays[time].shape) for time in times} | _outer_lengths(outer)
    remarks += [group.remark] if group.remark else []
    for key, node in group.members.items():
        place = f"{part}{separator}{key}" if part else key
        if isinstance(node, Group):
            yield from vectors(node, separator, remarks, place, scopes)
        elif why := node.what if isinstance(node, Unread) else _fault(node):
            remarks.append(f"'{place}' was not read: it is {why}.")
        elif key in arrays and (key in times or _is_column(key, arrays[key], group, lengths)):
            own: dict[str, Any] = {}
            for stem in _stems(key)[: 1 if key in times else None][::-1]:
                own |= owned.get(stem, {})
            own |= arrays[key].attributes
            whole = Vector(column(key), arrays[key], 0, scopes, key, own, is_time=key in times)
            yield from _columns(whole, lengths)


def _is_column(key: str, array: Array, group: Group, times: set[int]) -> bool:
    """Text is one only in a table, or where it names the sensor of each time."""
    sensors = KEY.fullmatch(fold(key)) and math.prod(array.shape) in times
    return array.kind not in TEXT or group.rows or bool(sensors)


def _outer_lengths(outer: tuple[Scope, ...]) -> set[int]:
    time = outer[0].group.members.get("time") if outer else None
    return {math.prod(time.shape)} if isinstance(time, Array) else set()


def _is_vector(array: Array) -> bool:
    return sum(size > 1 for size in array.shape) == 1


def _is_data(array: Array) -> bool:
    return math.prod(array.shape) > 1 and not _fault(array)


def _fault(array: Array) -> str:
    if math.prod(array.shape) <= 1:
        return ""
    if array.kind not in "biufmM" + TEXT:
        return "complex" if array.kind == "c" else "no array of numbers"
    if sum(size > 1 for size in array.shape) > 2:
        return f"of shape {array.shape}. Save it with a row a sample and a column a channel"
    return ""


def _attributes(group: Group) -> dict[str, Any]:
    """Its own, its scalars and short lists, and those of a header within it."""
    found: dict[str, Any] = {}
    for key, node in group.members.items():
        if isinstance(node, Group) and re.fullmatch(HEADER, stated.squash(key)):
            if not any(isinstance(m, Array) and _is_signal(m) for m in node.members.values()):
                found = _attributes(replace(node, rows=False)) | found
        elif isinstance(node, Group) and stated.is_unit_key(key):  # units.acc = 'g'
            found |= {f"{name}_unit": value for name, value in _attributes(node).items()}
        elif isinstance(node, Array) and not group.rows and node.kind in "biufmM" + TEXT:
            size = math.prod(node.shape)
            listed = node.kind in TEXT or re.fullmatch(PER_COLUMN, stated.squash(key))
            if size == 1 or (listed and 0 < size <= LONGEST_LIST):
                found[key] = plain(node.read())
                found |= {f"{key}_unit": u for u in stated.texts(node.attributes, stated.UNIT)}
    return found | group.attributes


def _is_signal(array: Array) -> bool:
    return array.kind not in TEXT and math.prod(array.shape) > 64


def _stems(key: str) -> list[str]:
    """acc_x1, acc_x and acc: a variable `acc_unit` holds for them all."""
    name = fold(key)
    cuts = [found.start() for found in re.finditer(r"_|(?<![\d_])\d", name)]
    return [name, *(name[:cut] for cut in reversed(cuts) if cut)]


def _splits(key: str) -> Iterator[tuple[str, str]]:
    words = fold(key).split("_")[:12]
    for cut in range(1, len(words)):
        head, tail = "_".join(words[:cut]), "_".join(words[cut:])
        yield from ((head, tail), (tail, head))


def timed_by(key: str) -> str | None:
    """The name of the signal whose time this may be: acc for time_acc, t_acc and acc_time."""
    found = re.fullmatch(r"t_(.+)|(?i:(.+_)?time(?:stamps?)?_(.+)|(.+)_time(?:stamps?)?)", key)
    return fold("".join(filter(None, found.groups()))) if found else None


def _is_time(key: str, array: Array, others: dict[str, Array]) -> bool:
    if not _is_vector(array):
        return False
    named = array.is_time or key == "tout" or is_time_name(column(key).name)
    if array.kind in TEXT:
        return named and _holds(array) == "date"
    if named or array.kind == "M":
        return True
    signal = timed_by(key)
    return bool(signal) and any(
        fold(name) == signal and math.prod(array.shape) in other.shape
        for name, other in others.items()
    )


def _holds(array: Array) -> str:
    if array.kind in TEXT:
        first = array.read().ravel()[:100]
        return "date" if usual_kind([str(plain(cell)) for cell in first]) == "date" else "word"
    return "date" if array.kind == "M" else "number"


def _columns(whole: Vector, times: set[int]) -> Iterator[Vector]:
    """A vector as it is; a matrix as name_1, name_2 and so on, by default along its longer side."""
    shape, group = whole.array.shape, whole.scopes[0].group
    beside = whole.scopes[0].attributes
    names = stated.texts(whole.attributes, stated.NAMES) or stated.texts(beside, stated.NAMES)
    axes = sorted((i for i, size in enumerate(shape) if size > 1), key=lambda i: -shape[i])
    axis = whole.array.axis
    if axis is None:
        axis = next((i for i in axes if shape[i] in times), axes[0])
    count = math.prod(shape) // shape[axis]
    if len(names) == 1 and count > 1:
        names = [name.strip() for name in re.split("[,;]", names[0])]
    name = _name(whole)
    for index in range(count):
        number = f"_{index + 1}" if count > 1 else ""
        found = column(whole.key, holds=_holds(whole.array))
        label = group.prefix + (found.name + number if number else found.label)
        given = names[index] if len(names) == count > 1 else name and name + number
        vector = replace(whole, length=shape[axis], axis=axis, index=index, count=count)
        vector.column = replace(found, label=label, name=group.prefix + found.name + number)
        if given:
            named = column(given)
            vector.column = replace(vector.column, name=named.name)
            vector.is_time |= is_time_name(named.name)
            if named.unit and units.is_known(named.unit) and not found.unit:
                vector.column = replace(vector.column, unit=named.unit, noted=True)
        elif whole.is_time:
            own = is_time_name(found.name) or found.dates
            vector.column = replace(vector.column, name=found.name if own else "time")
        yield _with_unit(vector)


def _name(vector: Vector) -> str:
    """The name that stands beside an array which is only called `data` or the like."""
    own = stated.texts(vector.attributes, stated.NAME[:1])
    if not own and re.fullmatch(ANONYMOUS, vector.key, re.I):
        own = stated.texts({**vector.scopes[0].attributes, **vector.attributes}, stated.NAME)
        if own and is_time_name(own[0]) and not vector.scopes[0].group.prefix:
            return ""  # a title, such as "time history"
    return own[0].strip("<>") if len(own) == 1 else ""


def _with_unit(vector: Vector) -> Vector:
    """The array's own unit, or else that of the nearest group which states one."""
    found = vector.column
    if found.dates or found.words:
        return vector
    if vector.array.kind == "m":
        return replace(vector, column=replace(found, unit="s"))
    unit = stated.unit(vector.attributes, vector.index, vector.count)
    for scope in vector.scopes:
        if unit or found.unit:
            break
        index, count = vector.index, vector.count
        if scope.group.rows and count == 1 and scope is vector.scopes[0]:
            index, count = list(scope.group.members).index(vector.key), len(scope.group.members)
        unit = stated.unit(scope.attributes, index, count)
        if unit and bool(units.factor(unit, "s")) != vector.is_time:
            unit = None  # a group's unit is either that of its time or that of its signals
        if vector.is_time:
            unit = "".join(stated.texts(scope.attributes, stated.TIME_UNIT)[:1]) or unit
        elif not unit and len(stated.texts(scope.attributes, stated.UNIT)) == count:
            break  # stated to have none
    if not unit:
        return vector
    since = re.fullmatch(r"(\w+) since (.+)", unit)  # the CF conventions, as in netCDF
    if since and (zero := stated.date(since[2])) is not None:
        unit, found = since[1], replace(found, date=zero)
    return replace(vector, column=replace(found, unit=column("", unit).unit, noted=True))
