"""From a study to the model that the filter runs, with every fault named by its key."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from polyrate.analysis.model.priors import ParameterTable, chosen, prior
from polyrate.analysis.model.user_model import user_model, user_parameters
from polyrate.readers.matrices import read_matrix
from polyrate.readers.reference import reference_file, true_parameters
from polyrate.schemas.base import matching
from polyrate.schemas.errors import InputError
from polyrate.schemas.exported import Exported
from polyrate.schemas.limits import MAX_STORED_DOFS
from polyrate.schemas.structure import BuiltIn, MatrixFile, PythonModel
from polyrate.schemas.study import Study
from polyrate.structures import ties
from polyrate.structures.build import build_structure
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.model import StructureModel
from polyrate.structures.reduction import Scope
from polyrate.structures.sensors import loads, probe
from polyrate.structures.structure import Load, Probe, Structure, is_rotation

SPREAD_DOFS = 150  # of a structure with too many to store them all


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Puts this file or key before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def study_structure(study: Study) -> Structure:
    structure = untied_structure(study)
    with blame(study.path):
        return ties.tied(structure, study.estimation.tie)


def untied_structure(study: Study) -> Structure:
    """Kept from one call to the next, since a large model takes seconds to build."""
    folder = study.path.parent.absolute()
    files = [path.stat() for name in study.named_files() if (path := folder / name).is_file()]
    stamps = tuple((file.st_size, file.st_mtime_ns, file.st_ctime_ns) for file in files)
    with blame(study.path):
        return _built(type(study.built_in), study.built_in.model_dump_json(), folder, stamps)


@lru_cache(maxsize=1)
def _built(kind: type[BuiltIn], spec: str, folder: Path, stamps: object) -> Structure:
    def read(source: str | MatrixFile) -> Exported:
        source = MatrixFile(file=source) if isinstance(source, str) else source
        return read_matrix(folder / source.file, source.name)

    return build_structure(kind.model_validate_json(spec), read)


def check_study(study: Study) -> None:
    """Everything that can be checked without data."""
    if isinstance(study.structure, PythonModel):
        user_model(study, 1.0)
    else:
        structure = study_structure(study)
        probes(study, structure, "sensors")
        probes(study, structure, "outputs")
        _loads(study, structure)
        _stored_dofs(study, structure)
    prior(study, parameter_table(study))
    for name in study.configurations:
        study.configured(name)
    true_parameters(study)
    reference_file(study)


def build_model(study: Study, interval: float, drifting: Sequence[str] = ()) -> Any:
    """A study's state-space model, for `MultiRateUKF.for_structure`.

    Args:
        study: As `load_study` gives it.
        interval: The fastest sampling interval, in seconds. Far faster modes are made static.
        drifting: More channels whose bias is a state, beside those with `offset = "estimate"`.
    """
    if isinstance(study.structure, PythonModel):
        return user_model(study, interval, [*_biased(study), *drifting])
    kind = HystereticModel if study.structure.hysteresis else StructureModel
    return kind(*_arguments(study, parameter_table(study), interval, drifting))


def linear_model(
    study: Study, interval: float, drifting: Sequence[str], scope: Scope
) -> StructureModel:
    """With every element elastic."""
    table = parameter_table(study, elastic=True)
    return StructureModel(*_arguments(study, table, interval, drifting), scope=scope)


def _biased(study: Study) -> list[str]:
    held_out = [name for name, sensor in study.sensors.items() if sensor.holdout]
    channels = {**study.sensors, **study.inputs}
    return [n for n, c in channels.items() if c.offset == "estimate" and n not in held_out]


def _arguments(
    study: Study, table: ParameterTable, interval: float, drifting: Sequence[str]
) -> tuple[Structure, list[str], dict[str, Probe], dict[str, Load], float, list[str], list[str]]:
    structure, asked = study_structure(study), _biased(study)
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
    return (
        structure,
        table.estimated,
        probes(study, structure, "sensors"),
        applied,
        interval,
        list(dict.fromkeys([*asked, *drifting, *lasting])),
        _stored_dofs(study, structure),
    )


def parameter_table(study: Study, elastic: bool = False) -> ParameterTable:
    """With `elastic`, no parameter of a hysteretic law is estimated."""
    if isinstance(study.structure, PythonModel):
        return user_parameters(study)
    structure = study_structure(study)
    # A glob that names a tied parameter names its factor.
    factors = ties.members(untied_structure(study), study.estimation.tie)
    usual = structure.start > 0
    if "parameters" not in study.estimation.model_fields_set and structure.secondary:
        minor = np.isin(structure.names, list(structure.secondary))
        if minor.any():
            usual &= ~minor | structure.matters(probes(study, structure, "sensors").values())
    names = chosen(study, structure.names, usual, factors)
    law = structure.is_of_law()
    return ParameterTable(
        structure.names,
        [name for name in names if not (elastic and law[structure.names.index(name)])],
        structure.start,
        sizes := structure.typical(),
        np.select([structure.is_stiffness(), structure.is_of_law(1)], [0.5, 0.7], 1.0),
        np.minimum(structure.start, 1e-6 * sizes),
    )


def _stored_dofs(study: Study, structure: Structure) -> list[str]:
    """All; or of a large structure, those with a sensor or an output, and some evenly spread.

    `estimation.dofs` takes the place of the spread.
    """
    if study.estimation.dofs is not None:
        chosen = matching(study.estimation.dofs, structure.dofs, f"{study.path}: estimation.dofs")
    elif len(structure.dofs) <= MAX_STORED_DOFS:
        return structure.dofs
    else:
        moving = [dof for dof in structure.dofs if not is_rotation(dof)]
        # The nodes that the study names say more than those within its members.
        named = [dof for dof in moving if "." not in dof] or moving
        chosen = [named[i] for i in np.linspace(0, len(named) - 1, SPREAD_DOFS, dtype=int) if named]
    quantities = [*study.sensors.values(), *study.outputs.values()]
    kept = {quantity.dof for quantity in quantities} | set(chosen)
    return [dof for dof in structure.dofs if dof in kept]


def load_inputs(study: Study) -> dict[str, str]:
    """The input that each of the model's loads belongs to."""
    if isinstance(study.structure, PythonModel):
        return {name: name for name in study.inputs}
    structure = study_structure(study)
    return {n: name for name in study.inputs for n in _own(study, structure, name)}


def probes(study: Study, structure: Structure, table: str) -> dict[str, Probe]:
    """Of the study's "sensors" or its "outputs"."""
    found = {}
    for name, quantity in getattr(study, table).items():
        with blame(f"{study.path}: {table}.{name}"):
            found[name] = probe(structure, quantity)
    return found


def _own(study: Study, structure: Structure, name: str) -> dict[str, Load]:
    with blame(f"{study.path}: inputs.{name}"):
        return loads(structure, name, study.inputs[name])


def _loads(study: Study, structure: Structure) -> dict[str, Load]:
    found: dict[str, Load] = {}
    for name in study.inputs:
        new = _own(study, structure, name)
        with blame(f"{study.path}: inputs.{name}"):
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
