"""The estimation step: tune, filter the whole record, and stream the results out."""

import tempfile
import time as clock
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from polyrate.estimators.calibration.plan import for_motion, plan
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.diagnostics.diagnosis import diagnose
from polyrate.estimators.problem import Pass, Problem
from polyrate.estimators.track import Track
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.study import Study
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.problem import build_problem
from polyrate.tasks.estimation.tables import Writer

Progress = Callable[[str, float], None]
PATH_POINTS = 2000


class Estimate:
    """The passes over the whole record, and what was noted on the way."""

    def __init__(self, study: Study, timeline: Timeline, out: Path, progress: Progress) -> None:
        self.problem, self.findings = build_problem(study, timeline)
        self._writer = Writer(study, timeline, self.problem.model, out)
        self._spec, self._progress = study.estimation, progress
        self._steps = slice(0, len(timeline.time))
        self.readings = self._writer.readings
        self.seconds = 0.0  # of the last forward pass
        self.path: list[np.ndarray] = []  # per block: the parameters' means and variances, thinned
        self.motion = np.zeros_like(self.problem.model.inverse_mass)  # sum of v v'
        self.bound_steps = np.zeros(len(self.problem.prior.start), int)
        self.constrained_steps = 0

    def run(self) -> None:
        problem, write, smooth = self.problem, self._writer, self._spec.smooth
        self.plan = plan(problem, lambda done: self._progress("tuning", done))
        self.setting = self.plan.setting  # of the pass that gives the motion
        tracks = self._identify()
        if smooth and problem.prior.drift.any():
            deque(tracks, maxlen=0)
            tracks = write.parameters(self._smoothed())
        elif smooth or self.plan.rough:
            # Smoothed or held, a constant is a flat line. Its forward history shows it converging.
            deque(write.parameters(tracks), maxlen=0)
            if self.plan.rough:
                self.setting = for_motion(problem, self.plan.tuned, self.theta)
            tracks = self._smoothed() if smooth else self._forward(self._filter())
        else:
            tracks = write.parameters(tracks)
        write.states(tracks)

    def _filter(self) -> Pass:
        return self.problem.filter(self.setting, constrained=self._spec.filter == "cgukf")

    def _identify(self) -> Iterator[Track]:
        model, prior, ukf = self.problem.model, self.problem.prior, self._filter()
        stride = max(self._steps.stop // PATH_POINTS, 1)
        owners = np.concatenate(
            [np.flatnonzero(np.isfinite(x)) for x in (prior.lower, prior.upper)]
        )
        for track in self._forward(ukf):
            rows = slice((len(track.time) - 1) % stride, None, stride)
            self.path.append(
                np.array([x[rows, model.theta] for x in (track.means, track.variances)])
            )
            self.motion += track.means[:, model.v].T @ track.means[:, model.v]
            if track.active.size:
                np.add.at(self.bound_steps, owners, track.active.sum(axis=0))
                self.constrained_steps += int(track.active.any(axis=1).sum())
            yield track
        self.theta, self.covariance = (
            ukf.state.x[model.theta],
            ukf.state.P[model.theta, model.theta],
        )

    def _forward(self, ukf: Pass) -> Iterator[Track]:
        problem, done = self.problem, 0
        self.seconds, began = 0.0, clock.perf_counter()
        for track in problem.forward(ukf, self._steps, self.setting.noise, problem.model.reduced):
            self.seconds += clock.perf_counter() - began
            _check_physical(problem, track)
            done += len(track.time)
            self._progress("filtering", done / self._steps.stop)
            yield track
            began = clock.perf_counter()

    def _smoothed(self) -> Iterator[Track]:
        """The backward pass gives the last block first, so blocks wait on disk."""
        files: list[Path] = []
        with tempfile.TemporaryDirectory(prefix=".smoothing-", dir=self._writer.out) as folder:
            for swept in self.problem.sweep(self._filter(), self._steps, self.setting.noise, True):
                files.append(Path(folder, f"{len(files)}.npz"))
                np.savez(files[-1], *swept.smoothed)
                self._progress("smoothing", 1 - swept.steps.start / self._steps.stop)
            for file in reversed(files):
                with np.load(file) as stored:
                    track = Track(*stored.values())
                yield track


def estimate(
    study: Study, timeline: Timeline, out: Path, progress: Progress | None = None
) -> Estimate:
    # The matrices are small: more BLAS threads only spin.
    with threadpool_limits(1, "blas"):
        result = Estimate(study, timeline, out, progress or (lambda *_: None))
        try:
            result.run()
        except Breakdown as error:
            raise EstimationError(f"{error} {_cause(result.problem, error.track)}") from None
    return result


def _check_physical(problem: Problem, track: Track) -> None:
    """Stop a filter that has lost the structure, before it wastes the rest of the record."""
    model, prior = problem.model, problem.prior
    theta = track.means[:, model.theta]
    lost = np.any(np.abs(theta - prior.start) > 1e3 * np.maximum(prior.sd, prior.start), axis=1)
    lost |= np.any(problem.stiffness & (theta + 5 * track.sd[:, model.theta] < 0), axis=1)
    if lost.any():
        step = int(lost.argmax())
        raise Breakdown(track.time[step], Track(*(part[: step + 1] for part in track)))


def _cause(problem: Problem, track: Track) -> str:
    """The likeliest reason for a breakdown, from the steps that led up to it."""
    symptoms = np.nan_to_num(np.abs(track.innovations[-200:])).max(axis=0, initial=0.0)
    if found := diagnose(problem, symptoms, thorough=True):
        return " ".join(finding.text for finding in found)
    worst = ", ".join(problem.model.sensors[i] for i in np.argsort(-symptoms)[:3])
    return (
        f"The sensors that agreed least with the model just before were {worst}. Likely causes are "
        "a channel's unit, sign or place, a wrong mass, or a `noise` that is far too small."
    )
