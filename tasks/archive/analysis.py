"""Each quantity across the records: compensated for the conditions, and tested for changes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from polyrate.estimators.trend.changes import Shift, TrendFit, follow
from polyrate.estimators.trend.covariates import Covariates
from polyrate.schemas.archive import LASTING, Change, Dependence
from polyrate.tasks.archive.index import Result, Row

COMPENSATED_MODES = 6


def trend_table(results: Mapping[str, Result]) -> pd.DataFrame:
    """A row for each parameter and each frequency of each record."""
    rows: list[Row] = []
    lengths = []  # of each record's parameters, and of its frequencies
    for result in results.values():
        rows += result.parameters
        rows += [
            (f"frequency_{mode}", hertz, sd, None, True)
            for mode, (hertz, sd) in enumerate(result.frequencies, 1)
        ]
        lengths += [len(result.parameters), len(result.frequencies)]
    record, kind = np.divmod(np.repeat(np.arange(len(lengths)), lengths), 2)
    names, values, sds, random_sds, identified = ([row[k] for row in rows] for k in range(5))
    return pd.DataFrame(
        {
            "record": pd.Index(list(results), dtype=str)[record],
            "parameter": pd.Index(names, dtype=str),
            "value": np.array(values, float),
            "sd": np.array(sds, float),
            "kind": pd.Index(["parameter", "frequency"])[kind],
            "identified": np.array(identified, bool),
            "verdict": pd.Index([r.verdict for r in results.values()], dtype=str)[record],
            "random_sd": np.array(random_sds, float),
        }
    )


def _verdicts_that_count(results: Mapping[str, Result]) -> list[str]:
    """Poor means worse than the archive's usual: with a rough model, every record is doubtful."""
    doubtful = sum(result.verdict == "doubtful" for result in results.values())
    return ["good", "doubtful"] if 3 * doubtful > 2 * len(results) else ["good"]


@dataclass
class Analysis:
    table: pd.DataFrame
    counting: list[str]  # the verdicts that count
    changes: list[Change] = field(default_factory=list)
    unconfirmed: list[Change] = field(default_factory=list)
    outside: dict[str, list[str]] = field(default_factory=dict)
    unknown: dict[str, list[str]] = field(default_factory=dict)
    dependences: list[Dependence] = field(default_factory=list)


def analyse(results: Mapping[str, Result], covariates: Covariates) -> Analysis:
    """Of records in order of time. Neither a poor one nor an unidentified parameter counts."""
    table, records = trend_table(results), np.array(list(results), object)
    found = Analysis(table, _verdicts_that_count(results))
    names = np.array([condition.name for condition in covariates.conditions], object)
    lacking = np.isnan([c.values for c in covariates.conditions]).reshape(len(names), -1).T
    counts = np.isin([result.verdict for result in results.values()], found.counting)
    counts &= ~lacking.any(axis=1)
    taken: dict[bytes, Covariates] = {}

    def at(places: np.ndarray) -> Covariates:
        """Most quantities have the same records, and so share the work on their terms."""
        return taken.setdefault(places.tobytes(), covariates.take(places))

    unseen = np.zeros_like(lacking)
    unseen[counts] = at(np.flatnonzero(counts)).unseen
    found.unknown, found.outside = (
        {records[i]: list(names[marks[i]]) for i in np.flatnonzero(marks.any(axis=1))}
        for marks in (lacking, unseen)
    )

    place = pd.Index(records).get_indexer(table["record"])
    table["outside"] = unseen[place].any(axis=1)
    table[["compensated", "compensated_sd", "level"]] = np.nan
    sds = table["random_sd"].fillna(table["sd"])
    rows = table.assign(place=place, counts=counts[place], sd=sds)
    rows = rows[
        ~lacking[place].any(axis=1) & table["identified"] & np.isfinite(table["value"] + sds)
    ]
    groups = rows.groupby(["kind", "parameter"], sort=False)
    watched = rows.loc[rows["kind"] == "parameter", "parameter"].nunique()
    modes = [f"frequency_{mode + 1}" for mode in range(COMPENSATED_MODES)]
    for (kind, name), own in groups:
        if own["counts"].sum() >= LASTING and (kind == "parameter" or name in modes):
            _follow(found, own, at, watched if kind == "parameter" else 0)
    order = {record: i for i, record in enumerate(records)}
    found.changes.sort(key=lambda change: order[change.record])
    return found


def _follow(
    found: Analysis, rows: pd.DataFrame, at: Callable[[np.ndarray], Covariates], among: int
) -> None:
    """Adds what one quantity's rows show. `at` gives the covariates of some records."""
    name, counts = rows["parameter"].iloc[0], rows["counts"].to_numpy()
    values, sds, place = (rows[column].to_numpy() for column in ("value", "sd", "place"))
    # Changes are ratios, so logarithms are followed. A quantity that changes sign has none.
    size = np.median(values[counts]) or abs(values).max() or 1.0
    logs = bool(np.all(values / size > 0))
    scale = abs(values) if logs else abs(size)
    series, sds = np.log(values / size) if logs else values / size - 1, sds / scale

    def restored(x: np.ndarray) -> np.ndarray:
        return size * (np.exp(x) if logs else 1 + x)

    trend = follow(series[counts], sds[counts], at(place[counts]), among)
    own = at(place[counts]).lagged[trend.lag]
    columns = own.columns(own if counts.all() else at(place).lagged_by(trend.lag))
    compensated = series - columns @ trend.slopes
    level, scatter = (np.interp(place, place[counts], x) for x in (trend.level, trend.scatter))
    variances = np.maximum(sds, scatter) ** 2
    variances += np.einsum("ik,ik->i", columns @ trend.covariance, columns)
    found.table.loc[rows.index, "compensated"] = restored(compensated)
    found.table.loc[rows.index, "compensated_sd"] = scale * np.sqrt(variances)
    if among:
        found.table.loc[rows.index, "level"] = restored(level)
        found.dependences += _dependences(name, own, trend, (compensated - level)[counts])

    for shift in trend.shifts:
        first = _first_row(rows, shift, compensated, trend.level[shift.first])
        ends = shift.size + 1.96 * shift.sd * np.array([0, -1, 1])
        percent, low, high = (100 * (np.expm1(ends) if logs else ends)).round(2).tolist()
        change = Change(
            record=rows["record"].iloc[first],
            parameter=name,
            percent=percent,
            interval=(low, high),
            kind="gradual" if shift.gradual else "step",
        )
        (found.changes if shift.confirmed else found.unconfirmed).append(change)


def _dependences(
    parameter: str, covariates: Covariates, trend: TrendFit, residuals: np.ndarray
) -> Iterator[Dependence]:
    start = 0
    for k, condition in enumerate(covariates.conditions):
        grid = np.linspace(condition.values.min(), condition.values.max(), 120)
        basis = condition.columns(grid)
        terms, start = slice(start, start + basis.shape[1]), start + basis.shape[1]
        natural = np.exp if condition.kind == "amplitude" else np.asarray
        yield Dependence(
            parameter,
            condition.name,
            condition.kind,
            lag=trend.lag * (condition.kind == "temperature"),
            x=natural(condition.values),
            effects=residuals + condition.terms @ trend.slopes[terms],
            outside=covariates.unseen[:, k],
            grid=natural(grid),
            fit=basis @ trend.slopes[terms],
            sd=np.sqrt(np.sum(basis @ trend.covariance[terms, terms] * basis, axis=1)),
        )


def _first_row(rows: pd.DataFrame, shift: Shift, compensated: np.ndarray, level: float) -> int:
    """The change's first record that counts, or a doubtful one before it at the new level."""
    counts, verdicts = rows["counts"].to_numpy(), rows["verdict"].to_numpy()
    first = int(np.flatnonzero(counts)[shift.first])
    near = abs(compensated - level) < abs(shift.size) / 3
    while not counts[first - 1] and near[first - 1] and verdicts[first - 1] == "doubtful":
        first -= 1
    return first
