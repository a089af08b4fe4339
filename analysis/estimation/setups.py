"""From a study and its timeline to what the estimators take."""

from dataclasses import replace
from typing import Literal

import numpy as np

from polyrate.analysis.model.build import (
    build_model,
    linear_model,
    load_inputs,
    parameter_table,
    probes,
    study_structure,
)
from polyrate.analysis.model.priors import prior
from polyrate.estimators.channels.corrections import CorrectedRecord
from polyrate.estimators.channels.timeline import Timeline
from polyrate.estimators.inference.linear.reduction import rough
from polyrate.estimators.likelihoods.innovations.setup import NonlinearSetup
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.motion.columns import Wanted
from polyrate.estimators.series import GivenNoise
from polyrate.estimators.signals.health import slow_part, slow_times
from polyrate.schemas.record import Use
from polyrate.schemas.study import Study
from polyrate.structures.sensors import loads, probe

Source = Literal["study", "quiet", "estimated"]
DRIFT = 0.1  # of an accelerometer's RMS: a slow part as large as this is no motion
FEWEST_FOR_DRIFT = 100  # samples


def linear_setup(study: Study, timeline: Timeline, biased: list[str]) -> LinearSetup:
    """With every element elastic. `biased` names the channels whose bias is estimated unasked."""
    applied = timeline.loads()
    return LinearSetup(
        model=linear_model(study, timeline.interval, biased, rough(applied)),
        prior=prior(study, parameter_table(study, elastic=True)),
        sensors=timeline.sensors(),
        loads=applied,
        bounded=study.estimation.filter == "cgukf",
        mass_uncertainty=study.built_in.mass_uncertainty,
    )


def nonlinear_setup(study: Study, record: CorrectedRecord, biased: list[str]) -> NonlinearSetup:
    timeline, gains = record.timeline, record.gains[len(study.sensors) :]
    pairs = zip(timeline.loads(), gains, strict=True)
    return NonlinearSetup(
        model=build_model(study, timeline.interval, biased),
        prior=prior(study, parameter_table(study)),
        sensors=[sensor.emptied() if sensor.held_out else sensor for sensor in record.sensors],
        loads=[replace(load, values=load.values / gain) for load, gain in pairs],
        bounded=study.estimation.filter == "cgukf",
        mass_uncertainty=getattr(study.structure, "mass_uncertainty", None),
        time=timeline.time,
        holds=record.holds,
        given=given_levels(study, timeline).over(record.gains),
    )


def wanted_columns(study: Study) -> Wanted:
    unknown = [
        name for name, owner in load_inputs(study).items() if not study.inputs[owner].measured
    ]
    if study.structure.type == "python":
        return Wanted(list(study.outputs), {}, {}, unknown)
    structure, fibres = study_structure(study), (s.fibre for s in study.sensors.values())
    strains = structure.strain_columns(
        next((x for x in fibres if isinstance(x, float) and x), None)
    )
    return Wanted(list(study.outputs), probes(study, structure, "outputs"), strains, unknown)


def given_noise(study: Study, timeline: Timeline, name: str) -> tuple[float, Source]:
    """A channel's standard deviation, or NaN if it is left to the data, and where it comes from."""
    noise = {**study.sensors, **study.inputs}[name].noise
    if noise is not None:
        return noise, "study"
    if name in timeline.channels and (quiet := timeline.channels[name].quiet_noise):
        return quiet, "quiet"
    return np.nan, "estimated"


def given_levels(study: Study, timeline: Timeline) -> GivenNoise:
    sensors, applied = (
        np.array([given_noise(study, timeline, name)[0] for name in names]) ** 2
        for names in (timeline.sensor_names, timeline.load_inputs)
    )
    process = study.estimation.process_noise
    return GivenNoise(sensors, applied, np.nan if process is None else process**2)


def zeroed_sensors(study: Study) -> list[str]:
    """The static sensors in use whose zero is the logger's own, or one that the study gives."""
    return [
        name
        for name, s in study.sensors.items()
        if s.is_static and not (s.holdout or s.highpass or s.offset in ("mean", "estimate"))
    ]


def biased_channels(study: Study, drifting: list[str]) -> list[str]:
    """Those whose bias is estimated unasked: the `drifting` ones, and each static sensor behind a
    high-pass filter. What that filter took out is its bias."""
    return drifting + [
        name
        for name, s in study.sensors.items()
        if s.is_static and s.highpass and not (s.holdout or s.offset == "estimate")
        if study.structure.type != "python"
    ]


def drifting_channels(study: Study, timeline: Timeline) -> list[str]:
    """Accelerometers that read a lasting acceleration, which no standing structure has."""
    if study.structure.type == "python":
        return []
    structure, time = study_structure(study), timeline.time
    centres = slow_times(time, 1 / structure.frequencies(structure.start)[0])
    if len(centres) < 3:
        return []
    applied = {
        n: x for name, spec in study.inputs.items() for n, x in loads(structure, name, spec).items()
    }
    drifting, grounds = [], []
    for (name, load), hold in zip(applied.items(), timeline.holds, strict=True):
        if load.base.any() and hold.measured:
            values = np.nan_to_num(hold.values)
            # The ground may well move slowly, but it does not gather speed for good.
            offset = values.mean() * (abs(values.mean()) > DRIFT * values.std())
            if offset and study.inputs[name].offset is None:
                drifting.append(name)
            grounds.append((load.base, slow_part(time[hold.steps], values - offset, centres)))
    for name, sensor in study.sensors.items():
        if sensor.type != "acceleration" or sensor.offset not in (None, "mean"):
            continue
        used = timeline.channels[name].rows(timeline.channels[name].use == Use.used)
        if len(values := used.values) < FEWEST_FOR_DRIFT:
            continue
        slow = slow_part(used.time, values, centres)
        slow -= sum(probe(structure, sensor).row @ base * ground for base, ground in grounds)
        # White noise alone leaves this much in a mean over so many samples.
        chance = values.var() * len(centres) / len(values)
        limit = max(DRIFT**2 * values.var(), 8 * chance)
        if np.isfinite(slow).any() and np.nanmean(slow**2) > limit:
            drifting.append(name)
    return drifting
