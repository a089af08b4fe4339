"""When a record was taken, in what conditions, and how strongly the structure moved."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from polyrate.analysis.alignment import Aligned
from polyrate.estimators.channels.timeline import Timeline
from polyrate.schemas.record import Use
from polyrate.schemas.study import Study


def circumstances(aligned: Aligned) -> dict[str, Any]:
    """Fields of the summary, by which an archive's trend places and compensates the record."""
    record = aligned.record
    first, last = record.span
    fields: dict[str, Any] = {
        "duration": last - first,
        "amplitude": _amplitude(aligned.study, aligned.timeline),
        "conditions": record.conditions,
    }
    if record.start is not None:
        fields["start"] = datetime(1970, 1, 1) + timedelta(seconds=record.start + first)
    return fields


def _amplitude(study: Study, timeline: Timeline) -> float | None:
    """Over the accelerometers, or else the sensors of the first one's type.

    A high percentile, since an RMS would depend on how much quiet the record holds.
    """
    used = {name: sensor.type for name, sensor in study.sensors.items() if not sensor.holdout}
    kind = "acceleration" if "acceleration" in used.values() else next(iter(used.values()))
    screened = [timeline.channels[name] for name in used if used[name] == kind]
    samples = [channel.values[channel.use == Use.used] for channel in screened]
    peaks = [np.percentile(abs(x - x.mean()), 99) for x in samples if len(x)]
    return float(np.sqrt(np.mean(np.square(peaks)))) if peaks else None
