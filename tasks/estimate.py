"""The estimation step: tune, filter the whole record, and stream the results out."""

import tempfile
import time as clock
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from polyrate.estimators import blows
from polyrate.estimators.compiled import Breakdown
from polyrate.estimators.diagnosis import diagnose
from polyrate.estimators.findings import Finding
from polyrate.estimators.opening import opening
from polyrate.estimators.problem import Problem, Setting
from polyrate.estimators.restarts import best_tuning
from polyrate.estimators.track import Track
from polyrate.estimators.tuning import Tuned
from polyrate.estimators.ukf import MultiRateUKF
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.study import Study
from polyrate.tasks import results
from polyrate.tasks.align import Timeline
from polyrate.tasks.model import build_model
from polyrate.tasks.problem import build_problem, load_inputs

Progress = Callable[[str, float], None]
Tracks = tuple[Track, Track]  # the best estimate, and the forward filter's
PATH_POINTS = 2000


@dataclass
class Estimate:
    problem: Problem
    setting: Setting  # what the last pass started from
    tuned: Tuned
    findings: list[Finding]
    state: np.ndarray  # after the last step
    covariance: np.ndarray  # of the parameters
    path: np.ndarray  # the parameters' means and variances, thinned: (2, points, parameters)
    motion: np.ndarray  # the velocities' sum of squares and products
    bound_steps: np.ndarray  # per parameter
    constrained_steps: int
    readings: dict[str, results.Readings]
    seconds: float  # of the last forward pass


def warm_up() -> None:
    """Compile the kernels, or load them from disk."""
    frame = {"type": "shear_frame", "mass": [1.0], "stiffness": [1.0]}
    sensors = {"u": {"type": "displacement", "at": 1}}
    study = Study.model_validate({"name": "warm-up", "structure": frame, "sensors": sensors})
    MultiRateUKF.for_structure(build_model(study, 0.1)).filter_record([0.0], [[0.0]], smooth=True)


def estimate(
    study: Study, timeline: Timeline, out: Path, progress: Progress | None = None
) -> Estimate:
    tell = progress or (lambda *_: None)
    # The matrices are small: more BLAS threads only spin.
    with threadpool_limits(1, "blas"):
        problem, findings = build_problem(study, timeline)
        try:
            tell("tuning", 0.0)
            tuned = best_tuning(problem, lambda done: tell("tuning", done))
            setting = opening(problem, blows.everywhere(problem, tuned.setting, tuned.steps))
            run = _Run(study, timeline, problem, setting, tell)
            readings = _write(study, timeline, problem, run.tracks(), out)
        except Breakdown as error:
            tell("looking for the cause", 1.0)
            raise EstimationError(f"{error} {_cause(problem, error.track)}") from None
    x, theta = run.ukf.x, problem.model.theta
    return Estimate(
        problem=problem,
        setting=setting,
        tuned=tuned,
        findings=findings,
        state=x,
        covariance=run.ukf.P[theta, theta],
        path=np.concatenate(run.path, axis=1),
        motion=run.motion,
        bound_steps=run.bound_steps,
        constrained_steps=run.constrained_steps,
        readings=readings,
        seconds=run.seconds,
    )


class _Run:
    """The pass over the whole record, and what is noted on the way."""

    def __init__(
        self, study: Study, timeline: Timeline, problem: Problem, setting: Setting, tell: Progress
    ) -> None:
        self.problem, self.setting, self.tell = problem, setting, tell
        self.smooth, self.constrained = study.estimation.smooth, study.estimation.filter == "cgukf"
        self.steps = slice(0, len(timeline.time))
        self.ukf = problem.filter(setting, self.constrained)
        self.path: list[np.ndarray] = []
        self.motion = np.zeros_like(problem.model.inverse_mass)
        self.bound_steps = np.zeros(len(setting.theta), int)
        self.constrained_steps, self.seconds = 0, 0.0

    def tracks(self) -> Iterator[Tracks]:
        if not self.smooth:
            yield from ((track, track) for track in self._forward())
            return
        for _ in self._forward():
            pass
        yield from self._smoothed()

    def _forward(self) -> Iterator[Track]:
        problem, theta, done = self.problem, self.problem.model.theta, 0
        stride = max(self.steps.stop // PATH_POINTS, 1)
        bounded = np.abs(self.ukf._constraints()[0][:, theta])
        began = clock.perf_counter()
        for track in problem.forward(
            self.ukf, self.steps, self.setting.noise, problem.model.reduced
        ):
            self.seconds += clock.perf_counter() - began
            _check_physical(problem, track)
            rows = slice((len(track.time) - 1) % stride, None, stride)
            self.path.append(np.array([track.means[rows, theta], track.variances[rows, theta]]))
            velocities = track.means[:, problem.model.v]
            self.motion += velocities.T @ velocities
            self.bound_steps += (track.active.sum(axis=0) @ bounded).astype(int)
            self.constrained_steps += int(track.active.any(axis=1).sum())
            done += len(track.time)
            self.tell("filtering", done / self.steps.stop)
            yield track
            began = clock.perf_counter()

    def _smoothed(self) -> Iterator[Tracks]:
        """The backward pass gives the last block first, so blocks wait on disk."""
        problem, files = self.problem, []
        ukf = problem.filter(self.setting, self.constrained)
        with tempfile.TemporaryDirectory(prefix="polyrate-") as folder:
            for swept in problem.sweep(ukf, self.steps, self.setting.noise, smooth=True):
                files.append(Path(folder, f"{len(files)}.npz"))
                np.savez(files[-1], *swept.smoothed, *swept.filtered)
                self.tell("smoothing", 1 - swept.steps.start / self.steps.stop)
            for file in reversed(files):
                with np.load(file) as stored:
                    parts = list(stored.values())
                yield Track(*parts[: len(parts) // 2]), Track(*parts[len(parts) // 2 :])


def _write(
    study: Study, timeline: Timeline, problem: Problem, tracks: Iterator[Tracks], out: Path
) -> dict[str, results.Readings]:
    model, done = problem.model, 0
    times = np.concatenate([[-np.inf], timeline.time, [np.inf]])
    readings = {name: results.Readings(timeline, name) for name in model.sensors}
    strains = results.strain_probes(study, model)
    owners = load_inputs(study, model.structure)
    unknown = [name for name, owner in owners.items() if not study.inputs[owner].measured]
    with (
        results.Table(out / "states.parquet") as states,
        results.Table(out / "parameters.parquet") as parameters,
    ):
        for best, filtered in tracks:
            thinning = study.estimation.output_rate, times[done], times[-2]
            done += len(best.time)
            fitted = model.measure(best.means)
            for column, sensor in enumerate(readings.values()):
                sensor.add(best, fitted, column, times[done + 1])
            best, filtered = (results.at_output_rate(t, *thinning) for t in (best, filtered))
            states.add(results.state_columns(model, best, strains, unknown))
            # Smoothed, a constant is a flat line. Its forward history shows it converging.
            sources = [best if drift else filtered for drift in problem.prior.drift]
            parameters.add(results.parameter_columns(model, best.time, sources))
    results.write_readings(readings, out / "sensors.parquet")
    return readings


def _check_physical(problem: Problem, track: Track) -> None:
    """Stop a filter that has run away, before it wastes the rest of the record."""
    prior, theta = problem.prior, track.means[:, problem.model.theta]
    lost = np.any(np.abs(theta - prior.start) > 1e3 * np.maximum(prior.sd, prior.start), axis=1)
    if lost.any():
        step = int(lost.argmax())
        raise Breakdown(track.time[step], Track(*(part[: step + 1] for part in track)))


def _cause(problem: Problem, track: Track) -> str:
    """The likeliest reason for a breakdown, from the steps that led up to it."""
    symptoms = np.nan_to_num(np.abs(track.innovations[-200:])).max(axis=0, initial=0.0)
    if found := diagnose(problem, symptoms, thorough=True):
        return "The likely cause: " + " ".join(finding.text for finding in found)
    sensor = problem.model.sensors[int(symptoms.argmax())]
    return (
        f"Just before, {sensor} agreed least with the model. Likely causes are a wrong unit, sign "
        "or place of a channel, a wrong mass, or a `noise` that is far too small."
    )
