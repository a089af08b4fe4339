"""The filter's passes over a record, a block at a time, so that no history piles up in memory.

Each block goes to the Parquet tables, if they are wanted, and into running statistics.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from polyrate.analysis.alignment import Aligned
from polyrate.analysis.estimation import tables
from polyrate.analysis.estimation.baselines import run_baselines
from polyrate.analysis.estimation.elements import element_tally
from polyrate.analysis.estimation.outputs import Outputs
from polyrate.analysis.estimation.readings import SensorEstimates, sensor_estimates
from polyrate.analysis.estimation.scoring import Score
from polyrate.estimators.motion.base import Motion, Progress
from polyrate.estimators.motion.columns import Stretch
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.estimators.motion.modes import ModalResults, modes_of
from polyrate.estimators.track import Track
from polyrate.schemas import results
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study
from polyrate.schemas.summary import ElementResult, OutputResult


@dataclass(frozen=True)
class Histories:
    """What is kept of the passes."""

    sensors: dict[str, SensorEstimates]
    outputs: dict[str, OutputResult]
    elements: dict[str, ElementResult]
    peaks: dict[str, float]  # the largest displacement, by DOF
    modes: ModalResults | None
    errors: dict[str, float]  # against the study's reference, in percent
    baselines: dict[str, dict[str, float]]  # the same, by method
    no_baselines: str  # why they could not be run, if they could not


def follow_record(
    aligned: Aligned, motion: Motion, folder: Path | None, progress: Progress = lambda *_: None
) -> Histories:
    """Runs the joint filter and then the pass for the motion. Writes the tables to `folder`."""
    study, time = aligned.study, motion.record.timeline.time
    model, rows = motion.fit.likelihood.setup.model, partial(at_output_rate, study, time)
    # Parameters that drift are smoothed with the motion, and then their history is that pass's.
    smoothed = motion.states_have_parameters and study.estimation.smooth

    def write_parameters(tracks: Iterator[Track]) -> None:
        with tables.parameters(None if smoothed else folder, model.parameters) as table:
            for track in tracks:
                table.add(tables.parameter_columns(model.parameters, track, rows(track)))

    motion.follow_parameters(write_parameters, progress)

    sensors, outputs = sensor_estimates(motion.record), Outputs(study, time)
    elements, score = element_tally(motion.fit), Score(study)
    peaks = dict.fromkeys(getattr(model, "dofs", []), 0.0)
    schema = results.states(list(peaks)) if peaks else results.banded(getattr(model, "states", []))
    with (
        tables.ParquetStream(folder, "states", schema) as states,
        tables.parameters(folder if smoothed else None, model.parameters) as history,
    ):
        for stretch in stretches(study, motion, progress, folder):
            track, columns = stretch.track, stretch.columns
            for column, sensor in enumerate(sensors.values()):
                sensor.add(stretch, column, time)
            outputs.add(stretch.outputs)
            elements.add(stretch)
            score.add(columns)
            peaks = {dof: abs(columns[f"u_{dof}"]).max(initial=x) for dof, x in peaks.items()}
            states.add(columns)
            if smoothed:
                history.add(tables.parameter_columns(model.parameters, track, rows(track)))

    modes = modes_of(motion.fit, *motion.final_parameters()[:2])
    if folder:
        tables.write_sensors(folder, sensors)
        if modes:
            tables.write_modes(folder, model.structure, modes)  # type: ignore[union-attr]
        if isinstance(motion, LinearMotion):
            tables.write_spectra(folder, motion.fit)
    statistics = outputs.results(), elements.results(), peaks, modes, score.percent()
    return Histories(sensors, *statistics, *_baselines(aligned, folder))


def stretches(
    study: Study, motion: Motion, progress: Progress = lambda *_: None, scratch: Path | None = None
) -> Iterator[Stretch]:
    """The pass for the motion, as the study asks for it."""
    rows = partial(at_output_rate, study, motion.record.timeline.time)
    return motion.stretches(study.estimation.smooth, rows, progress, scratch)


def at_output_rate(study: Study, time: np.ndarray, track: Track) -> "np.ndarray | slice":
    """Flags the track's first step at or after each tick, and the last of the whole `time`."""
    if (rate := study.estimation.output_rate) is None:
        return slice(None)
    first = np.searchsorted(time, track.time[0])
    return on_ticks(track.time, time[first - 1] if first else -np.inf, rate) | (
        track.time == time[-1]
    )


def on_ticks(time: np.ndarray, before: float, rate: float) -> np.ndarray:
    """Flags the first of these times at or after each tick, given the time `before` them."""
    return np.diff(np.floor(np.append(before, time) * rate + 1e-6)) > 0


def _baselines(aligned: Aligned, folder: Path | None) -> tuple[dict[str, dict[str, float]], str]:
    """Their series go beside ours. Their errors need a reference, like ours."""
    try:
        by_method = run_baselines(aligned.study, aligned.record)
    except InputError as error:
        return {}, str(error)
    errors = {}
    for method, series in by_method.items():
        columns, score = {name: series[name].to_numpy() for name in series}, Score(aligned.study)
        with tables.ParquetStream(folder, method, results.BASELINE) as table:
            table.add(columns)
        score.add(columns)
        errors[method] = score.percent()
    return errors, ""
