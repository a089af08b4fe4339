"""From a study and its timeline to the estimators' own terms."""

from typing import Literal

import numpy as np

from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.problem import Prior, Problem
from polyrate.estimators.series import NoiseLevels
from polyrate.estimators.signals.health import slow_part, slow_times
from polyrate.schemas.study import Study
from polyrate.structures.sensors import loads, probe
from polyrate.structures.structure import Structure
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.model import build_model, parameter_settings, study_structure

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


def load_inputs(study: Study, structure: Structure) -> dict[str, str]:
    """The input that each of the model's loads belongs to."""
    return {n: name for name, spec in study.inputs.items() for n in loads(structure, name, spec)}


def build_problem(study: Study, timeline: Timeline) -> tuple[Problem, list[Finding]]:
    structure = study_structure(study)
    drifting = _drifting(study, timeline, structure)
    model = build_model(study, 1 / max(timeline.rates.values()), drifting)
    process = study.estimation.process_noise

    def variances(names: list[str]) -> np.ndarray:
        return np.array([given_noise(study, timeline, name)[0] ** 2 for name in names])

    given = NoiseLevels(
        sensors=variances(model.sensors),
        loads=variances(list(load_inputs(study, structure).values())),
        random_walk=np.full(len(model.drifting), np.nan),
        process=np.full(len(model.core.dofs), np.nan if process is None else process**2),
    )
    advice = 'so its bias was estimated. Set its offset to "estimate" to agree, or to a number.'
    findings = [Finding("good", f"{name} drifts or is off zero, {advice}") for name in drifting]
    prior = Prior(**parameter_settings(study, structure))
    return Problem(model, timeline.series, prior, given), findings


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
    for (name, load), knots in zip(applied.items(), series.loads, strict=True):
        if load.base.any() and knots.measured:
            values = np.nan_to_num(knots.values)
            # The ground may well move slowly, but it does not gather speed for good.
            offset = values.mean() * (abs(values.mean()) > DRIFT * values.std())
            if offset and study.inputs[name].offset is None:
                found.append(name)
            grounds.append((load.base, slow_part(time[knots.steps], values - offset, centres)))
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
