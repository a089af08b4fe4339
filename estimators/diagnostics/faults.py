"""The simple ways in which a channel goes wrong: how to word each, and how to undo it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate

from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.problem import Problem
from polyrate.estimators.signals.statistics import Match

UNITS = {9.80665: "g and m/s2", 1e3: "mm and m, or kN and N", 1e6: "microstrain and strain"}


class Fault(NamedTuple):
    name: str
    gain: float = 1.0
    lag: float = 0.0
    offset: float = 0.0
    swapped_with: str | None = None

    @property
    def factor(self) -> float:
        return max(abs(self.gain), 1 / abs(self.gain))

    def finding(self, initial_energy: str) -> Finding:
        if self.swapped_with:
            pair = f"{self.name} and {self.swapped_with}"
            return Finding(
                "failed", f"{initial_energy} {pair} are swapped (check `column` and `at`)."
            )
        parts = []
        if self.gain < 0:
            parts.append("has its sign flipped (negate its `scale`)")
        if self.factor > 1:
            how = "large" if abs(self.gain) > 1 else "small"
            hint = f", as between {UNITS[unit]}" if (unit := nearest_unit(self.factor)) else ""
            parts.append(
                f"reads {self.factor:.3g} times too {how}{hint} (check `unit` and `scale`)"
            )
        if self.lag:
            how = "lags" if self.lag > 0 else "leads"
            parts.append(f"{how} by {abs(self.lag):.3g} s (add {self.lag:.3g} to its `delay`)")
        if self.offset:
            parts.append(f"is off zero by {self.offset:.3g} (set its `offset`, or record.quiet)")
        grave = self.gain < 0 or self.factor > 2
        text = f"{initial_energy} {self.name} {' and '.join(parts)}."
        return Finding("failed" if grave else "doubtful", text)

    def undone(self, problem: Problem) -> Problem:
        series, m = problem.series, len(problem.model.sensors)
        names = problem.model.sensors + problem.model.loads
        channels: list[Any] = [*series.sensors, *series.loads]
        i = names.index(self.name)
        if self.swapped_with:
            j = names.index(self.swapped_with)
            channels[i], channels[j] = channels[j], channels[i]
        else:
            time, values = series.time[channels[i].steps], channels[i].values
            if self.lag:
                later = (time + self.lag).clip(time[0], time[-1])
                values = interpolate.CubicSpline(time, np.nan_to_num(values))(later)
            channels[i] = channels[i]._replace(values=(values - self.offset) / self.gain)
        noise = problem.given.loads / np.where(np.arange(m, len(names)) == i, self.gain**2, 1)
        return problem.variant(
            series=replace(series, sensors=channels[:m], loads=channels[m:]),
            given=replace(problem.given, loads=np.minimum(noise, problem.given.loads)),
        )


def nearest_unit(factor: float) -> float | None:
    return next((unit for unit in UNITS if abs(np.log(factor / unit)) < 0.4), None)


def fault_of(name: str, match: Match, size: float) -> Fault | None:
    """What a match with the expected signal shows, if it is close and yet not the identity."""
    if match.left > 0.7:
        return None
    gain = match.gain if abs(np.log(abs(match.gain))) > 0.15 else float(np.sign(match.gain))
    fault = Fault(name, gain, match.lag, match.offset if abs(match.offset) > 0.1 * size else 0.0)
    return None if fault == Fault(name) else fault
