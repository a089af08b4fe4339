"""From a study of `type = "python"` to the model that the filter runs. It runs their code."""

from collections.abc import Sequence

import numpy as np

from polyrate.analysis.model.priors import ParameterTable, chosen
from polyrate.readers.model_file import read_model
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.structure import PythonModel
from polyrate.schemas.study import Study
from polyrate.structures.definition import Definition
from polyrate.structures.user_model import UserModel


def definition(study: Study) -> Definition:
    assert isinstance(study.structure, PythonModel)
    try:
        return read_model(study.path.parent / study.structure.file, study.structure.name)
    except InputError as error:
        raise InputError(f"{study.path}: structure.model: {error}") from None


def user_parameters(study: Study) -> ParameterTable:
    """A parameter that starts above zero stays there, unless its `bounds` say otherwise."""
    own = definition(study).parameters
    names, start = list(own), np.array(list(own.values()), float)
    estimated = chosen(study, names, np.ones(len(names), bool), {})
    sizes, lower = np.where(start, abs(start), 1.0), np.where(start > 0, 1e-6 * start, -np.inf)
    return ParameterTable(names, estimated, start, sizes, np.ones(len(names)), lower)


def user_model(study: Study, interval: float, drifting: Sequence[str] = ()) -> UserModel:
    own = definition(study)

    def places(table: str, known: Sequence[str], kind: str) -> dict[str, str]:
        found = {name: spec.at or name for name, spec in getattr(study, table).items()}
        for name, at in found.items():
            if at not in known:
                raise InputError(
                    f"{study.path}: {table}.{name}: {own.file.name} has no {kind} '{at}'. "
                    f"{suggest(at, known)}"
                )
        return found

    loads = places("inputs", own.inputs, "input")
    for name in own.inputs:
        if (count := list(loads.values()).count(name)) != 1:
            raise InputError(
                f"{study.path}: inputs: the model's input '{name}' needs one entry here, and has "
                f"{count}. One that nobody measured takes `measured = false`."
            )
    sensors, outputs = (places(t, list(own.sensors), "sensor") for t in ("sensors", "outputs"))
    estimated, biased = user_parameters(study).estimated, list(dict.fromkeys(drifting))
    return UserModel(own, estimated, sensors, list(outputs.values()), loads, interval, biased)


def how_it_runs(model: UserModel) -> str:
    """A sentence if the model cannot be compiled, and else nothing."""
    from polyrate.estimators.compiled.user_functions import obstacle

    place = obstacle(model)
    return place and (
        f"numba cannot compile {place}, so the model runs in Python, which is far slower. It "
        "compiles functions that use numbers, math and NumPy alone."
    )
