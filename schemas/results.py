"""A run's tables: its states, parameters, sensors, spectra, modes and baselines."""

from collections.abc import Sequence

import numpy as np
import pandera.pandas as pa

USES = ("used", "rejected", "held_out", "left_out")

_FINITE = pa.Check(lambda table: bool(np.isfinite(table.to_numpy()).all()), name="finite")
_TIME = pa.Column(float, pa.Check(lambda t: bool((np.diff(t) > 0).all()), name="increasing"))


def _history(values: Sequence[str], sds: Sequence[str]) -> pa.DataFrameSchema:
    """Checked as one block: a check for each of thousands of columns would outlast the filter."""
    names = {*values, *sds}
    checks = [
        pa.Check(lambda table: names <= set(table), name="has its columns"),
        _FINITE,
        pa.Check(lambda table: bool((table[list(sds)].to_numpy() >= 0).all()), name="sd >= 0"),
    ]
    return pa.DataFrameSchema({"time": _TIME}, checks)


def states(dofs: Sequence[str]) -> pa.DataFrameSchema:
    """Strains, loads and biases come beside these columns."""
    motion = [f"{kind}_{dof}" for kind in "uva" for dof in dofs]
    return _history(motion, [f"{kind}_{dof}_sd" for kind in "uv" for dof in dofs])


def banded(names: Sequence[str]) -> pa.DataFrameSchema:
    """Parameters, or the states of a user's model."""
    return _history(names, [f"{name}_sd" for name in names])


SENSORS = pa.DataFrameSchema(
    {
        "sensor": pa.Column(),
        "time": pa.Column(float),
        "measured": pa.Column(float),
        "estimated": pa.Column(float, nullable=True),
        "estimated_sd": pa.Column(float, nullable=True, required=False),
        "innovation": pa.Column(float, nullable=True),
        "use": pa.Column(checks=pa.Check.isin(USES)),
    }
)
SPECTRA = pa.DataFrameSchema(
    {"sensor": pa.Column()}
    | {name: pa.Column(float, pa.Check.ge(0)) for name in ("frequency", "measured", "modelled")}
)
MODES = pa.DataFrameSchema({"dof": pa.Column(unique=True), "^mode_": pa.Column(float, regex=True)})
BASELINE = pa.DataFrameSchema(
    {"time": _TIME, "^[uv]_": pa.Column(float, nullable=True, regex=True)}, strict=True
)
