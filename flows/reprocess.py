"""`polyrate reprocess`: an archive's new and changed records, and the trend across all."""

from dataclasses import replace
from importlib import import_module

from polyrate.analysis.model.build import check_study
from polyrate.analysis.saved import Saved
from polyrate.flows.launch import PathLike, absolute, check_workers, launched, out_folder
from polyrate.flows.servers.connect import find_prefect
from polyrate.flows.settings import uncollected
from polyrate.readers.study import load_study
from polyrate.schemas.archive import ArchiveSummary
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Reference
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.trend import FILES
from polyrate.tasks.progress import tell
from polyrate.tracking.folders import check_out, claim


def reprocess_archive(
    study: PathLike,
    archive: PathLike,
    out: PathLike | None = None,
    workers: int = 1,
    dask: str | None = None,
    keep: str = "all",
    calibration: PathLike | None = None,
) -> ArchiveSummary:
    """Processes the records that are new or have changed, and updates the trend.

    A record that fails does so alone, and is named in the summary with its reason. `workers`
    starts a local Dask cluster, and `dask` is the address of an existing one. With `keep` =
    "summary", a record keeps its summary and provenance alone. `calibration` is the file of one
    to apply to every record.
    """
    check_workers(workers, dask)
    if keep not in ("all", "summary"):
        raise InputError(f"--keep: give all or summary, not {keep!r}.")
    opened = replace(open_archive(study, archive, out, calibration), summary_only=keep == "summary")
    if not opened.records:
        raise InputError(f"{opened.folder}: there are no records: no subfolders or data files.")
    check_out(opened.out, FILES)
    with claim(opened.out) as stage:
        find_prefect()  # it starts while the records are looked through
        tell("Looking for new and changed records")
        opened.start_listing()
        with uncollected():
            if workers == 1:  # else the cluster should not wait for this
                import_module("polyrate.flows.pipelines")
            jobs = opened.ledger.jobs
        with launched(min(workers, len(jobs)), dask) as scheduler:
            from polyrate.flows.pipelines import reprocess, result

            return result(reprocess, opened, stage, scheduler)


def open_archive(
    study: PathLike, archive: PathLike, out: PathLike | None, calibration: PathLike | None = None
) -> Archive:
    """Raises InputError for a study that no record could be processed with."""
    loaded = load_study(absolute(study))
    check_study(loaded.model_copy(update={"reference": Reference()}))
    saved = None if calibration is None else absolute(calibration)
    if saved:
        Saved.read(saved).check_is_of(loaded)
    folder = out_folder(out, loaded.name, "trend")
    return Archive(loaded.path, absolute(archive), folder, calibration_path=saved)
