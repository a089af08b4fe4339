"""From a study to the model that the filter runs, with every fault named by its key."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np

from polyrate.readers.matrices import read_matrix
from polyrate.readers.reference import reference_file, true_parameters
from polyrate.schemas.base import by_name, matching
from polyrate.schemas.errors import InputError
from polyrate.schemas.exported import Exported
from polyrate.schemas.limits import MAX_PARAMETERS, MAX_STORED_DOFS
from polyrate.schemas.structure import MatrixFile, StructureSpec
from polyrate.schemas.study import Study
from polyrate.structures import ties
from polyrate.structures.build import build_structure
from polyrate.structures.model import StructureModel
from polyrate.structures.reduction import Scope
from polyrate.structures.sensors import loads, probe
from polyrate.structures.structure import Load, Probe, Structure, is_rotation

SPREAD_DOFS = 100  # of a structure with too many to store them all


@contextmanager
def _blame(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def study_structure(study: Study) -> Structure:
    structure = _untied(study)
    with _blame(study.path):
        return ties.tied(structure, study.estimation.tie)


def _untied(study: Study) -> Structure:
    """Kept from one call to the next, since a large model takes seconds to build."""
    folder = study.path.parent.absolute()
    files = [path.stat() for name in study.named_files() if (path := folder / name).is_file()]
    stamps = tuple((file.st_size, file.st_mtime_ns, file.st_ctime_ns) for file in files)
    with _blame(study.path):
        return _built(type(study.structure), study.structure.model_dump_json(), folder, stamps)


@lru_cache(maxsize=1)
def _built(kind: type[StructureSpec], spec: str, folder: Path, stamps: object) -> Structure:
    def read(source: str | MatrixFile) -> Exported:
        source = MatrixFile(file=source) if isinstance(source, str) else source
        return read_matrix(folder / source.file, source.name)

    return build_structure(kind.model_validate_json(spec), read)


def check_study(study: Study) -> Structure:
    """Everything that can be checked without data."""
    structure = study_structure(study)
    probes(study, structure, "sensors")
    probes(study, structure, "outputs")
    _loads(study, structure)
    parameter_settings(study, structure)
    for name in study.configurations:
        study.configured(name)
    true_parameters(study)
    reference_file(study)
    return structure


def build_model(study: Study, interval: float, drifting: Sequence[str] = ()) -> StructureModel:
    """A study's state-space model, for `MultiRateUKF.for_structure`.

    Args:
        study: As `load_study` gives it.
        interval: The fastest sampling interval, in seconds. Far faster modes are made static.
        drifting: More channels whose bias is a state, beside those with `offset = "estimate"`.
    """
    return scoped_model(study, interval, drifting, Scope())


def scoped_model(
    study: Study, interval: float, drifting: Sequence[str], scope: Scope
) -> StructureModel:
    structure = study_structure(study)
    channels = {**study.sensors, **study.inputs}
    held_out = [name for name, sensor in study.sensors.items() if sensor.holdout]
    asked = [n for n, c in channels.items() if c.offset == "estimate" and n not in held_out]
    applied = _loads(study, structure)
    # An unknown load has a lasting part too, which is a bias that starts from nothing.
    static = [n for n, s in study.sensors.items() if s.is_static and not s.holdout]
    lasting = [
        load
        for name, spec in study.inputs.items()
        if not spec.measured and spec.noise is None and static and spec.type != "traffic"
        for load in loads(structure, name, spec)
    ]
    # Traffic passes, so what lasts on a gauge is its own drift.
    if any(spec.type == "traffic" for spec in study.inputs.values()):
        asked += static
    return StructureModel(
        structure,
        _estimated(study, structure),
        probes(study, structure, "sensors"),
        applied,
        interval,
        list(dict.fromkeys([*asked, *drifting, *lasting])),
        _stored_dofs(study, structure),
        scope,
    )


def _stored_dofs(study: Study, structure: Structure) -> list[str]:
    """All; or of a large structure, those with a sensor or an output, and some evenly spread."""
    if len(structure.dofs) <= MAX_STORED_DOFS:
        return structure.dofs
    quantities = [*study.sensors.values(), *study.outputs.values()]
    moving = [dof for dof in structure.dofs if not is_rotation(dof)]
    spread = np.linspace(0, len(moving) - 1, SPREAD_DOFS).astype(int)
    chosen = {quantity.dof for quantity in quantities} | {moving[i] for i in spread if moving}
    return [dof for dof in structure.dofs if dof in chosen]


def load_inputs(study: Study) -> dict[str, str]:
    """The input that each of the model's loads belongs to."""
    structure = study_structure(study)
    return {n: name for name in study.inputs for n in _own(study, structure, name)}


def parameter_settings(study: Study, structure: Structure) -> dict[str, np.ndarray]:
    """The prior of each estimated parameter, in SI."""
    names, spec = _estimated(study, structure), study.estimation
    key = f"{study.path}: estimation"
    uncertainty = by_name(spec.uncertainty, structure.names, f"{key}.uncertainty")
    bounds = by_name(spec.bounds, structure.names, f"{key}.bounds")
    drift = by_name(spec.drift, structure.names, f"{key}.drift")
    typical, stiffness = structure.typical(), structure.is_stiffness()
    rows = []
    for name in names:
        i = structure.names.index(name)
        start, size = structure.start[i], typical[i]
        lower, upper = bounds.get(name, (min(start, 1e-6 * size), np.inf))
        if not lower <= start <= upper:
            raise InputError(
                f"{key}.bounds: {name} starts at {start:g}, outside [{lower:g}, {upper:g}]. "
                "Bounds are in SI; change them or the starting value."
            )
        sd = size * uncertainty.get(name, 0.5 if stiffness[i] else 1.0)
        rows.append((start, sd, lower, upper, size * drift.get(name, 0.0)))
    columns = np.reshape(rows, (-1, 5)).T
    prior = dict(zip(("start", "sd", "lower", "upper", "drift"), columns, strict=True))
    return prior | {"stated": np.isin(names, list(uncertainty))}


def _estimated(study: Study, structure: Structure) -> list[str]:
    key = f"{study.path}: estimation.parameters"
    # A glob that names a tied parameter names its factor.
    factors = ties.members(_untied(study), study.estimation.tie)
    named = matching(study.estimation.parameters, [*structure.names, *factors], key)
    names = [name for name in structure.names if name in {factors.get(n, n) for n in named}]
    if "parameters" not in study.estimation.model_fields_set:
        minor = np.isin(structure.names, list(structure.secondary))
        if minor.any():
            minor &= ~structure.matters(probes(study, structure, "sensors").values())
        names = [
            name for name, own in zip(names, (structure.start > 0) & ~minor, strict=True) if own
        ]
    if len(names) > MAX_PARAMETERS:
        raise InputError(
            f"{key}: {len(names)} parameters are more than the limit of {MAX_PARAMETERS}. "
            "Estimate fewer."
        )
    return names


def probes(study: Study, structure: Structure, table: str) -> dict[str, Probe]:
    """Of the study's "sensors" or its "outputs"."""
    found = {}
    for name, quantity in getattr(study, table).items():
        with _blame(f"{study.path}: {table}.{name}"):
            found[name] = probe(structure, quantity)
    return found


def _own(study: Study, structure: Structure, name: str) -> dict[str, Load]:
    with _blame(f"{study.path}: inputs.{name}"):
        return loads(structure, name, study.inputs[name])


def _loads(study: Study, structure: Structure) -> dict[str, Load]:
    found: dict[str, Load] = {}
    for name in study.inputs:
        new = _own(study, structure, name)
        with _blame(f"{study.path}: inputs.{name}"):
            if clash := new.keys() & (found.keys() | study.sensors.keys()):
                raise InputError(f"the name '{clash.pop()}' is taken. Rename this input.")
            for (other, load), own in product(found.items(), new.values()):
                if own.ground not in (None, load.ground) and load.base @ own.base:
                    raise InputError(
                        f"it moves the same DOFs as {other}. End the labels of structure.ground "
                        "in _x, _y or _z, so that each direction has its own."
                    )
            found |= new
    return found
