"""DF1 and DF2 on a study's record, wherever an acceleration and a displacement share a DOF."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from polyrate.analysis.model.build import study_structure
from polyrate.estimators.baselines import GAP, Fusion, df1, df2
from polyrate.estimators.channels.screening import median_interval, screen
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Record, Use
from polyrate.schemas.study import Study
from polyrate.structures.sensors import loads, weighted

Signal = tuple[np.ndarray, np.ndarray]  # times and values
Method = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], Fusion]
METHODS: dict[str, Method] = {"df1": df1, "df2": df2}


def collocated_pairs(study: Study) -> dict[str, tuple[str, str]]:
    """By DOF, the names of its first accelerometer and first displacement sensor not held out."""
    first: dict[tuple[str, str], str] = {}
    for name, sensor in study.sensors.items():
        if sensor.dof and not sensor.holdout:
            first.setdefault((sensor.type, sensor.dof), name)
    return {
        dof: (name, first["displacement", dof])
        for (kind, dof), name in first.items()
        if kind == "acceleration" and ("displacement", dof) in first
    }


def run_baselines(study: Study, record: Record) -> dict[str, pd.DataFrame]:
    """By method of `estimation.baselines`: time, and u_<dof> and v_<dof> relative to the base.

    The times are the accelerometers'. A pair has NaN at times that are only another pair's.
    """
    key, pairs = f"{study.path}: estimation.baselines", collocated_pairs(study)
    if study.estimation.baselines and not pairs:
        raise InputError(
            f"{key}: DF1 and DF2 need an acceleration and a displacement sensor at one DOF, "
            "neither held out. Add such a pair, or remove this key."
        )
    tables: dict[str, pd.DataFrame] = {}
    for method in study.estimation.baselines:
        parts = []
        for dof, pair in pairs.items():
            try:
                time, u, v = _relative_motion(METHODS[method], study, record, dof, pair)
            except InputError as error:
                raise InputError(f"{key}: {' with '.join(pair)}: {error}") from None
            parts.append(pd.DataFrame({f"u_{dof}": u, f"v_{dof}": v}, pd.Index(time, name="time")))
        tables[method] = pd.concat(parts, axis=1, sort=True).reset_index()
    return tables


def _relative_motion(
    fuse: Method, study: Study, record: Record, dof: str, pair: tuple[str, str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An accelerometer reads absolute motion, so on a moving base the two need a common frame."""
    (a_time, a), (u_time, u) = (_used(study, record, name) for name in pair)
    shaking, laser = _shaking(study, dof), record.channels[pair[1]]
    measured = all(study.inputs[name].measured for name in shaking)

    def ground() -> np.ndarray:
        parts = [share * _at(a_time, _used(study, record, name)) for name, share in shaking.items()]
        return sum(parts, np.zeros(len(a_time)))

    if not shaking or (measured and laser.base is None):
        found = fuse(a_time, a - ground(), u_time, u)
        return found.time, found.displacement, found.velocity
    if laser.base is None:
        raise InputError(
            "The base moves, and nothing measures it. Measure the ground's acceleration, give the "
            "displacement sensor a `minus` column, or remove this key."
        )

    found = fuse(a_time, a, u_time, u + np.interp(u_time, laser.time, laser.base))
    if measured:  # the base is a collocated pair too, and fusing it gives its velocity
        base = fuse(a_time, ground(), laser.time, laser.base)
        base_u, base_v = (
            _at(found.time, (base.time, x)) for x in (base.displacement, base.velocity)
        )
    else:
        spline = CubicSpline(laser.time, laser.base)
        base_u, base_v = spline(found.time), spline(found.time, 1)
    return found.time, found.displacement - base_u, found.velocity - base_v


def _shaking(study: Study, dof: str) -> dict[str, float]:
    """The ground inputs that move a DOF, and by how much."""
    structure = study_structure(study)
    shares = {
        name: float(weighted(structure, {dof: 1.0}) @ loads(structure, name, spec)[name].base)
        for name, spec in study.inputs.items()
        if spec.type == "ground_acceleration"
    }
    return {name: share for name, share in shares.items() if abs(share) > 1e-9}


def _used(study: Study, record: Record, name: str) -> Signal:
    """The samples that our own filter gets: at the study's `rate`, and without spikes."""
    channel = record.channels[name]
    used = screen(name, study.sensors.get(name) or study.inputs[name], channel).use == Use.used
    return channel.time[used], channel.values[used]


def _at(time: np.ndarray, signal: Signal) -> np.ndarray:
    """Linear between samples; NaN within a gap, and beyond the ends."""
    own, values = signal
    after = np.searchsorted(own, time).clip(1, len(own) - 1)
    usual, since, until = median_interval(own), time - own[after - 1], own[after] - time
    near = np.minimum(abs(since), abs(until)) < 1e-3 * usual
    between = (since > 0) & (until > 0) & (since + until <= GAP * usual)
    return np.where(near | between, np.interp(time, own, values), np.nan)
