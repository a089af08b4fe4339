"""What each command does, and with which exit status."""

import re
import shlex
import sys
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from pathlib import Path

import typer

from polyrate.cli import show
from polyrate.cli.terminal import err, progress, say
from polyrate.flows.servers.connect import started_temporary_server


def command_line(words: Iterable[object]) -> str:
    """As it is typed in this system's shell. On Windows, only double quotes serve both shells."""
    texts = [str(word) for word in words]
    if sys.platform != "win32":
        return shlex.join(texts)
    return " ".join(text if re.fullmatch(r"[\w.:/\\-]+", text) else f'"{text}"' for text in texts)


def _whereabouts(out: Path, run_id: str | None) -> None:
    show.whereabouts(out, run_id)
    _speed_hint()


def _speed_hint() -> None:
    if started_temporary_server():
        say("Keep `polyrate ui` running, and commands need not wait for a server to start.", "dim")


def _warn_of_encoding(study: Path) -> None:
    """For the commands that do not print each run's warnings."""
    from polyrate.readers.study import encoding_warnings

    for warning in encoding_warnings(study):
        say(warning, "yellow", err)


def demo(out: Path) -> None:
    from polyrate.data.examples import write_example

    with progress():
        written = write_example("two-storey", out / "example")
    say(f"{written.note} The study and its data are in {written.study.parent}.\n")
    run(written.study, None, None, out)


def example(name: str, folder: Path, seed: int) -> None:
    from polyrate.data.examples import write_example

    written = write_example(name, folder, seed)
    words = (
        ["reprocess", written.study, written.archive] if written.archive else ["run", written.study]
    )
    say(f"{written.note}\nRun it with: polyrate {command_line(words)}")


def init(folder: Path, out: Path | None) -> None:
    from polyrate.tasks.draft.study import write_draft

    with progress() if err.is_terminal else nullcontext():
        draft = write_draft(folder, out)
    words = ["check", draft.study, *(["--record", draft.record] if draft.record else [])]
    show.drafted(draft, f"polyrate {command_line(words)}")


def run(
    study: Path,
    record: Path | None,
    configuration: str | None,
    out: Path | None,
    calibration: Path | None = None,
) -> None:
    with progress():
        from polyrate.flows.launch import out_folder
        from polyrate.flows.run import job_for, run_job

        job = job_for(study, record, configuration, calibration)
        summary = run_job(job, out)
    show.summary(summary)
    _whereabouts(out_folder(out, job.study.name), summary.run_id)
    raise typer.Exit(int(summary.verdict == "failed"))


def calibrate(study: Path, records: list[Path], out: Path) -> None:
    with progress():
        from polyrate.flows.calibrate import calibrate_study

        summary = calibrate_study(study, records, out)
    show.summary(summary)
    if summary.verdict == "failed":
        say("\nNo calibration was written.", "red")
    else:
        later = command_line(["run", study, "--calibration", out, "--record", "RECORD"])
        say(f"\nCalibration: {out}\nApply it with: polyrate {later}")
    show.mlflow_run(summary.run_id)
    _speed_hint()
    raise typer.Exit(int(summary.verdict == "failed"))


def check(study: Path, record: Path | None, configuration: str | None) -> None:
    from polyrate.flows.run import job_for

    job = job_for(study, record, configuration)
    show.runs_code(job.study)
    show.checked(job)


def compare(
    study: Path,
    record: Path | None,
    out: Path | None,
    drop_each: bool,
    workers: int,
    dask: str | None,
) -> None:
    _warn_of_encoding(study)
    with progress():
        from polyrate.flows.compare import compare_configurations

        result = compare_configurations(
            study, record, out, drop_each=drop_each, workers=workers, dask=dask
        )
    show.comparison(result)
    _whereabouts(result.out, result.run_id)
    raise typer.Exit(int(bool(result.failed)))


def reprocess(
    study: Path,
    archive: Path,
    out: Path | None,
    workers: int,
    dask: str | None,
    keep: str,
    calibration: Path | None,
) -> None:
    _warn_of_encoding(study)
    with progress():
        from polyrate.flows.reprocess import reprocess_archive

        result = reprocess_archive(
            study, archive, out, workers=workers, dask=dask, keep=keep, calibration=calibration
        )
    show.archive(result)
    _whereabouts(result.out, result.run_id)
    raise typer.Exit(int(bool(result.failed)))


def schedule(
    study: Path,
    archive: Path,
    cron: str,
    timezone: str,
    out: Path | None,
    workers: int,
    dask: str | None,
    keep: str,
    calibration: Path | None,
) -> None:
    from polyrate.flows.schedule import schedule_archive

    _warn_of_encoding(study)
    with suppress(KeyboardInterrupt):
        schedule_archive(study, archive, cron, timezone, out, workers, dask, keep, calibration, say)


def reproduce(out: Path) -> None:
    with progress():
        from polyrate.flows.reproduce import reproduce

        page = reproduce(out)
    say(f"Our figures beside the paper's: {page}")
    _speed_hint()


def ui(mlflow_port: int, prefect_port: int) -> None:
    from polyrate.flows.servers.ui import serve_pages
    from polyrate.tracking.links import runs_page

    def ready(addresses: dict[str, str]) -> None:
        say(f"MLflow (results):  {runs_page(addresses['mlflow'])}")
        say(f"Prefect (flows):   {addresses['prefect'].removesuffix('/api')}")

    say("Starting the pages. Ctrl-C stops them. In MLflow, runs are under Model training.")
    with suppress(KeyboardInterrupt):
        serve_pages(mlflow_port, prefect_port, ready)


def upload(every_store: bool) -> None:
    from polyrate.flows.upload import upload_waiting

    uploaded, left, elsewhere = upload_waiting(every_store)
    say(f"Runs uploaded: {uploaded}. Still waiting: {left}.")
    if elsewhere:
        say(f"Waiting for another address: {elsewhere}. --all uploads them to this one.")
    raise typer.Exit(int(bool(left)))
