"""The estimation of a nonlinear model, from its calibration: the passes, streamed out."""

import time as clock
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.covariance import sampling_sd
from polyrate.estimators.nonlinear import modes
from polyrate.estimators.nonlinear.motion import Stretch, joint_filter, motion
from polyrate.estimators.nonlinear.passes import Filter
from polyrate.estimators.nonlinear.setup import engine
from polyrate.estimators.nonlinear.yielding import form_errors
from polyrate.estimators.passes.handover import WIDER, WIDEST
from polyrate.estimators.track import Track
from polyrate.schemas import results
from polyrate.schemas.study import Study
from polyrate.structures.hysteretic import HystereticModel
from polyrate.tasks.estimation.columns import OwnColumns, StructureColumns
from polyrate.tasks.estimation.modal_tables import write_modes
from polyrate.tasks.estimation.nonlinear_fit import Fitted
from polyrate.tasks.estimation.outputs import Outputs
from polyrate.tasks.estimation.tables import (
    ParquetStream,
    Readings,
    add_readings,
    at_output_rate,
    in_reverse,
    write_parameters,
    write_readings,
)
from polyrate.tasks.progress import Progress


class NonlinearEstimate:
    """The joint filter gives the parameters' histories, and passes that hold them the motion."""

    def __init__(self, study: Study, fitted: Fitted, out: Path, progress: Progress) -> None:
        self._study, self._out, self._progress = study, out, progress
        self.calibration, record, self.faults, self.findings = fitted
        own = self.calibration.fit.filter
        before = own.problem.work
        self.setup, self.time = own.problem.setup, record.timeline.time
        whole = slice(0, len(self.time))
        self.record = replace(
            record,
            gains=record.gains * own.gains,
            delays=record.delays + np.pad(own["delay"], (0, len(own.model.loads))),
            values=[
                own.samples(i, whole).values if self.setup.used[i] else held
                for i, held in enumerate(record.values)
            ],
        )
        self.readings = {
            name: Readings(self.record, name, i) for i, name in enumerate(study.sensors)
        }
        try:
            self._follow_parameters(joint_filter(self.calibration, WIDER, WIDEST))
        except Breakdown:
            self._follow_parameters(joint_filter(self.calibration, 1.0, WIDEST / WIDER))
        structural = isinstance(own.model, HystereticModel)
        columns = (StructureColumns if structural else OwnColumns)(study, self.calibration)
        self._write_states(columns)
        self.work = own.problem.work - before
        self.elements, self.peaks = columns.elements(), columns.peaks
        self.modes = modes.elastic_modes(self.calibration) if structural else None
        if self.modes and isinstance(own.model, HystereticModel):
            write_modes(own.model.structure, self.modes, out)

    def _follow_parameters(self, joint: Filter) -> None:
        """Also sets the final `values` and `covariance`: the calibration's, unless one drifts."""
        model, prior = joint.model, self.setup.prior
        owners = np.concatenate(
            [np.flatnonzero(np.isfinite(x)) for x in (prior.lower, prior.upper)]
        )
        self.bound_steps, self.constrained_steps = np.zeros(len(prior.start), int), 0
        tracks = self._timed(joint.tracks(engine(model).blocks(len(self.time)), False, False))
        for track in write_parameters(self._study, self.time, model.parameters, tracks, self._out):
            if track.active.size:
                np.add.at(self.bound_steps, owners, track.active.sum(axis=0))
                self.constrained_steps += int(track.active.any(axis=1).sum())
        fit, drifts = self.calibration.fit, prior.drift > 0
        slopes = fit.unknowns.slopes(fit.x)
        self.values = np.where(drifts, track.means[-1, model.theta], self.calibration.values)
        self.covariance = self.calibration.covariance() * np.outer(
            slopes * ~drifts, slopes * ~drifts
        )
        drifted = drifts * track.variances[-1, model.theta]
        self.covariance += np.diag(drifted)
        # A law's error of form depends on the motion, so it too varies from record to record.
        random = sampling_sd(fit.covariance[fit.unknowns["parameters"]], fit.information)
        random = np.hypot(random, form_errors(self.setup.model))
        self.random_sd = np.sqrt((random * slopes * ~drifts) ** 2 + drifted)

    def _timed(self, tracks: Iterator[Track]) -> Iterator[Track]:
        self.seconds, began = 0.0, clock.perf_counter()
        for track in tracks:
            self.seconds += clock.perf_counter() - began
            yield track
            began = clock.perf_counter()

    def _write_states(self, columns: OwnColumns | StructureColumns) -> None:
        study, n = self._study, len(self.readings)
        outputs, places = Outputs(study, self.time), slice(n, n + len(study.outputs))
        with ParquetStream(self._out / "states.parquet", results.banded(columns.banded)) as table:
            for stretch in self._stretches(columns):
                track, values, sd, _ = stretch
                add_readings(self.readings, self.time, track, values[:, :n], sd[:, :n])
                found = columns.add(stretch) | outputs.add(values[:, places], sd[:, places])
                kept = at_output_rate(study, self.time, track)
                table.add({name: x[kept] for name, x in ({"time": track.time} | found).items()})
        write_readings(self.readings, self._out / "sensors.parquet")
        self.outputs = outputs.results()

    def _stretches(self, columns: OwnColumns | StructureColumns) -> Iterator[Stretch]:
        smooth = self._study.estimation.smooth

        def passing() -> Iterator[list[np.ndarray]]:
            done = 0
            for track, *rest in motion(self.calibration, columns.quantities, columns.kept, smooth):
                done += len(track.time)
                self._progress("smoothing" if smooth else "filtering", done / len(self.time))
                yield [*track, *rest]

        for *track, values, sd, offsets in (
            in_reverse(passing(), self._out) if smooth else passing()
        ):
            yield Stretch(Track(*track), values, sd, offsets)
