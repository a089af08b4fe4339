"""Which of a model's parameters a study estimates, and what it says of them beforehand."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from polyrate.estimators.likelihoods.setup import Prior
from polyrate.schemas.base import by_name, matching
from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_PARAMETERS
from polyrate.schemas.study import Study


class ParameterTable(NamedTuple):
    """The arrays go with `names`. The last two hold where the study says nothing."""

    names: list[str]
    estimated: list[str]
    start: np.ndarray
    sizes: np.ndarray  # the start, unless that is zero
    uncertainty: np.ndarray  # as a share of the size
    lower: np.ndarray


def chosen(
    study: Study, names: list[str], usual: np.ndarray, aliases: Mapping[str, str]
) -> list[str]:
    """Those that `estimation.parameters` names, or without that key the `usual` ones."""
    key = f"{study.path}: estimation.parameters"
    if "parameters" in study.estimation.model_fields_set:
        named = matching(study.estimation.parameters, [*names, *aliases], key)
        usual = np.isin(names, [aliases.get(name, name) for name in named])
    if usual.sum() > MAX_PARAMETERS:
        raise InputError(
            f"{key}: {usual.sum()} parameters are more than the limit of {MAX_PARAMETERS}. "
            "Estimate fewer."
        )
    return [name for name, own in zip(names, usual, strict=True) if own]


def prior(study: Study, table: ParameterTable) -> Prior:
    spec, key = study.estimation, f"{study.path}: estimation"
    uncertainty = by_name(spec.uncertainty, table.names, f"{key}.uncertainty")
    bounds = by_name(spec.bounds, table.names, f"{key}.bounds")
    drift = by_name(spec.drift, table.names, f"{key}.drift")
    rows = []
    for name in table.estimated:
        i = table.names.index(name)
        start, size = table.start[i], table.sizes[i]
        lower, upper = bounds.get(name, (table.lower[i], np.inf))
        if not lower <= start <= upper:
            raise InputError(
                f"{key}.bounds: {name} starts at {start:g}, outside [{lower:g}, {upper:g}]. "
                "Bounds are in SI; change them or the starting value."
            )
        sd = size * uncertainty.get(name, table.uncertainty[i])
        rows.append((start, sd, lower, upper, size * drift.get(name, 0.0)))
    return Prior._make([*np.reshape(rows, (-1, 5)).T, np.isin(table.estimated, list(uncertainty))])
