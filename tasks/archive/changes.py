"""Lasting changes in one quantity over a series of records.

Each record in turn is tried as the first of a change, against the records since the last one.
It is one if the records from there on
- differ from the earlier level by more than chance allows, given all the tries there have been;
- differ from it by more than the earlier records' own scatter: a long series would otherwise
  make a trifle significant;
- and keep to the new level, each of the first few.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from polyrate.schemas.archive import LASTING

FALSE_ALARMS = 0.02  # the chance to be shared among all tries, however long the series grows
EARLIER, LATER = 60, 12  # records: the most that a try looks back and ahead
SCATTERS = 3.0  # the least change, in standard deviations of one record
OWN_SD_WEIGHT = 0.6  # what a record's own sd adds to our knowledge of the scatter, if they agree


@dataclass(frozen=True)
class Step:
    first: int
    before: float
    after: float


def find_steps(values: np.ndarray, sds: np.ndarray, among: int = 1) -> list[Step]:
    """The lasting changes in a series, which is one of `among` that are being watched."""
    sds = np.maximum(sds, 1e-9 * np.abs(values).max(initial=0) + 1e-100)
    starts = [0]
    for first in range(LASTING, len(values) - LASTING + 1):
        before = slice(max(starts[-1], first - EARLIER), first)
        after = slice(first, first + LATER)
        if (
            first - starts[-1] >= LASTING
            and len(values) - first >= _lasting(first)
            and _is_step(values[before], sds[before], values[after], sds[after], first, among)
        ):
            starts.append(first)
    steps = []
    for (start, first), (_, end) in pairwise(pairwise([*starts, len(values)])):
        levels = values[max(start, first - EARLIER) : first], values[first:end][:EARLIER]
        steps.append(Step(first, *(float(np.median(level)) for level in levels)))
    return steps


def _lasting(first: int) -> int:
    """Among hundreds of records, three odd ones in a row will happen."""
    return LASTING + (first >= 30) + (first >= 300)


def _is_step(
    before: np.ndarray,
    before_sd: np.ndarray,
    after: np.ndarray,
    after_sd: np.ndarray,
    first: int,
    among: int,
) -> bool:
    lasting = _lasting(first)
    middle = np.sort(before)[len(before) // 2]
    sides = ((after[:lasting] - middle) / after_sd[:lasting]).tolist()
    if min(sides) < 1 and max(sides) > -1:  # nearly every try ends here
        return False
    if len(before) >= 2 * LASTING:
        before, before_sd = _without_strays(before, before_sd)
    own = np.mean(before_sd**2)
    scatter = max(own, before.var(ddof=1))
    unexplained = scatter - own  # weather, load and model error, which no record's sd includes
    weights = 1 / (before_sd**2 + unexplained)
    offsets, variances = after - np.average(before, weights=weights), after_sd**2 + unexplained

    # The shift over the first three records, the first four, and so on.
    precisions = np.cumsum(1 / variances)[lasting - 1 :]
    shifts = np.cumsum(offsets / variances)[lasting - 1 :] / precisions
    errors = np.sqrt(1 / precisions + 1 / weights.sum())
    errors *= _persistence(before) if unexplained else 1
    freedom = (len(before) - 1) * (1 + OWN_SD_WEIGHT * own / scatter)
    chance = FALSE_ALARMS / among * 10 / (first + 10) ** 2  # the last factor sums to under 1
    least = np.maximum(-stdtrit(freedom, chance / 2) * errors, SCATTERS * np.sqrt(scatter))
    kept = (offsets[:lasting, None] * shifts > shifts**2 / 2).all(axis=0)
    return bool(np.any((np.abs(shifts) > least) & kept))


def _without_strays(values: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One wild record would inflate the scatter, and hide every change after it."""
    distance = np.abs(values - np.median(values))
    usual = distance <= 6 * np.maximum(1.4826 * np.median(distance), sds)
    return values[usual], sds[usual]


def _persistence(values: np.ndarray) -> float:
    """By how much a mean's error grows when each record resembles the last, as in a warm week."""
    if len(values) < LATER:
        return 1.0
    centred = values - values.mean()
    correlation = np.clip(centred[1:] @ centred[:-1] / (centred @ centred), 0, 0.6)
    return float(np.sqrt((1 + correlation) / (1 - correlation)))
