"""The estimation of a linear structure: its calibration, and the passes, streamed out."""

import time as clock
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polyrate.estimators.calibration.calibrate import calibrate
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.diagnostics.bands import ShapeErrors
from polyrate.estimators.diagnostics.findings import Finding
from polyrate.estimators.diagnostics.modes import modal_results
from polyrate.estimators.passes.handover import held_start, joint_start, problem_for
from polyrate.estimators.passes.problem import Pass
from polyrate.estimators.track import Track
from polyrate.schemas.study import Study
from polyrate.schemas.warm_start import WarmStart
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.corrections import correct
from polyrate.tasks.estimation.modal_tables import write_modes, write_spectra
from polyrate.tasks.estimation.setup import build_setup, given_levels
from polyrate.tasks.estimation.tables import Writer, in_reverse
from polyrate.tasks.progress import Progress


class Estimate:
    """The calibration, the passes over the whole record, and what was noted on the way."""

    def __init__(
        self,
        study: Study,
        timeline: Timeline,
        out: Path,
        progress: Progress,
        start: WarmStart | None = None,
    ) -> None:
        self._progress, self._smooth = progress, study.estimation.smooth
        setup, self.findings = build_setup(study, timeline)
        self.calibration = calibrate(setup, lambda done: progress("calibrating", done), start)
        self.record = correct(study, timeline, self.calibration)
        self.shape_errors = ShapeErrors(self.calibration)
        self._given = given_levels(study, self.record.timeline, self.record.gains)
        self._study, self._out = study, out
        # Bands need whole covariances, unless they are those of single states.
        self._covariances = bool(
            setup.model.reduced or study.outputs or setup.model.structure.hysteresis
        )
        self.seconds = 0.0  # of the joint filter's pass
        self.bound_steps = np.zeros(len(setup.prior.start), int)
        self.constrained_steps = 0

    def run(self, tables: bool = True) -> None:
        problem = self.problem = problem_for(self.calibration, self.record.series, self._given)
        out = self._out if tables else None
        write = Writer(self._study, self.record, problem, self.shape_errors, out)
        self.readings, self.peaks = write.readings, write.peaks
        start, drifts = joint_start(self.calibration), problem.prior.drift.any()
        if drifts and self._smooth:
            deque(self._joint(problem.filter(start)), maxlen=0)
            tracks = write.parameters(self._smoothed(problem.filter(start)))
        elif drifts:
            tracks = write.parameters(self._joint(problem.filter(start)))
        else:
            # Constant parameters are best known from the whole record, so the motion holds them
            # within their intervals.
            narrow = held_start(self.calibration)
            try:
                deque(write.parameters(self._joint(problem.filter(start))), maxlen=0)
            except Breakdown as error:
                self._note_straying(error.time)
                deque(write.parameters(self._joint(problem.filter(narrow))), maxlen=0)
            held = problem.filter(narrow)
            tracks = (
                self._smoothed(held) if self._smooth else self._forward(held, self._covariances)
            )
        write.states(tracks)
        self.outputs, self.elements = write.outputs.results(), write.elements.results()
        self.modes = modal_results(self.calibration, *self.final_parameters())
        if out:
            write_spectra(self.calibration, out)
            write_modes(problem.model.structure, self.modes, out)

    def final_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Values and their covariance: the calibration's, but the filter's last if one drifts."""
        calibration, prior = self.calibration, self.problem.prior
        values, drifts = np.exp(calibration.log_parameters()), prior.drift > 0
        if self.problem.bounded:
            values = values.clip(prior.lower, prior.upper)
        values = np.where(drifts, self.theta, values)
        covariance = calibration.parameter_covariance() * np.outer(values, values)
        return values, covariance + self.covariance * np.outer(drifts, drifts)

    def random_sd(self, values: np.ndarray) -> np.ndarray:
        """The part of the final parameters' sd that varies from record to record."""
        drifted = np.diag(self.covariance) * (self.problem.prior.drift > 0)
        return np.sqrt((values * self.calibration.random_sd()) ** 2 + drifted)

    def _note_straying(self, time: float) -> None:
        """The calibration stands, but the joint filter has shown that the model misses much."""
        self.seconds, self.bound_steps[:], self.constrained_steps = 0.0, 0, 0
        text = (
            f"Left free, the joint filter lost the parameters at {time:g} s, so it was held near "
            'the calibration. The model fits poorly there; filter = "cgukf" keeps to bounds.'
        )
        self.findings.append(Finding("doubtful", text))

    def _joint(self, ukf: Pass) -> Iterator[Track]:
        model, prior = self.problem.model, self.problem.prior
        owners = np.concatenate(
            [np.flatnonzero(np.isfinite(x)) for x in (prior.lower, prior.upper)]
        )
        began = clock.perf_counter()
        for track in self._forward(ukf, self._covariances and bool(prior.drift.any())):
            self.seconds += clock.perf_counter() - began
            self._check_physical(track)
            if track.active.size:
                np.add.at(self.bound_steps, owners, track.active.sum(axis=0))
                self.constrained_steps += int(track.active.any(axis=1).sum())
            yield track
            began = clock.perf_counter()
        self.theta, self.covariance = (
            ukf.state.x[model.theta],
            ukf.state.P[model.theta, model.theta],
        )

    def _forward(self, ukf: Pass, covariances: bool) -> Iterator[Track]:
        done = 0
        for track in self.problem.forward(ukf, covariances):
            done += len(track.time)
            self._progress("filtering", done / len(self.problem.series.time))
            yield track

    def _smoothed(self, ukf: Pass) -> Iterator[Track]:
        def backward() -> Iterator[Track]:
            for swept in self.problem.sweep(ukf, smooth=True, covariances=self._covariances):
                self._progress("smoothing", 1 - swept.steps.start / len(self.problem.series.time))
                yield swept.smoothed

        return map(Track._make, in_reverse(backward(), self._out))

    def _check_physical(self, track: Track) -> None:
        """Stop a filter that has lost the structure, before it wastes the rest of the record."""
        problem, stiffness = self.problem, self.calibration.fit.setup.stiffness
        theta, sd = (x[:, problem.model.theta] for x in (track.means, track.sd))
        lost = np.abs(theta) > 1e3 * np.maximum(problem.prior.sd, problem.theta)
        if (lost := np.any(lost | (stiffness & (theta + 5 * sd < 0)), axis=1)).any():
            raise Breakdown(track.time[lost.argmax()], track)
