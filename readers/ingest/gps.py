"""GPS time, which has run ahead of UTC by every leap second since 1980."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from polyrate.readers.time.clock import Clock
from polyrate.readers.time.series import TimedColumn

JANUARIES = (1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)  # that followed a leap second
JULYS = (1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
MONTHS = [f"{year}-01" for year in JANUARIES] + [f"{year}-07" for year in JULYS]
LEAPS = np.sort(np.array(MONTHS, "datetime64[s]")).astype(np.int64)


def in_utc(
    clocks: dict[Clock, Clock],
    everything: list[TimedColumn],
    delays: Mapping[Clock, float],
    warnings: list[str],
) -> dict[Clock, Clock]:
    """The dated clocks in GPS time, set back; unless the study's `delay` already does that."""
    gps = [s for s in everything if s.clock.gps and clocks[s.clock].kind in ("zoned", "local")]
    if not gps:
        return {}
    start = _start(clocks[gps[0].clock])
    ahead = int(np.searchsorted(LEAPS, start))
    others = [s for s in everything if not s.clock.gps]
    by_hand = [delays.get(s.clock, 0) for s in gps] + [-delays.get(s.clock, 0) for s in others]
    if any(abs(delay - ahead) < ahead / 2 for delay in by_hand):
        return {}
    if bare := next((s for s in others if clocks[s.clock].kind == "local"), None):
        # Loggers that start on the same second were started together, by one clock.
        shared = abs(_start(clocks[bare.clock]) - start) < 1
        taken = "GPS time, as they start together" if shared else "UTC"
        warnings.append(
            f"{gps[0].table} is in GPS time (GPST), {ahead} s ahead of UTC. {bare.table} states no "
            f"zone, and was taken to be in {taken}. Under [files], give its `timezone`, which may "
            'be "GPS"; no `delay` is needed.'
        )
        gps = [] if shared else gps
    return {s.clock: replace(clocks[s.clock], origin=clocks[s.clock].origin - ahead) for s in gps}


def _start(clock: Clock) -> float:
    return clock.origin + float(clock.seconds[0])
