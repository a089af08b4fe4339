"""Align: from channels on their own times to the filter's timeline."""

from dataclasses import dataclass

from polyrate.analysis.model.build import blame, load_inputs
from polyrate.estimators.channels.screening import screen
from polyrate.estimators.channels.timeline import Timeline, merge
from polyrate.schemas.record import Record
from polyrate.schemas.study import Input, Sensor, Study


@dataclass(frozen=True)
class Aligned:
    study: Study
    record: Record
    timeline: Timeline


def align(study: Study, record: Record) -> Aligned:
    """Screens each channel, and merges their times. Bad input raises InputError."""
    specs: dict[str, Sensor | Input] = {**study.sensors}
    specs |= {name: spec for name, spec in study.inputs.items() if spec.measured}
    channels = {name: screen(name, spec, record.channels[name]) for name, spec in specs.items()}
    owners = list(load_inputs(study).values())
    with blame(study.path):
        return Aligned(study, record, merge(channels, list(study.sensors), owners))
