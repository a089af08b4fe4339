"""When a record was taken, in what conditions, and how strongly the structure moved."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from polyrate.schemas.study import Study
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.alignment.timeline import Timeline


def circumstances(study: Study, timeline: Timeline) -> dict[str, Any]:
    """Fields of the summary, by which an archive's trend places and compensates the record."""
    record = timeline.record
    first, last = record.span
    found: dict[str, Any] = {
        "duration": last - first,
        "amplitude": _amplitude(study, timeline),
        "conditions": record.conditions,
    }
    if record.start is not None:
        found["start"] = datetime(1970, 1, 1) + timedelta(seconds=record.start + first)
    return found


def _amplitude(study: Study, timeline: Timeline) -> float | None:
    """Over the accelerometers, or else the sensors of the first one's type.

    A high percentile, since an RMS would depend on how much quiet the record holds.
    """
    used = {name: sensor.type for name, sensor in study.sensors.items() if not sensor.holdout}
    kind = "acceleration" if "acceleration" in used.values() else next(iter(used.values()))
    screened = [timeline.channels[name] for name in used if used[name] == kind]
    samples = [own.channel.values[own.use == Use.used] for own in screened]
    peaks = [np.percentile(abs(x - x.mean()), 99) for x in samples if len(x)]
    return float(np.sqrt(np.mean(np.square(peaks)))) if peaks else None
