"""From a study and its timeline to the calibration's own terms."""

from typing import Literal

import numpy as np

from polyrate.estimators.calibration.scopes import rough
from polyrate.estimators.calibration.setup import Setup, Signal
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.passes.handover import Given
from polyrate.estimators.signals.health import slow_part, slow_times
from polyrate.schemas.study import Study
from polyrate.structures.sensors import loads, probe
from polyrate.structures.structure import Structure
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.logger_filters import passband, unfiltered
from polyrate.tasks.model import linear_model, load_inputs, parameter_table, study_structure
from polyrate.tasks.priors import prior

Source = Literal["study", "quiet", "estimated"]
DRIFT = 0.1  # of an accelerometer's RMS


def given_noise(study: Study, timeline: Timeline, name: str) -> tuple[float, Source]:
    """A channel's standard deviation, or NaN if it is left to the data, and where it comes from."""
    noise = {**study.sensors, **study.inputs}[name].noise
    if noise is not None:
        return noise, "study"
    if name in timeline.channels and (quiet := timeline.channels[name].channel.quiet_noise):
        return quiet, "quiet"
    return np.nan, "estimated"


def given_levels(study: Study, timeline: Timeline, gains: np.ndarray) -> Given:
    """For channels that are divided by these gains."""
    names = [*study.sensors, *load_inputs(study).values()]
    levels = (np.array([given_noise(study, timeline, name)[0] for name in names]) / gains) ** 2
    process, count = study.estimation.process_noise, len(study.sensors)
    process = np.nan if process is None else process**2
    return Given(levels[:count], levels[count:], process, zeroed_sensors(study))


def zeroed_sensors(study: Study) -> list[str]:
    """The static sensors in use whose zero is the logger's own, or one that the study gives."""
    return [
        name
        for name, s in study.sensors.items()
        if s.is_static and not (s.holdout or s.highpass or s.offset in ("mean", "estimate"))
    ]


def signal_of(study: Study, timeline: Timeline, name: str, use: Use = Use.used) -> Signal:
    """A sensor's or an input's samples of this use, with its logger's filters undone."""
    spec = study.sensors.get(name) or study.inputs[name]
    if name not in timeline.channels:
        return Signal(np.zeros(0), np.zeros(0), input=name)
    channel, kept = timeline.channels[name].channel, timeline.channels[name].use == use
    time, values = (x if kept.all() else x[kept] for x in (channel.time, channel.values))
    thinned = np.any(timeline.channels[name].use == Use.left_out)
    return Signal(
        time,
        unfiltered(spec, time, values),
        aliases=bool(thinned or (spec.type != "acceleration" and not spec.lowpass)),
        passband=passband(spec),
        free_gain=spec.gain == "estimate",
        free_delay=spec.delay == "estimate",
        input=name,
    )


def build_setup(study: Study, timeline: Timeline) -> tuple[Setup, list[Finding]]:
    biased, findings = biased_channels(study, timeline)
    applied = [signal_of(study, timeline, name) for name in load_inputs(study).values()]
    setup = Setup(
        model=linear_model(study, 1 / max(timeline.rates.values()), biased, rough(applied)),
        prior=prior(study, parameter_table(study, elastic=True)),
        sensors=[signal_of(study, timeline, name) for name in study.sensors],
        loads=applied,
        bounded=study.estimation.filter == "cgukf",
        mass_uncertainty=study.built_in.mass_uncertainty,
    )
    return setup, findings


def biased_channels(study: Study, timeline: Timeline) -> tuple[list[str], list[Finding]]:
    """Those whose bias is estimated unasked."""
    drifting = _drifting(study, timeline, study_structure(study))
    coupled = [
        name
        for name, sensor in study.sensors.items()
        if sensor.highpass and not (sensor.holdout or sensor.offset == "estimate")
        if sensor.is_static
    ]
    advice = 'so its bias was estimated. Set its offset to "estimate" to agree, or to a number.'
    findings = [Finding("good", f"{name} drifts or is off zero, {advice}") for name in drifting]
    return drifting + coupled, findings


def _drifting(study: Study, timeline: Timeline, structure: Structure) -> list[str]:
    """Accelerometers that read a lasting acceleration, which no standing structure has."""
    series = timeline.series
    found: list[str] = []
    time, period = series.time, 1 / structure.frequencies(structure.start)[0]
    centres = slow_times(time, period)
    if len(centres) < 3:
        return found
    applied = {
        n: x for name, spec in study.inputs.items() for n, x in loads(structure, name, spec).items()
    }
    grounds = []
    for (name, load), samples in zip(applied.items(), series.loads, strict=True):
        if load.base.any() and samples.measured:
            values = np.nan_to_num(samples.values)
            # The ground may well move slowly, but it does not gather speed for good.
            offset = values.mean() * (abs(values.mean()) > DRIFT * values.std())
            if offset and study.inputs[name].offset is None:
                found.append(name)
            grounds.append((load.base, slow_part(time[samples.steps], values - offset, centres)))
    for (name, sensor), (steps, values) in zip(study.sensors.items(), series.sensors, strict=True):
        if sensor.type != "acceleration" or sensor.offset not in (None, "mean") or len(steps) < 100:
            continue
        slow = slow_part(time[steps], values, centres)
        slow -= sum(probe(structure, sensor).row @ base * ground for base, ground in grounds)
        # White noise alone leaves this much in a mean over so many samples.
        chance = values.var() * len(centres) / len(values)
        limit = max(DRIFT**2 * values.var(), 8 * chance)
        if np.isfinite(slow).any() and np.nanmean(slow**2) > limit:
            found.append(name)
    return found
