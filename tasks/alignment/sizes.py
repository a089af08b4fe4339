"""Sizes that no structure could have, which come of a wrong unit or scale."""

import numpy as np

from polyrate.estimators.diagnostics.findings import Finding
from polyrate.schemas.record import Channel

# Stress is density times wave speed times velocity, whatever a structure's size, and steel yields
# by this velocity. The strongest ground motions on record stay below it too.
FASTEST = 6.0  # m/s
SLOWEST = 0.5  # Hz; below it, an acceleration's drift would pass for motion
LARGEST = {"m": 10.0, "m/s": FASTEST, "m/m": 0.1, "rad": 1.0}
LIKELY = {
    "m": "mm, cm or in",
    "m/s": "mm/s or cm/s",
    "m/s^2": "cm/s^2, mg or in/s^2",
    "m/m": "microstrain",
    "rad": "deg or mrad",
}
STRETCH = 2**14  # samples about the peak, which give its frequency


def implausible(name: str, channel: Channel) -> list[Finding]:
    unit, time = channel.unit, channel.time
    if unit not in LIKELY or len(time) < 20:
        return []
    motion = np.abs(channel.values - np.median(channel.values))
    first = max(int(motion.argmax()) - STRETCH // 2, 0)
    stretch = slice(first, first + STRETCH)
    peak = float(np.quantile(motion[stretch], 0.995, method="lower"))  # a spike is another fault
    omega = 2 * np.pi * _median_frequency(time[stretch], channel.values[stretch])
    velocity = {"m": peak * omega, "m/s^2": peak / max(omega, 2 * np.pi * SLOWEST)}.get(unit, 0)
    if peak < LARGEST.get(unit, np.inf) and velocity < FASTEST:
        return []
    speed = f", which means about {velocity:.2g} m/s" if velocity >= FASTEST else ""
    cause = (
        f"Nothing states its unit, so {unit} was assumed. If it is in {LIKELY[unit]}, give `unit`."
        if channel.unit_assumed
        else f"Check its `unit` and `scale`: it may be in {unit}, {LIKELY[unit]}."
    )
    text = f"{name} reaches {motion.max():.3g} {unit}{speed}: more than a structure stands. {cause}"
    return [Finding("doubtful", text)]


def _median_frequency(time: np.ndarray, values: np.ndarray) -> float:
    """In Hz: half of the variance lies below it."""
    power = np.cumsum(np.abs(np.fft.rfft(values - values.mean())) ** 2)
    return float(np.searchsorted(power, power[-1] / 2) / (len(time) * np.median(np.diff(time))))
