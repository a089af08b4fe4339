"""The verdict's checks on the sensors: their noise, their spikes, and those held out."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from polyrate.estimators.calibration.channels import gross_part
from polyrate.estimators.calibration.residuals import predicted, white_noise
from polyrate.estimators.diagnostics import faults
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.diagnostics.model_checks import NOTABLE
from polyrate.estimators.passes.vehicles import never_empty
from polyrate.estimators.signals.matching import match
from polyrate.estimators.signals.statistics import noise_floor, rms
from polyrate.schemas.study import Study
from polyrate.schemas.summary import SensorResult
from polyrate.tasks.alignment.screening import Use
from polyrate.tasks.estimation.linear import Estimate
from polyrate.tasks.estimation.setup import zeroed_sensors
from polyrate.tasks.estimation.tables import Readings

SPIKY = 0.02  # share of a sensor's samples


def findings(estimate: Estimate, sensors: dict[str, SensorResult]) -> Iterator[Finding]:
    for i, (name, result) in enumerate(sensors.items()):
        if result.holdout:
            fit, interval = estimate.calibration.fit, estimate.problem.model.interval
            prediction = partial(predicted, fit.main)
            yield from held_out(name, estimate.readings[name], result, interval, prediction, i)
        elif result.nis is not None and result.noise_source != "estimated":
            yield from _given_noise(estimate, i, name, result)
        yield from spikes(name, result)


def spikes(name: str, result: SensorResult) -> Iterator[Finding]:
    if result.rejected:
        many = result.rejected > SPIKY * result.samples
        count = f"{result.rejected} spikes were" if result.rejected > 1 else "1 spike was"
        yield Finding("doubtful" if many else "good", f"{count} rejected from {name}.")


def traffic(study: Study, estimate: Estimate) -> Iterator[Finding]:
    """The vehicles' weight shows only on a static sensor, and only against a known zero."""
    noise, used = estimate.problem.noise, estimate.calibration.fit.setup.used
    if not noise.factors:
        return
    lacks = "so deflections, strains and their bands lack the vehicles' static weight."
    if not any(s.is_static and own for s, own in zip(study.sensors.values(), used, strict=True)):
        yield Finding("doubtful", f"No gauge or displacement sensor is in use, {lacks} Add one.")
    elif never_empty(noise) and not zeroed_sensors(study):
        advice = "Give a gauge's `offset` as a number, or a record with a pause in the traffic."
        yield Finding("doubtful", f"The structure is never empty of traffic, {lacks} {advice}")
    elif never_empty(noise):
        yield Finding(
            "doubtful",
            f"The structure is never empty of traffic, so the zero of "
            f"{', '.join(zeroed_sensors(study))} was taken on trust. An offset or a drift there "
            "would pass for deflection, and no band allows for it.",
        )


def _given_noise(estimate: Estimate, i: int, name: str, result: SensorResult) -> Iterator[Finding]:
    """The filter's bands rest on a given noise, though the parameters' intervals do not."""
    part, given = estimate.calibration.fit.main, result.noise or 0.0
    if not part.segment.present[:, i].any():
        return
    found = np.sqrt(white_noise(part)[i] / part.setup.sensors[i].interval)
    found *= abs(estimate.calibration.channels.corrections[i].gain)
    text = f"{name} has a noise of {found:.3g}, not {given:.3g}."
    if result.noise_source == "quiet":
        if found < given / 4:
            advice = "record.quiet may hold motion, which spoils the offsets. Shorten it."
            yield Finding("doubtful", f"{text} {advice}")
    elif not given / 2 < found < 2 * given:
        # Noise that is overstated only widens the bands.
        advice = "Correct its `noise`, or leave it to the data."
        yield Finding("doubtful" if (result.nis or 0) > 4 else "good", f"{text} {advice}")


def held_out(
    name: str,
    r: Readings,
    result: SensorResult,
    interval: float,
    prediction: Callable[[], tuple[np.ndarray, np.ndarray]],
    i: int,
) -> Iterator[Finding]:
    """`prediction` gives even times and the sensors' readings, of which this is number `i`."""
    held = r.use == Use.held_out
    time, measured = r.time[held], r.measured[held]
    if len(time) < 8 or not measured.any():
        return
    noise = result.noise or noise_floor(measured)
    miss = np.sqrt(max(rms(measured - r.estimated[held]) ** 2 - noise**2, 0))
    band, size = rms(r.sd[held]), rms(measured)
    if miss < 3 * band + NOTABLE * size:
        return
    text = (
        f"The held-out sensor {name} is missed by {miss / size:.0%} beyond its noise, where its "
        f"band allows {band / size:.1%}."
    )
    # Only a prediction that is close, but for a gain or a delay, can blame the sensor.
    grid, readings = prediction()
    found, left, _ = match(time, measured / r.gain, grid, readings[i])
    if left * measured.std() < miss / 3 and (fault := gross_part(found, interval)):
        text += " " + faults.fault("It seems that", name, fault.gain, fault.delay).text
    yield Finding("doubtful", text)
