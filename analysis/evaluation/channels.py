"""The summary's sensors and inputs."""

from typing import Any

import numpy as np

from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.estimation.setups import given_noise
from polyrate.analysis.model.build import load_inputs
from polyrate.estimators.diagnostics.study_errors import is_called_for
from polyrate.estimators.signals.statistics import percent_error, predictable, rms
from polyrate.schemas.record import Channel, Use
from polyrate.schemas.summary import InputResult, SensorResult

FINE_STEPS = 20  # in a period: with fewer, a straight line between steps is not the estimate


def peak(channel: Channel) -> float:
    return float(max(channel.values.max(), -channel.values.min()))


def as_read(channel: Channel) -> dict[str, Any]:
    """Before any estimated gain: that is where a wrong unit shows."""
    return {
        "peak": peak(channel),
        "unit": channel.unit or None,
        "unit_assumed": channel.unit_assumed,
    }


def sensor_results(estimate: Estimate) -> dict[str, SensorResult]:
    return {name: _sensor(estimate, name, i) for i, name in enumerate(estimate.study.sensors)}


def input_results(estimate: Estimate) -> dict[str, InputResult]:
    study, noise = estimate.study, estimate.motion.noise.loads
    return {
        load: InputResult(
            measured=study.inputs[name].measured,
            **_channel(estimate, name, len(study.sensors) + j, noise[j]),
        )
        for j, (load, name) in enumerate(load_inputs(study).items())
    }


def _sensor(estimate: Estimate, name: str, i: int) -> SensorResult:
    sensor, motion, likelihood = (
        estimate.histories.sensors[name],
        estimate.motion,
        estimate.fit.likelihood,
    )
    measured, holdout = sensor.channel.values, estimate.study.sensors[name].holdout
    scored = sensor.use == (Use.held_out if holdout else Use.used)
    innovations = sensor.innovations[sensor.use == Use.used].astype(float)
    used, size = len(innovations) > 0 and likelihood.setup.used[i], rms(measured[scored])
    fine = motion.period > FINE_STEPS * motion.record.timeline.interval
    left_out = (sensor.use == Use.left_out) & np.isfinite(sensor.estimated) & fine
    gated = int(np.sum(sensor.use != sensor.channel.use))
    return SensorResult(
        samples=int(np.sum(sensor.use < Use.left_out)),
        rms_percent=percent_error(sensor.estimated[scored], measured[scored]),
        band_percent=100 * rms(sensor.sd[scored]) / size if size else None,
        output_error_percent=100 * likelihood.output_errors[i] if used else None,
        nis=np.mean(innovations**2) if used else None,
        correlation=predictable(innovations) if used else None,
        rejected=len(sensor.channel.faults.get("spikes", ())) + gated,
        holdout=holdout,
        left_out_percent=percent_error(sensor.estimated[left_out], measured[left_out]),
        **_channel(estimate, name, i, motion.noise.sensors[i] if used else np.nan),
    )


def _channel(estimate: Estimate, name: str, i: int, variance: float) -> dict[str, Any]:
    """What was read; the noise, given or else the filter's `variance`; and any gain and clock."""
    study, fit, record = estimate.study, estimate.fit, estimate.motion.record
    spec, setup = {**study.sensors, **study.inputs}[name], fit.likelihood.setup
    before, total = fit.corrections.each[i], record.corrections[i]
    channel = estimate.aligned.record.channels.get(name)
    fields = {} if channel is None else as_read(channel)

    noise, source = given_noise(study, record.timeline, name)
    noise = np.sqrt(variance) * abs(total.gain) if np.isnan(noise) else noise
    fields |= {} if np.isnan(noise) else {"noise": noise, "noise_source": source}

    if (
        spec.gain
        or before.gain != 1
        or (setup.channels[i] and is_called_for(fit.posterior, "scale"))
    ):
        fields["gain"] = total.gain
    if spec.delay == "estimate":
        fields |= {"delay": total.delay, "slip": total.slip}
    elif before.delay or (total.delay and is_called_for(fit.posterior, "delay")):
        fields["delay"] = spec.delay + total.delay
    return fields
