"""A batch of jobs: where their results go, and how they are logged as one family."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from polyrate.schemas.manifest import RESULTS
from polyrate.schemas.summary import Summary
from polyrate.tasks.job import Job, Outcome, Portable
from polyrate.tasks.output.track import track, track_results
from polyrate.tracking.folders import folder_names, publish, seal
from polyrate.tracking.outbox import Provenance
from polyrate.tracking.provenance import end
from polyrate.tracking.uploader import uploader

Conclude = Callable[[dict[str, Summary], Path], Mapping[str, float]]


def job_folders(names: Iterable[str]) -> dict[str, str]:
    """Each job's folder within the output folder."""
    return folder_names(names, reserved=[*RESULTS, "comparison.csv", "plots"])


@dataclass(frozen=True)
class BatchPlan(Portable):
    kind: str
    experiment: str
    jobs: dict[str, Job]
    out: Path
    shared: Job | None = None

    @cached_property
    def folders(self) -> dict[str, str]:
        return job_folders(self.jobs)

    @property
    def files(self) -> list[str]:
        below = [f"{folder}/{name}" for folder in self.folders.values() for name in RESULTS]
        return ["report.html", "comparison.csv", "provenance.json", *below]


@dataclass(frozen=True)
class Batch:
    run_id: str | None  # the parent's; None while MLflow is down
    summaries: dict[str, Summary]


def gather(plan: BatchPlan, outcomes: dict[str, Outcome], stage: Path) -> None:
    """Lays the jobs' results out in `stage` as they will be in the output folder."""
    for name, outcome in outcomes.items():
        if outcome.stage:
            seal(outcome.stage)
            outcome.stage.rename(stage / plan.folders[name])


def publish_family(
    plan: BatchPlan,
    parent: Provenance,
    metrics: Mapping[str, float],
    outcomes: dict[str, Outcome],
    stage: Path,
) -> Batch:
    end(parent, stage, failed=not any(outcome.summary.steps for outcome in outcomes.values()))
    publish(stage, plan.out)
    track(parent, plan.out, {name: [(0, value)] for name, value in metrics.items()})
    for name, outcome in outcomes.items():
        if outcome.stage:
            track_results(plan.out / plan.folders[name], parent)
        else:
            track(outcome.run, parent=parent)
    uploader().wait()
    ids = uploader().run_ids
    summaries = {
        name: outcome.summary.model_copy(update={"run_id": ids.get(outcome.run.key)})
        for name, outcome in outcomes.items()
    }
    return Batch(ids.get(parent.key), summaries)
