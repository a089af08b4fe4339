"""The checks that need no estimate: on faulty samples, gaps, and sizes that no structure has."""

from collections.abc import Iterator

import numpy as np

from polyrate.analysis.alignment import Aligned
from polyrate.estimators.channels.timeline import Timeline, missing_share
from polyrate.schemas.findings import Finding, Verdict, finding
from polyrate.schemas.record import Channel, Record

LONG_GAPS = 0.1  # of the record: if an input is missing for more, the motion is largely guessed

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


def of_reading(record: Record) -> list[Finding]:
    return [finding("reading", "good", text) for text in record.warnings]


def of_samples(aligned: Aligned, corrected: Timeline | None = None) -> list[Finding]:
    """Gaps are judged on the `corrected` clocks, if there are any."""
    study, channels = aligned.study, aligned.timeline.channels
    findings = [item for name, channel in channels.items() for item in _faults(name, channel)]
    if study.structure.type != "python":  # a model of the user's own may have any units
        findings += [f for name, c in channels.items() if not c.free_gain for f in _size(name, c)]
    return [*findings, *_gaps(corrected or aligned.timeline)]


def _faults(name: str, channel: Channel) -> Iterator[Finding]:
    if "dead" in channel.faults:
        text = "it reads one value throughout, and was left out. Check its wiring and its column."
        yield finding("dead", "doubtful", f"{name} is dead: {text}", channel=name)
    for fault in ("clipped", "stuck"):
        if (times := channel.faults.get(fault)) is not None:
            text = f"{name} is {fault} in {len(times)} samples, first at {times[0]:.6g} s."
            evidence = {"channel": name, "fault": fault, "count": len(times), "time": times[0]}
            yield finding("faulty_samples", "doubtful", f"{text} They were left out.", **evidence)


def _gaps(timeline: Timeline) -> Iterator[Finding]:
    for name, hold in zip(timeline.load_inputs, timeline.holds, strict=True):
        if share := missing_share(hold):
            first = timeline.time[hold.steps[np.isnan(hold.values).argmax()]]
            text = (
                f"The input {name} is missing for {share:.2%} of the record, first at "
                f"{first:.6g} s. It was treated as unknown there, not bridged."
            )
            severity: Verdict = "doubtful" if share > LONG_GAPS else "good"
            yield finding("input_gap", severity, text, channel=name, share=share, time=first)


def _size(name: str, channel: Channel) -> list[Finding]:
    """A size that no structure could have comes of a wrong unit or scale."""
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
    return [finding("implausible_size", "doubtful", text, channel=name, peak=motion.max())]


def _median_frequency(time: np.ndarray, values: np.ndarray) -> float:
    """In Hz: half of the variance lies below it."""
    power = np.cumsum(np.abs(np.fft.rfft(values - values.mean())) ** 2)
    return float(np.searchsorted(power, power[-1] / 2) / (len(time) * np.median(np.diff(time))))
