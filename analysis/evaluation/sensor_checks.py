"""The checks on the sensors: their noise, their spikes, their zeros, and those held out."""

from collections.abc import Iterator

import numpy as np

from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.estimation.setups import zeroed_sensors
from polyrate.analysis.evaluation.faults import channel_fault
from polyrate.estimators.inference.gross_errors import CLEARLY, NOTABLE, gross_part
from polyrate.estimators.likelihoods.whittle.likelihood import WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.residuals import white_noise
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.estimators.motion.vehicles import never_empty
from polyrate.estimators.signals.matching import match
from polyrate.estimators.signals.statistics import noise_floor, rms
from polyrate.schemas.findings import Finding, Verdict, finding
from polyrate.schemas.record import Use
from polyrate.schemas.summary import SensorResult, Summary

SPIKY = 0.02  # of a sensor's samples: with more spikes, those that are left are suspect too
MISSED = 3.0  # bands by which a held-out sensor must be missed, beyond a notable output error
NOISE_OFF = 2.0  # the factor by which a given noise may be off without harm
QUIET_OFF = 4.0  # the same for a noise from the quiet stretch, which ambient motion raises a little
OVERCONFIDENT = 4.0  # a mean squared innovation at which the filter's bands are half too narrow


def each_sensor(estimate: Estimate, summary: Summary) -> Iterator[Finding]:
    for i, (name, result) in enumerate(summary.sensors.items()):
        if result.holdout:
            yield from _held_out(estimate, i, name, result)
        elif result.nis is not None and result.noise_source != "estimated":
            yield from _given_noise(estimate, i, name, result)
        if count := result.rejected:
            text = f"{count} spikes were" if count > 1 else "1 spike was"
            severity: Verdict = "doubtful" if count > SPIKY * result.samples else "good"
            yield finding(
                "spikes", severity, f"{text} rejected from {name}.", channel=name, count=count
            )


def biases(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    advice = 'so its bias was estimated. Set its offset to "estimate" to agree, or to a number.'
    for name in estimate.drifting:
        yield finding("bias", "good", f"{name} drifts or is off zero, {advice}", channel=name)


def traffic(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    """The vehicles' weight shows only on a static sensor, and only against a known zero."""
    study, noise, used = estimate.study, estimate.motion.noise, estimate.fit.likelihood.setup.used
    if not (isinstance(estimate.motion, LinearMotion) and noise.factors):
        return
    lacks = "so deflections, strains and their bands lack the vehicles' static weight."
    if not any(s.is_static and u for s, u in zip(study.sensors.values(), used, strict=True)):
        text = f"No gauge or displacement sensor is in use, {lacks} Add one."
        yield finding("no_static_sensor", "doubtful", text)
    elif never_empty(noise):
        advice = "Give a gauge's `offset` as a number, or a record with a pause in the traffic."
        text = f"The structure is never empty of traffic, {lacks} {advice}"
        if zeroed := zeroed_sensors(study):
            text = (
                f"The structure is never empty of traffic, so the zero of {', '.join(zeroed)} was "
                "taken on trust. An offset or a drift there would pass for deflection, and no band "
                "allows for it."
            )
        yield finding("never_empty", "doubtful", text, channels=zeroed)


def _given_noise(estimate: Estimate, i: int, name: str, result: SensorResult) -> Iterator[Finding]:
    """A linear filter's bands rest on a given noise, though the parameters' intervals do not."""
    likelihood, given = estimate.fit.likelihood, result.noise or 0.0
    if not isinstance(likelihood, WhittleLikelihood):
        return
    if not (part := likelihood.longest).segment.present[:, i].any():
        return
    fitted = np.sqrt(white_noise(part)[i] / part.setup.sensors[i].interval)
    fitted *= abs(estimate.fit.corrections.each[i].gain)
    text = f"{name} has a noise of {fitted:.3g}, not {given:.3g}."
    evidence = {"channel": name, "noise": fitted, "given": given}
    if result.noise_source == "quiet":
        if fitted < given / QUIET_OFF:
            text += " record.quiet may hold motion, which spoils the offsets. Shorten it."
            yield finding("quiet_holds_motion", "doubtful", text, **evidence)
    elif not given / NOISE_OFF < fitted < NOISE_OFF * given:
        # Noise that is overstated only widens the bands.
        text += " Correct its `noise`, or leave it to the data."
        severity: Verdict = "doubtful" if (result.nis or 0) > OVERCONFIDENT else "good"
        yield finding("given_noise", severity, text, **evidence)


def _held_out(estimate: Estimate, i: int, name: str, result: SensorResult) -> Iterator[Finding]:
    sensor, likelihood = estimate.histories.sensors[name], estimate.fit.likelihood
    held = sensor.use == Use.held_out
    time, measured = sensor.channel.time[held], sensor.channel.values[held]
    if len(time) < 8 or not measured.any():
        return
    noise = result.noise or noise_floor(measured)
    miss = np.sqrt(max(rms(measured - sensor.estimated[held]) ** 2 - noise**2, 0))
    band, size = rms(sensor.sd[held]), rms(measured)
    if miss < MISSED * band + NOTABLE * size:
        return
    text = (
        f"The held-out sensor {name} is missed by {miss / size:.0%} beyond its noise, where its "
        f"band allows {band / size:.1%}."
    )
    # Only a prediction that is close, but for a gain or a delay, can blame the sensor.
    grid, readings = likelihood.predicted()
    correction, left, _ = match(time, measured / sensor.gain, grid, readings[i])
    fault = gross_part(correction, likelihood.setup.model.interval)
    if fault and left * measured.std() < CLEARLY * miss:
        text += " " + channel_fault("It seems that", name, fault.gain, fault.delay).text
    yield finding(
        "held_out_missed", "doubtful", text, channel=name, error=miss / size, band=band / size
    )
