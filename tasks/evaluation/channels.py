"""The summary's sensors and inputs."""

from dataclasses import dataclass

import numpy as np

from polyrate.estimators.diagnostics.study_errors import StudyErrors
from polyrate.estimators.series import NoiseLevels
from polyrate.estimators.signals.statistics import percent_error, predictable, rms
from polyrate.schemas.record import Channel, Record
from polyrate.schemas.study import Study
from polyrate.schemas.summary import ChannelResult, InputResult, SensorResult
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.estimation.corrections import CorrectedRecord
from polyrate.tasks.estimation.setup import given_noise
from polyrate.tasks.estimation.tables import Readings
from polyrate.tasks.model import load_inputs


def peak(channel: Channel) -> float:
    return float(max(channel.values.max(), -channel.values.min()))


def note_peaks(results: dict[str, ChannelResult], record: Record) -> None:
    """As read, before any estimated gain: that is where a wrong unit shows."""
    for name, result in results.items():
        if channel := record.channels.get(name):
            result.peak, result.unit = peak(channel), channel.unit or None
            result.unit_assumed = channel.unit_assumed


@dataclass(frozen=True)
class Channels:
    """What an estimate says of them. They are the sensors, then the loads."""

    study: Study
    record: CorrectedRecord
    readings: dict[str, Readings]
    noise: NoiseLevels
    errors: StudyErrors
    fitted: np.ndarray  # whether each was in the fit
    gained: list[bool]  # whether each had a gain undone before the fit
    retimed: list[bool]
    output_errors: np.ndarray
    period: float

    def sensors(self) -> dict[str, SensorResult]:
        return {name: self._sensor(name, i) for i, name in enumerate(self.study.sensors)}

    def inputs(self) -> dict[str, InputResult]:
        first = len(self.study.sensors)
        return {
            load: InputResult(
                measured=self.study.inputs[name].measured,
                **self._noise(name, first + j, self.noise.loads[j]),
                **self._calibrated(name, first + j),
            )
            for j, (load, name) in enumerate(load_inputs(self.study).items())
        }

    def _calibrated(self, name: str, i: int) -> dict:
        """A channel's gain and clock, where they were estimated."""
        spec, record, found = {**self.study.sensors, **self.study.inputs}[name], self.record, {}
        if spec.gain or self.gained[i] or (self.fitted[i] and self.errors.is_called_for("scale")):
            found["gain"] = record.gains[i]
        if spec.delay == "estimate":
            found |= {"delay": record.delays[i], "slip": record.slips[i]}
        elif self.retimed[i] or (record.delays[i] and self.errors.is_called_for("delay")):
            found["delay"] = spec.delay + record.delays[i]
        return found

    def _noise(self, name: str, i: int, used: float) -> dict:
        """The noise that was given, or else the filter's, in the channel's own scale."""
        noise, source = given_noise(self.study, self.record.timeline, name)
        noise = np.sqrt(used) * abs(self.record.gains[i]) if np.isnan(noise) else noise
        return {} if np.isnan(noise) else {"noise": noise, "noise_source": source}

    def _sensor(self, name: str, i: int) -> SensorResult:
        timeline, r, holdout = (
            self.record.timeline,
            self.readings[name],
            self.study.sensors[name].holdout,
        )
        scored = r.use == (Use.held_out if holdout else Use.used)
        innovations = r.innovations[r.use == Use.used].astype(float)
        used, size = len(innovations) > 0 and self.fitted[i], rms(r.measured[scored])
        # Between steps that are far apart, a straight line says nothing about the estimate.
        fine = max(timeline.rates.values()) * self.period > 20
        left_out = (r.use == Use.left_out) & np.isfinite(r.estimated) & fine
        gated = int(np.sum(r.use != timeline.channels[name].use))
        return SensorResult(
            samples=int(np.sum(r.use < Use.left_out)),
            rms_percent=percent_error(r.estimated[scored], r.measured[scored]),
            band_percent=100 * rms(r.sd[scored]) / size if size else None,
            output_error_percent=100 * self.output_errors[i] if used else None,
            nis=np.mean(innovations**2) if used else None,
            correlation=predictable(innovations) if used else None,
            rejected=timeline.channels[name].spikes + gated,
            holdout=holdout,
            left_out_percent=percent_error(r.estimated[left_out], r.measured[left_out]),
            **self._noise(name, i, self.noise.sensors[i] if used else np.nan),
            **self._calibrated(name, i),
        )
