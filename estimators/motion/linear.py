"""The motion of a linear structure, from its fit."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from polyrate.estimators.channels.clocks import is_open, matches
from polyrate.estimators.channels.corrections import CorrectedRecord, corrected_record
from polyrate.estimators.channels.timeline import Timeline
from polyrate.estimators.compiled.interface import FilterState
from polyrate.estimators.covariance import solve
from polyrate.estimators.inference.fit import Fit, total_corrections
from polyrate.estimators.likelihoods.whittle.likelihood import WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.modal import ample_energy
from polyrate.estimators.motion import base
from polyrate.estimators.motion.bands import Bands, shape_errors
from polyrate.estimators.motion.base import WIDER, WIDEST, Motion, Progress, Rows
from polyrate.estimators.motion.columns import LinearColumns, Stretch, Wanted
from polyrate.estimators.motion.impacts import add_impacts
from polyrate.estimators.motion.initial import initial_energy
from polyrate.estimators.motion.noise import filter_noise
from polyrate.estimators.motion.passes import Passes, Step, fitted_model
from polyrate.estimators.motion.vehicles import add_vehicles
from polyrate.estimators.series import GivenNoise, Series
from polyrate.estimators.signals.sampling import advanced, hold_correction
from polyrate.estimators.track import Track

SHIFTED = 1e-3  # of the sampling interval: a smaller delay is not worth taking out


class LinearMotion(Motion):
    """Attributes: `steady_noise` is the filter's noise before impacts and vehicles were sought."""

    fit: Fit[WhittleLikelihood]

    def __init__(
        self,
        fit: Fit[WhittleLikelihood],
        timeline: Timeline,
        given: GivenNoise,
        wanted: Wanted,
        zeroed: list[str],
    ) -> None:
        """`zeroed` names the sensors that may be taken to read zero on the unloaded structure."""
        self.fit, self.record = fit, _corrected(fit, timeline)
        setup, part, time = fit.likelihood.setup, fit.likelihood.longest, self.record.timeline.time
        model, modes = fitted_model(setup, part.poles.modes), part.poles.modes
        energy, sizes = ample_energy(setup, modes)
        given = given.over(self.record.gains)
        self.steady_noise = filter_noise(fit, model, given, sizes)

        thetas = [fit.posterior.parameters(count) for count in range(len(setup.changes) + 1)]
        changes = [
            Step(int(np.searchsorted(time, change.time)), after / before)
            for change, before, after in zip(setup.changes, thetas, thetas[1:], strict=False)
        ]
        # A held-out sensor takes part with no weight, so that the filter gives its band.
        sensors = [
            replace(s, values=0 * s.values) if s.held_out else s for s in self.record.sensors
        ]
        series = Series(time, sensors, self.record.holds)
        whole = Passes(model, setup, thetas[0], modes, self.steady_noise, energy, series, changes)
        held = whole.keeping(setup.stiffness & bool(changes))
        free = ~setup.measured & np.isnan(given.loads) & (model.wavenumbers == 0)
        add_impacts(held, np.flatnonzero(free))
        add_vehicles(held, [x for x in setup.unknown_inputs if setup.is_traffic(x)], zeroed)
        self.passes = passes = replace(whole, noise=held.noise, energy=initial_energy(held))
        passes.work, self.states_have_parameters = held.work, bool(setup.prior.drift.any())
        # Damping is known well enough to be held. Stiffness is not, as `_narrow_start` says.
        self._for_motion = passes.keeping(setup.stiffness | self.states_have_parameters)

        self.noise, self.period, self.shape_errors = passes.noise, passes.period, shape_errors(fit)
        bands = Bands(self._for_motion.model, self.noise.sensors, self.shape_errors)
        self.columns, self.envelope = LinearColumns(bands, wanted), passes.envelope

    @property
    def work(self) -> int:  # type: ignore[override]
        return self.passes.work + self._for_motion.work

    def stretches(
        self, smooth: bool, rows: Rows, progress: Progress, scratch: Path | None = None
    ) -> Iterator[Stretch]:
        time, covariances = self.record.timeline.time, self.columns.covariances
        passes = self._for_motion
        start = self.joint.start if self.states_have_parameters else self._narrow_start()
        ukf = passes.filter(start[passes.kept][:, passes.kept])

        def backward() -> Iterator[Track]:
            for swept in passes.sweep(ukf, smooth=True, covariances=covariances):
                progress("smoothing", 1 - swept.steps.start / len(time))
                yield swept.smoothed

        if smooth:
            tracks = map(Track._make, base.in_reverse(backward(), scratch))
            yield from (self.columns.read(track, rows(track)) for track in tracks)
            return
        for track in passes.forward(ukf, covariances):
            progress("filtering", base.share_done(time, track))
            yield self.columns.read(track, rows(track))

    def _joint_steps(self, covariance: np.ndarray) -> Iterator[tuple[Track, FilterState]]:
        ukf = self.passes.filter(covariance)
        return ((track, ukf.state) for track in self.passes.forward(ukf))

    def _narrow_start(self) -> np.ndarray:
        """The parameters' covariance given all else that the filter takes as known, such as masses.

        If they were held exactly, a lightly damped mode would run out of phase.
        """
        posterior, theta = self.fit.posterior, self.passes.theta
        place = posterior.unknowns["parameters"]
        precision = (posterior.information + posterior.precision)[place, place]
        return base.scaled_covariance(
            solve(precision, np.eye(len(theta))), theta, 1.0, WIDEST / WIDER
        )


def _corrected(fit: Fit[WhittleLikelihood], timeline: Timeline) -> CorrectedRecord:
    """The record with the fit's gains and clocks undone.

    A clock that was far off moves its samples. The small delay that the fit added is taken out of
    their values, so that channels which share their times still do.
    """
    posterior, setup = fit.posterior, fit.likelihood.setup
    before, sensors = list(fit.corrections.each), timeline.sensors(held_out=True)
    if held := [i for i, sensor in enumerate(sensors) if sensor.held_out and is_open(sensor)]:
        # The sensors in the fit come along, to lend a clock that they share.
        matched = matches(dict(enumerate(sensors)), *fit.likelihood.predicted(), setup.loads)
        for i in held:
            before[i] = matched[i].correction
    totals = total_corrections(posterior, before)
    moving = [replace(c, gain=total.gain) for c, total in zip(before, totals, strict=True)]
    record = corrected_record(timeline, moving, fit.corrections.swapped)

    time, holds, added = record.timeline.time, list(record.holds), []
    on_a, on_loads = setup.model.split()[2:]
    for j in np.flatnonzero(setup.measured):
        extra = posterior["hold"] * np.nan_to_num(hold_correction(holds[j].values))
        holds[j] = holds[j]._replace(values=holds[j].values + extra)
        added.append((on_a @ setup.model.push[:, j] + on_loads[:, j], time[holds[j].steps], extra))
    sensors = []
    for i, (sensor, delay) in enumerate(zip(record.sensors, posterior["delay"], strict=True)):
        values = sensor.values
        if sensor and abs(delay) > SHIFTED * setup.interval:
            values = advanced(sensor.time, values, delay)
        # The filter's accelerometer feels what was added to a force, so the real one gets it too.
        values = values + sum(row[i] * np.interp(sensor.time, *x) for row, *x in added if row[i])
        sensors.append(replace(sensor, values=values))
    return CorrectedRecord(record.timeline, totals, sensors, holds)
