"""What the signals' sizes and spectra say before any filtering."""

from collections.abc import Sequence

import numpy as np

from polyrate.estimators.problem import Problem, Setting
from polyrate.estimators.series import LoadSamples, NoiseLevels, Samples
from polyrate.estimators.signals.health import slow_part, slow_times

MODEL_ERROR = 0.02  # of the response's power; much more draws the parameters astray
FINEST = 1e-9  # of a signal's variance: less noise than this is more than the arithmetic can use
DAMPING = 0.02  # only to turn a response into the size of its cause


def first_setting(problem: Problem, steps: slice) -> Setting:
    """Where tuning starts."""
    model, series, given = problem.model, problem.series, problem.given
    signals, moving = signal_variances(problem, steps), _per_mode(problem)

    def explaining(density: np.ndarray, direct: np.ndarray | float = 0.0) -> float:
        """How many of these white velocity density, per second, would give the signals."""
        response = _response(problem, density) + direct
        seen = (signals > 0) & (response > 0)
        return (
            float(np.exp(np.median(np.log(signals[seen] / response[seen])))) if seen.any() else 0.0
        )

    loads, random_walk = [], dict(zip(model.sensors, signals / problem.period / 1e4, strict=True))
    unknown = sum(not load.measured for load in series.loads)
    for j, (name, load) in enumerate(zip(model.loads, series.loads, strict=True)):
        if load.measured:
            loads.append(1e-4 * np.nanvar(load.values))
            random_walk[name] = loads[-1] / problem.period
        else:
            dt = float(np.median(np.diff(series.time[load.steps[:1000]])))
            direct = (model.readout.rows[:, model.size :] @ model.push[:, j]) ** 2 / dt
            loads.append(explaining(model.push[:, [j]], direct) / dt / unknown)
            random_walk[name] = loads[-1] * dt / problem.period**2
            # A load with ar_coefficient must be this much larger to be as strong amid the modes.
            turn = np.exp(1j * dt * np.sqrt(problem.modes[0][0] * problem.modes[0][-1]))
            loads[-1] *= abs(1 - given.ar_coefficient * turn) ** 2 / (1 - given.ar_coefficient**2)
    guess = NoiseLevels(
        sensors=np.where(signals > 0, 0.04 * signals, 1.0),
        loads=np.array(loads),
        random_walk=np.array([random_walk[name] for name in model.drifting]),
        process=np.full(moving.shape[1], MODEL_ERROR * explaining(problem.noise_shapes)),
        ar_coefficient=given.ar_coefficient,
    )
    levels = np.where(np.isnan(given.flat()), guess.flat(), given.flat())
    heard = (signals > 0) & moving.any(axis=1)
    energy = 4 * moving.shape[1] * np.max(signals[heard] / moving.sum(axis=1)[heard], initial=0.0)
    prior = problem.prior
    return Setting(prior.start, np.diag(prior.sd**2), energy, guess.with_levels(levels))


def oddness(problem: Problem, steps: slice) -> np.ndarray:
    """By what factor each sensor's amplitude is out of line with the others', under these loads."""
    model, signals = problem.model, signal_variances(problem, steps)
    density = (
        model.push / np.linalg.norm(model.push, axis=0) if model.loads else problem.noise_shapes
    )
    response = _response(problem, density)
    seen, odd = (signals > 0) & (response > 0), np.ones(len(signals))
    if seen.any():
        logs = np.log(signals[seen] / response[seen]) / 2
        odd[seen] = np.exp(np.abs(logs - np.median(logs)))
    return odd


def noise_ceilings(channels: Sequence[Samples | LoadSamples], steps: slice) -> np.ndarray:
    """The most white noise that each channel's own spectrum leaves room for, as a variance.

    Without this, tuning could explain away a sensor that disagrees with the model as noisy.
    """
    ceilings = np.full(len(channels), np.inf)
    for i, channel in enumerate(channels):
        values = channel.within(steps).values
        if len(values) < 128:
            # A sensor that is slow, or silent on these steps, is judged by all its samples.
            values = channel.values[np.isfinite(channel.values)][: 2**16]
        if len(values) >= 128:
            taper = np.hanning(len(values))
            power = np.abs(np.fft.rfft((values - values.mean()) * taper)) ** 2 / np.sum(taper**2)
            bands = [band.mean() for band in np.array_split(power[1:], min(len(power) // 16, 16))]
            ceilings[i] = max(2 * np.quantile(bands, 0.3), FINEST * values.var()) or np.inf
    return ceilings


def walk_ceilings(problem: Problem, steps: slice) -> np.ndarray:
    """The fastest that each bias may wander, by its sensor's own slow part.

    Without this, a bias would follow whatever part of the motion the model misses.
    """
    model, time = problem.model, problem.series.time
    centres = slow_times(time[steps], problem.period)
    ceilings = np.full(len(model.drifting), np.inf)
    for j, name in enumerate(model.drifting):
        if name in model.sensors and len(centres) > 4:
            where, values = problem.series.sensors[model.sensors.index(name)].within(steps)
            changes = np.diff(slow_part(time[where], values, centres))
            if np.isfinite(changes).any():
                ceilings[j] = 10 * np.nanmean(changes**2) / (centres[1] - centres[0])
    return ceilings


def signal_variances(problem: Problem, steps: slice) -> np.ndarray:
    """Each sensor's variance; zero for one that the filter does not hear."""
    variances = []
    for samples in problem.series.sensors:
        values = samples.within(steps).values
        values = values if len(values) > 8 and values.var() else samples.values
        variances.append(values.var() or np.mean(values**2) if len(values) else 0.0)
    return np.array(variances)


def _per_mode(problem: Problem) -> np.ndarray:
    """Mean square readings per unit of energy in each mode."""
    model, (omega, shapes) = problem.model, problem.modes
    rows = model.readout.rows
    swing = rows[:, model.u] @ shapes / omega - rows[:, model.size :] @ shapes * omega
    return swing**2 + (rows[:, model.v] @ shapes) ** 2


def _response(problem: Problem, density: np.ndarray) -> np.ndarray:
    """Mean square readings under white velocity density; zero where those leave a sensor still."""
    (omega, shapes), moving = problem.modes, _per_mode(problem)
    energies = np.sum((shapes.T @ problem.model.core.mass @ density) ** 2, axis=1) / (
        4 * DAMPING * omega
    )
    response = moving @ energies
    return np.where(response > 1e-12 * moving.sum(axis=1) * energies.max(), response, 0.0)
