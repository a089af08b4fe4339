"""`polyrate compare`: every configuration of a study on one record, ranked."""

from pathlib import Path

from polyrate.flows.batch import run_batch
from polyrate.flows.launch import PathLike, out_folder
from polyrate.flows.run import job_for
from polyrate.schemas.comparison import Comparison
from polyrate.schemas.summary import Summary
from polyrate.tasks.batch.compare import TABLE, rank, variants, write_table
from polyrate.tasks.batch.family import job_folders
from polyrate.tasks.progress import tell
from polyrate.tracking.text import key


def compare_configurations(
    study: PathLike,
    record: PathLike | None = None,
    out: PathLike | None = None,
    *,
    drop_each: bool = False,
    workers: int = 1,
    dask: str | None = None,
) -> Comparison:
    """Runs each configuration as a child of one MLflow run, and ranks them.

    `drop_each` adds a run without each sensor in turn. `workers` starts a local Dask cluster,
    and `dask` is the address of an existing one.
    """
    tell("Reading the record")
    whole = job_for(study, record)
    jobs, name = variants(whole, drop_each), whole.study.name
    out = out_folder(out, name, "comparison")

    def conclude(summaries: dict[str, Summary], folder: Path) -> dict[str, float]:
        from polyrate.reports.comparison import write_comparison

        comparison = rank(whole, jobs, summaries)
        write_table(comparison, folder / TABLE)
        write_comparison(name, comparison, job_folders(jobs), folder)
        scored = [row for row in comparison.ranking if row.score is not None]
        return {f"score/{key(row.configuration)}": row.score or 0.0 for row in scored}

    batch = run_batch("compare", name, jobs, out, conclude, workers, dask, shared=whole)
    comparison = rank(whole, jobs, batch.summaries)
    return comparison.model_copy(update={"run_id": batch.run_id, "out": out})
