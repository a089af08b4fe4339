"""How often the trend raises a false alarm, and how often it finds a real change, by simulation.

No filter is run: each record's estimates are drawn, so this measures the detector alone.

    python benchmarks/false_alarms.py [--draws 50] [--seed 0]
"""

import argparse
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from polyrate.estimators.trend.changes import Shift, follow
from polyrate.estimators.trend.covariates import Covariate, Covariates

KINDS = ("honest sd", "sd 3 times too small", "heavy tails", "5% strays", "weather")
KNOWN = ("temperature", "dates alone", "neither")
Archive = tuple[np.ndarray, np.ndarray, Covariates]  # logarithms and sds, by parameter and record


def steady(rng: np.random.Generator, records: int, kind: str) -> Archive:
    """Seven parameters with errors of about 1%, correlated between neighbours."""
    correlation = np.linalg.cholesky((-0.6) ** np.abs(np.subtract.outer(range(7), range(7))))
    sds = np.tile(0.01 * rng.uniform(0.7, 1.3, records), (7, 1))
    errors = sds * (correlation @ rng.standard_normal(sds.shape))
    if kind == "sd 3 times too small":
        sds /= 3
    elif kind == "heavy tails":  # Student's t, 4 degrees of freedom
        errors /= np.sqrt(rng.chisquare(4, records) / 4)
    elif kind == "5% strays":
        errors += (rng.random(records) < 0.05) * rng.normal(0, 0.1, sds.shape)
    elif kind == "weather":  # 1% more, shared by all, and correlated 0.7 from record to record
        errors += lfilter([0.01 * np.sqrt(1 - 0.7**2)], [1, -0.7], rng.standard_normal(records))
    amplitude = Covariate("amplitude", "amplitude", rng.normal(0, 0.3, records))
    return errors, sds, Covariates(records, (amplitude,))


def seasonal(rng: np.random.Generator, known: str, records: int = 150) -> Archive:
    """Three storeys every fourth day from any date. Warmth softens them by 0.2% a degree, frost
    stiffens the first by 1.2% a degree, and a doubled amplitude softens all by 0.5%."""
    days = rng.uniform(0, 365) + 4.0 * np.arange(records)
    spells = lfilter([3 * np.sqrt(1 - 0.3**2)], [1, -0.3], rng.standard_normal(records))
    air, size = 9 - 12 * np.cos(2 * np.pi * days / 365.25) + spells, rng.normal(0, 0.5, records)
    return _stiffness(rng, known, days, air, air, size)


def hourly(rng: np.random.Generator, known: str, records: int = 8760) -> Archive:
    """As `seasonal`, with days and nights. The structure lags the air by eight hours, and sunshine
    that nobody measures warms it."""
    days = rng.uniform(0, 365) + np.arange(records) / 24

    def spells(hours: float) -> np.ndarray:
        keep = np.exp(-1 / hours)
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(records))

    day = -np.cos(2 * np.pi * days)
    air = 9 - 12 * np.cos(2 * np.pi * days / 365.25) + 3 * spells(72) + 4 * day
    warmth = air + 4 * day.clip(0) * (1 + spells(24)).clip(0, 2)
    own = air[0] + lfilter([1 / 8], [1, -7 / 8], warmth - air[0])
    return _stiffness(rng, known, days, own, air, 0.5 * spells(6))


def _stiffness(
    rng: np.random.Generator,
    known: str,
    days: np.ndarray,
    own: np.ndarray,
    air: np.ndarray,
    size: np.ndarray,
) -> Archive:
    sds = np.full((3, len(days)), 0.0017)
    values = -0.002 * own - 0.007 * size + rng.normal(0, sds)
    values[0] += 0.012 * (-own).clip(0)
    conditions = [Covariate("amplitude", "amplitude", size)]
    if known == "temperature":
        conditions.append(Covariate("air", "temperature", air + rng.normal(0, 0.5, len(days))))
    dates = None if known == "neither" else days
    return values, sds, Covariates(len(days), tuple(conditions), dates)


def alarms(archive: Archive, records: int | None = None) -> list[tuple[int, Shift]]:
    values, sds, covariates = archive
    rows = np.arange(records or covariates.count)
    trends = (
        follow(v[rows], s[rows], covariates.take(rows), among=len(values))
        for v, s in zip(values, sds, strict=True)
    )
    return [(k, s) for k, trend in enumerate(trends) for s in trend.shifts if s.confirmed]


def step_found(archive: Archive, parameter: int, first: int, loss: float, slack: int) -> bool:
    archive[0][parameter, first:] -= loss
    found = [(k, s.gradual, abs(s.first - first) <= slack) for k, s in alarms(archive)]
    return found == [(parameter, False, True)]


def decline_found(archive: Archive, parameter: int, loss: float) -> bool:
    first = archive[2].count // 3
    archive[0][parameter, first:] -= np.linspace(0, loss, archive[2].count - first)
    found = alarms(archive)
    return bool(found) and all(k == parameter and s.size < 0 for k, s in found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)

    def row(name: str, *trials: tuple[Callable[[], object], int]) -> None:
        shares = (
            np.mean([bool(trial()) for _ in range(max(options.draws // fewer, 1))])
            for trial, fewer in trials
        )
        print(f"{name:22}", *(f"{share:12.1%}" for share in shares), flush=True)

    def steady_row(kind: str) -> None:
        row(
            kind,
            (lambda: alarms(steady(rng, 12, kind)), 1),
            (lambda: alarms(steady(rng, 1000, kind)), 4),
            (lambda: step_found(steady(rng, 12, kind), 1, 8, 0.1, 0), 1),
            (lambda: step_found(steady(rng, 12, kind), 1, 8, 0.05, 0), 1),
        )

    def seasonal_row(make: Callable[..., Archive], known: str, fewer: int) -> None:
        def at_any_tick() -> bool:
            archive = make(rng, known)
            counts = np.linspace(6, archive[2].count, 20).astype(int)
            return any(alarms(archive, records) for records in counts)

        def step(loss: float) -> bool:
            archive = make(rng, known)
            first = int(rng.uniform(0.3, 0.9) * archive[2].count)
            return step_found(archive, rng.integers(3), first, loss, archive[2].count // 50)

        row(
            f"{make.__name__}, {known}",
            (lambda: alarms(make(rng, known)), fewer),
            (at_any_tick, 2 * fewer),
            (lambda: step(0.02), fewer),
            (lambda: step(0.1), fewer),
            (lambda: decline_found(make(rng, known), rng.integers(3), 0.03), fewer),
        )

    print("False alarm in 12 records; in 1,000; a 10% loss from the ninth of 12 found; a 5% loss")
    for kind in KINDS:
        steady_row(kind)
    print("\nFalse alarm at the end; at any of 20 ticks; a 2% loss found; 10%; a 3% decline")
    for known in KNOWN:
        seasonal_row(seasonal, known, 1)
    for known in KNOWN[:2]:
        seasonal_row(hourly, known, 5)


if __name__ == "__main__":
    main()
