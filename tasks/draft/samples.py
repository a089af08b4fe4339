"""What only the samples tell: counters, offsets, a quiet stretch, and whether the clocks agree."""

import math
from dataclasses import dataclass

import numpy as np

from polyrate.estimators.signals.quiet import quiet_stretch
from polyrate.readers.ingest import ingest
from polyrate.schemas.record import Channel
from polyrate.schemas.study import Sensor
from polyrate.tasks.draft.channels import Entry
from polyrate.tasks.draft.files import Files, raw_study
from polyrate.tasks.progress import tell

MOST_VALUES = 50_000_000  # that are held in memory together
NO_LASTING_PART = ("acceleration", "ground_acceleration", "velocity", "force")


@dataclass(frozen=True)
class Quiet:
    comment: str
    span: tuple[float, float] | None = None
    safe: bool = True  # whether it may be used without the user's word


def examine(files: Files, found: list[Entry], unsettled: bool) -> Quiet:
    """Also leaves out the entries that turn out to hold no motion, and gives others an offset.

    Raises InputError if the channels cannot be read together. With `unsettled`, some file's
    times await a key of the study.
    """
    used = [entry for entry in found if not entry.left_out and entry.table != "conditions"]
    if unsettled or not used:
        return Quiet("No quiet stretch was looked for, since not every file gives its times.")
    if sum(entry.listing.samples for entry in used) > MOST_VALUES:
        return Quiet("No quiet stretch was looked for, since the record is very long.")
    tell("Looking for a quiet stretch")
    channels = _read(files, used)
    idle = {entry.name: _idle(channels[entry.name].values) for entry in used}
    if any(entry.table == "sensors" and not idle[entry.name] for entry in used):
        for entry in used:
            entry.left_out = idle[entry.name]
    channels = {entry.name: channels[entry.name] for entry in used if not entry.left_out}
    quiet = _quiet(list(channels.values()), [entry for entry in used if not entry.left_out])
    for entry in used if not (quiet.span and quiet.safe) else ():
        if "acceleration" in (entry.guess.type or "") and entry.name in channels:
            values = channels[entry.name].values
            if abs(values.mean()) > 0.2 * values.std():
                entry.keys["offset"] = "mean"
    return quiet


def _read(files: Files, used: list[Entry]) -> dict[str, Channel]:
    sensors = {
        entry.name: Sensor.model_validate(
            {key: entry.keys[key] for key in ("file", "column") if key in entry.keys}
            | {"type": "other", "at": "none"}
        )
        for entry in used
    }
    return ingest(raw_study(sensors), files.root).channels


def _idle(values: np.ndarray) -> str:
    steps = np.diff(values)
    if not steps.any():
        return "it never changes"
    counts = len(steps) > 10 and np.mean(np.isclose(steps, np.median(steps), atol=0)) > 0.9
    return "it only counts" if counts and np.median(steps) > 0 else ""


def _quiet(channels: list[Channel], used: list[Entry]) -> Quiet:
    span = quiet_stretch([(channel.time, channel.values) for channel in channels])
    if span is None:
        return Quiet("No stretch was found in which every channel is at its noise level.")
    starts = [channel.time[0] for channel in channels]
    length = span.end - span.start
    scale = 10.0 ** (1 - math.floor(math.log10(length)))  # two digits of its length, inwards
    start, end = ((time - min(starts)) * scale for time in (span.start, span.end))
    rounded = math.ceil(start - 1e-6) / scale, math.floor(end + 1e-6) / scale
    comment = "Every channel is at its noise level here, which gives its offset and its noise."
    if np.ptp(starts) > 0.05 * length:
        comment += " The seconds count from the earliest channel: mind that if you delete it."
    if span.late and any(entry.guess.type not in NO_LASTING_PART for entry in used):
        caution = "It follows the motion, so use it only if that left no permanent set."
        return Quiet(f"{comment} {caution}", rounded, safe=False)
    return Quiet(comment, rounded)
