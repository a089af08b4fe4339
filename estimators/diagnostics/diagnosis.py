"""Finding the channel at fault, once a fit is known to be poor.

One bad channel spoils the fit of the others. So each suspect is left out in turn, and the model
that the rest give says what it should have read. A fault is named only if undoing it mends the fit.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from polyrate.estimators.calibration.guess import noise_ceilings, oddness
from polyrate.estimators.calibration.simulation import simulate
from polyrate.estimators.calibration.tuning import stretch, tune
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.diagnostics.faults import Fault, fault_of, nearest_unit
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.problem import Problem, Setting
from polyrate.estimators.series import LoadSamples, Samples
from polyrate.estimators.signals.statistics import Match, match
from polyrate.estimators.track import joined

SUSPECTS = 4
CLEAN = 0.05  # a output_error this small settles the matter
BETTER = 0.3  # in log-likelihood per sample
ODD = 4.0  # factor by which an amplitude may be out of line


def diagnose(problem: Problem, symptoms: np.ndarray, thorough: bool) -> list[Finding]:
    """The one fault that explains a poor fit, if there is one. Each trial costs a short tuning.

    `symptoms` ranks the sensors. Unless `thorough`, only the likeliest suspects are tried.
    """
    if evident := _evident(problem):
        return [Finding("doubtful", text) for text in evident]
    search = _Search(problem, symptoms, thorough)
    if understated := search.understated(problem.given.sensors):
        return understated
    gains: dict[Fault, float] = {}
    for fault in search.faults():
        output_error, gains[fault] = search.undoing(fault)
        if output_error < CLEAN:
            return [fault.finding("Against the other channels,")]
    # A rough model is often helped by a small gain that is no fault of the channel's.
    best = max((f for f in gains if not 1 < f.factor < 2), key=gains.__getitem__, default=None)
    if thorough and best and gains[best] - search.undoing(Fault(search.sensors[0]))[1] > BETTER:
        return [best.finding("The fit is much better on the assumption that")]
    return []


def _evident(problem: Problem) -> list[str]:
    text = "holds nothing but noise: nothing moved, or it is disconnected or the wrong column."
    found = [f"{name} {text}" for name, silent in problem.silent.items() if silent]
    loads = problem.series.loads
    if not found and all(load.measured and not np.nan_to_num(load.values).any() for load in loads):
        found.append(
            "No input drives the model. Unless the structure swings freely, add what moved it: "
            "a load that nobody measured takes `measured = false`."
        )
    structure = problem.model.structure
    if not structure.damping(problem.model.values(problem.prior.sd)).any():
        found.append("The model has no damping. Give the structure `rayleigh` or `dashpots`.")
    return found


class _Search:
    def __init__(self, problem: Problem, symptoms: np.ndarray, thorough: bool) -> None:
        # A noise level that was given for a sensor is in doubt along with the sensor.
        unknown = {k: np.nan * getattr(problem.given, k) for k in ("sensors", "process")}
        self.problem = problem.variant(given=replace(problem.given, **unknown)).within(10)
        self.thorough = thorough
        self.steps = stretch(problem, 2000, 3000) if thorough else stretch(problem, 1500, 1500)
        self.rounds = 7 if thorough else 5
        model, series, odd = problem.model, problem.series, oddness(problem, self.steps)
        self.samples = {
            n: s.within(self.steps) for n, s in zip(model.sensors, series.sensors, strict=True)
        }
        order = np.lexsort((-symptoms, -odd * (odd > ODD)))
        self.sensors = [n for i in order if len(self.samples[n := model.sensors[i]].steps) > 8]
        self.inputs = [
            n for n, load in zip(model.loads, series.loads, strict=True) if load.measured
        ]

    def understated(self, given: np.ndarray) -> list[Finding]:
        """Sensors whose given noise is far too small, if all is well with theirs set free."""
        ceilings = noise_ceilings(self.problem.series.sensors, self.steps)
        if not np.any(ceilings > 8 * given):
            return []
        advice = "Correct its `noise`, or leave it to the data."
        with suppress(Breakdown):
            setting = tune(self.problem, self.steps, self.rounds).setting
            if simulate(self.problem, setting, self.steps).output_errors.max() < CLEAN:
                levels = zip(
                    self.problem.model.sensors, given**0.5, setting.noise.sensors**0.5, strict=True
                )
                return [
                    Finding(
                        "doubtful",
                        f"{name} has a noise of {found:.3g}, not {told:.3g}. {advice}",
                    )
                    for name, told, found in levels
                    if found > 2 * told and name in self.sensors
                ]
        return []

    def faults(self) -> Iterator[Fault]:
        thorough = self.thorough
        sensors = self.sensors[: SUSPECTS if thorough else 2] if len(self.sensors) > 1 else []
        for name in sensors[:2] + self.inputs[:2] + sensors[2:]:
            with suppress(Breakdown):
                rest, setting = self._without(name)
                if name in self.inputs:
                    yield from self._of_input(name, setting)
                elif (
                    thorough or simulate(rest, setting, self.steps).output_errors.max() < 2 * CLEAN
                ):
                    yield from self._of_sensor(name, rest, setting)
        if thorough:
            kinds = self.problem.model.derivatives
            alike = [(a, b) for a, b in combinations(sensors, 2) if kinds[a] == kinds[b]]
            yield from (Fault(min(pair), swapped_with=max(pair)) for pair in alike[:3])
            yield from (Fault(name, gain=-1.0) for name in self.inputs[:1] + sensors[:2])

    def undoing(self, fault: Fault) -> tuple[float, float]:
        """The error that is left, and the log-likelihood per sample of the data as recorded."""
        mended = fault.undone(self.problem)
        try:
            setting, steps, likelihood, *_ = tune(mended, self.steps, self.rounds)
        except Breakdown:
            return np.inf, -np.inf
        counts = {name: len(samples.steps) for name, samples in self.samples.items()}
        likelihood -= counts.get(fault.name, 0) * np.log(abs(fault.gain))
        return simulate(mended, setting, steps).output_errors.max(), likelihood / sum(
            counts.values()
        )

    def _compared(self, name: str, readings: np.ndarray) -> Match:
        time, (where, values) = self.problem.series.time, self.samples[name]
        expected = readings[:, self.problem.model.sensors.index(name)]
        return match(time[where], values, time[self.steps], expected)

    def _without(self, name: str) -> tuple[Problem, Setting]:
        model, series = self.problem.model, self.problem.series
        sensors, loads = list(series.sensors), list(series.loads)
        if name in model.sensors:
            sensors[model.sensors.index(name)] = Samples(np.zeros(0, int), np.zeros(0))
        else:
            steps = loads[j := model.loads.index(name)].steps
            loads[j] = LoadSamples(steps, np.full(len(steps), np.nan), measured=False)
        given = replace(self.problem.given, loads=np.nan * self.problem.given.loads)
        rest = self.problem.variant(
            series=replace(series, sensors=sensors, loads=loads), given=given
        )
        return rest, tune(rest, self.steps, self.rounds).setting

    def _of_sensor(self, name: str, rest: Problem, setting: Setting) -> Iterator[Fault]:
        swept = list(rest.sweep(rest.filter(setting), self.steps, setting.noise, smooth=True))
        readings = rest.model.measure(joined([s.smoothed for s in swept[::-1]]).means)
        if fault := fault_of(name, self._compared(name, readings), self.samples[name].values.std()):
            yield fault

    def _of_input(self, name: str, setting: Setting) -> Iterator[Fault]:
        """With parameters from the sensors alone, the input's fault shows in all their replays."""
        noise = replace(setting.noise, loads=0 * setting.noise.loads, impacts={})
        run = simulate(self.problem, setting._replace(noise=noise, energy=0.0), self.steps)
        best = min((self._compared(n, run.readings) for n in self.sensors), key=lambda m: m.left)
        if best.gain:
            # Damping from the sensors alone is rough, and so is this gain.
            factor = nearest_unit(max(abs(best.gain), 1 / abs(best.gain))) or 1.0
            gain = np.sign(best.gain) * (factor if abs(best.gain) < 1 else 1 / factor)
            if gain != 1:
                yield Fault(name, float(gain))
            elif best.lag:
                yield Fault(name, lag=-best.lag)
