"""From a saved calibration to the online filter's model, noise and channels, with no record."""

from dataclasses import replace

import numpy as np

from polyrate.analysis.estimation.setups import wanted_columns
from polyrate.analysis.model.build import build_model, linear_model, load_inputs, parameter_table
from polyrate.analysis.model.priors import prior
from polyrate.analysis.saved import Saved
from polyrate.estimators.channels.clocks import opened
from polyrate.estimators.channels.stream import Lane, Stream
from polyrate.estimators.inference.linear.reduction import fine
from polyrate.estimators.likelihoods.innovations.filter import FilterFamily
from polyrate.estimators.likelihoods.innovations.setup import NonlinearSetup
from polyrate.estimators.likelihoods.unknowns import Unknowns
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns
from polyrate.estimators.motion.online import StreamFilter, linear_filter, nonlinear_filter
from polyrate.estimators.series import GivenNoise, LoadHold, NoiseLevels
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.calibration import ChannelCalibration, LinearFilter
from polyrate.schemas.record import Channel
from polyrate.schemas.study import Input, Sensor

SHIFTED = 0.01  # of the fastest interval: a smaller delay is not worth steps of its own


def restored(saved: Saved, patience: float) -> tuple[Stream, StreamFilter]:
    study, content = saved.study, saved.content
    names, stored = [*study.sensors, *load_inputs(study).values()], saved.channels(study)
    specs: dict[str, Sensor | Input] = {**study.sensors, **study.inputs}
    channels = [_stand_in(name, specs[name], c) for name, c in zip(names, stored, strict=True)]
    count, linear = len(study.sensors), isinstance(content.filter, LinearFilter)
    table = parameter_table(study, elastic=linear)
    common = {
        "prior": prior(study, table),
        "sensors": channels[:count],
        "loads": channels[count:],
        "bounded": study.estimation.filter == "cgukf",
        "mass_uncertainty": getattr(study.structure, "mass_uncertainty", None),
        "learnt": saved.calibrated,
    }
    arrays = {key: np.array(x, float) for key, x in content.noise if key != "intensity"}
    for key in ("bias_covariance", "correlation"):
        arrays[key] = arrays[key].reshape(2 * [len(arrays[key])])
    noise, wanted = NoiseLevels(**arrays, density=np.zeros(0)), wanted_columns(study)  # type: ignore[arg-type]
    levels = np.array([(c.mean, c.sd) for c in stored[:count]]), content.noise.intensity

    unknowns: Unknowns
    if isinstance(content.filter, LinearFilter):
        values = table.start.copy()
        means = saved.calibrated.marginal([f"parameters/{name}" for name in table.estimated]).mean
        values[[table.names.index(name) for name in table.estimated]] = np.exp(means)
        model = linear_model(
            study, content.interval, content.biased, fine(values, bool(study.estimation.drift))
        )
        setup = LinearSetup(model, **common)  # type: ignore[arg-type]
        unknowns, stored_filter = LinearUnknowns(setup), content.filter
        process = np.array(stored_filter.omega), np.array(stored_filter.process)
        ukf = linear_filter(
            setup, unknowns, content.start, noise, process, stored_filter.misses, wanted, levels
        )
    else:
        process_noise = study.estimation.process_noise
        given = np.full(count, np.nan), np.zeros(len(channels) - count)
        nonlinear = NonlinearSetup(
            model=build_model(study, content.interval, content.biased),
            **common,  # type: ignore[arg-type]
            time=np.zeros(0),
            holds=[],
            given=GivenNoise(*given, np.nan if process_noise is None else process_noise**2),
        )
        nonlinear.model.longest = content.filter.longest_substep
        family = FilterFamily(nonlinear, np.array(content.filter.sizes))
        noise, unknowns = replace(noise, density=np.array(content.filter.density)), family.unknowns
        ukf = nonlinear_filter(family, content.start, noise, content.filter.period, wanted, levels)

    gains = unknowns.gains(unknowns.mean)
    delays = np.pad(unknowns.mean[unknowns["delay"]], (0, len(channels) - count))
    lanes, holds = {}, []
    for name, c, gain, delay in zip(names, stored, gains, delays, strict=True):
        if c.interval:
            delay = (c.delay + delay) * (abs(c.delay + delay) > SHIFTED * content.interval)
            clock = Correction(c.gain * gain, delay, c.slip, c.origin - c.start)
            lanes[name] = Lane(specs[name], clock, c.interval, c.logged_interval)
    for name, c, gain in list(zip(names, stored, gains, strict=True))[count:]:
        size, none = np.hypot(c.mean, c.sd) / gain, np.zeros(0)
        holds.append((name, LoadHold(none, none, bool(c.interval), c.correlation, size)))
    return Stream(lanes, list(study.sensors), holds, patience), ukf


def _stand_in(name: str, spec: Sensor | Input, stored: ChannelCalibration) -> Channel:
    """Two samples that have the calibrated channel's interval and variance, or none.

    That is all that the unknowns, the modes and the bands ask of a channel.
    """
    count = 2 * bool(stored.interval)
    channel = Channel(
        stored.interval * np.arange(count),
        stored.sd * np.array([-1.0, 1.0])[:count],
        aliases=stored.aliases,
        free_gain=spec.gain == "estimate",
        free_delay=spec.delay == "estimate",
        input=name,
    )
    return opened(channel, Correction(stored.gain, stored.delay))
