"""The simple ways in which a channel goes wrong, in words."""

import numpy as np

from polyrate.estimators.diagnostics.findings import Finding

UNITS = {9.80665: "g and m/s2", 1e3: "mm and m, or kN and N", 1e6: "microstrain and strain"}


def fault(opening: str, name: str, gain: float = 1.0, delay: float = 0.0) -> Finding:
    """For a channel that reads `gain` times the truth, and whose clock is `delay` seconds late."""
    parts, factor = [], max(abs(gain), 1 / abs(gain))
    if gain < 0:
        parts.append("has its sign flipped (negate its `scale`)")
    if factor > 1:
        how = "large" if abs(gain) > 1 else "small"
        units = [words for unit, words in UNITS.items() if abs(np.log(factor / unit)) < 0.4]
        hint = f", as between {units[0]}" if units else ""
        parts.append(f"reads {factor:.3g} times too {how}{hint} (check `unit` and `scale`)")
    if delay:
        how = "lags" if delay > 0 else "leads"
        parts.append(f"{how} by {abs(delay):.3g} s (add {delay:.3g} to its `delay`)")
    text = f"{opening} {name} {' and '.join(parts)}."
    return Finding("failed" if gain < 0 or factor > 2 else "doubtful", text)


def swap(first: str, second: str) -> Finding:
    text = (
        f"Against the other channels, {first} and {second} are swapped (check `column` and `at`)."
    )
    return Finding("failed", text)


def silent(name: str) -> Finding:
    text = "holds nothing but noise: nothing moved, or it is disconnected or the wrong column."
    return Finding("doubtful", f"{name} {text}")
