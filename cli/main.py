"""The commands. Each imports what it needs, so that --help is instant."""

import gc
import io
import logging
import signal
import sys
import traceback
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from polyrate.flows.settings import ONE_THREAD, collect_rarely, set_defaults
from polyrate.schemas.errors import InputError, PolyrateError

app = typer.Typer(
    help="Motion, stiffness and damping of a structure from sensors that sample at different "
    "rates.\n\n"
    "Exit status: 0 with a result, 1 when estimation or a record failed, 2 for bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Study = Annotated[Path, typer.Argument(help="The study file (TOML).", metavar="STUDY")]
Archive = Annotated[
    Path,
    typer.Argument(help="A folder of records: subfolders, or one file each.", metavar="ARCHIVE"),
]
Record = Annotated[
    Path | None,
    typer.Option(help="A folder of data files, or one file.", show_default="the study's folder"),
]
Configuration = Annotated[
    str | None,
    typer.Option(help="One of the study's configurations.", show_default="all sensors"),
]
Out = Annotated[
    Path | None,
    typer.Option(help="The folder for the results.", metavar="DIR", show_default="./polyrate-..."),
]
Calibration = Annotated[
    Path | None,
    typer.Option(help="Apply this saved calibration, with no search.", metavar="FILE"),
]
Workers = Annotated[int, typer.Option(help="Start this many Dask workers.", metavar="N")]
Dask = Annotated[
    str | None, typer.Option(help="Use the Dask scheduler at this address.", metavar="ADDRESS")
]


class Kept(StrEnum):
    all = "all"
    summary = "summary"


Keep = Annotated[
    Kept, typer.Option(help="With summary, a record keeps its summary and provenance alone.")
]


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"polyrate {version('polyrate')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    from polyrate.cli.terminal import Notices

    log = logging.getLogger("polyrate")
    log.handlers, log.propagate = [Notices()], False


@app.command()
def demo(out: Out = None) -> None:
    """Write the two-storey example and run it."""
    from polyrate.cli import commands

    commands.demo(out or Path("polyrate-demo"))


@app.command()
def example(
    name: Annotated[str, typer.Argument(help="Such as two-storey. A wrong name lists them all.")],
    folder: Annotated[Path, typer.Argument(help="Where to write it.", metavar="DIR")],
    seed: Annotated[int, typer.Option(min=0, help="Of the simulated noise.")] = 0,
) -> None:
    """Write an example study with its data, to copy and edit."""
    from polyrate.cli import commands

    commands.example(name, folder, seed)


@app.command()
def init(
    folder: Annotated[
        Path, typer.Argument(help="A folder of data files, one file, or a zip.", metavar="FOLDER")
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="The study to write.", metavar="FILE", show_default="FOLDER/study.toml"),
    ] = None,
) -> None:
    """Draft a study from your data files, with marks for what only you know."""
    from polyrate.cli import commands

    commands.init(folder, out)


@app.command()
def run(
    study: Study,
    record: Record = None,
    configuration: Configuration = None,
    out: Out = None,
    calibration: Calibration = None,
) -> None:
    """Estimate motion and parameters from a record."""
    from polyrate.cli import commands

    commands.run(study, record, configuration, out, calibration)


@app.command()
def calibrate(
    study: Study,
    records: Annotated[
        list[Path],
        typer.Argument(help="Each is a folder of data files, or one file.", metavar="RECORD..."),
    ],
    out: Annotated[Path, typer.Option(help="The calibration to write (JSON).", metavar="FILE")],
) -> None:
    """Pool records into one calibration, and save it for --calibration."""
    from polyrate.cli import commands

    commands.calibrate(study, records, out)


@app.command()
def check(study: Study, record: Record = None, configuration: Configuration = None) -> None:
    """Validate a study and its data; show channels, rates and starting frequencies."""
    from polyrate.cli import commands

    commands.check(study, record, configuration)


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="A data file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List a data file's channels."""
    from polyrate.cli.inspect import inspect_file

    inspect_file(file, as_json)


@app.command()
def compare(
    study: Study,
    record: Record = None,
    out: Out = None,
    drop_each: Annotated[
        bool, typer.Option("--drop-each", help="Also leave out each sensor in turn.")
    ] = False,
    workers: Workers = 1,
    dask: Dask = None,
) -> None:
    """Run every configuration of sensors, and rank them."""
    from polyrate.cli import commands

    commands.compare(study, record, out, drop_each, workers, dask)


@app.command()
def reprocess(
    study: Study,
    archive: Archive,
    out: Out = None,
    workers: Workers = 1,
    dask: Dask = None,
    keep: Keep = Kept.all,
    calibration: Calibration = None,
) -> None:
    """Process an archive's new and changed records, and update the trend."""
    from polyrate.cli import commands

    commands.reprocess(study, archive, out, workers, dask, keep.value, calibration)


@app.command()
def schedule(
    study: Study,
    archive: Archive,
    cron: Annotated[str, typer.Option(help='When, such as "0 2 * * *".', metavar="EXPR")],
    out: Out = None,
    workers: Workers = 1,
    dask: Dask = None,
    timezone: Annotated[str, typer.Option(help="Of the schedule, such as Europe/Rome.")] = "UTC",
    keep: Keep = Kept.all,
    calibration: Calibration = None,
) -> None:
    """Reprocess an archive on a Prefect schedule, until interrupted."""
    from polyrate.cli import commands

    commands.schedule(study, archive, cron, timezone, out, workers, dask, keep.value, calibration)


@app.command()
def reproduce(out: Out = None) -> None:
    """Run the paper's examples, and set the figures beside the paper's."""
    from polyrate.cli import commands

    commands.reproduce(out or Path("polyrate-paper"))


@app.command()
def ui(
    mlflow_port: Annotated[int, typer.Option(min=0, max=65535, help="Another, if taken.")] = 5000,
    prefect_port: Annotated[int, typer.Option(min=0, max=65535, help="Another, if taken.")] = 4200,
) -> None:
    """Serve the MLflow and Prefect pages on this machine. Runs start faster while they are up."""
    from polyrate.cli import commands

    commands.ui(mlflow_port, prefect_port)


@app.command()
def upload(
    every_store: Annotated[
        bool, typer.Option("--all", help="Also the runs that were meant for another address.")
    ] = False,
) -> None:
    """Upload the runs that could not be logged to MLflow when they were made."""
    from polyrate.cli import commands

    commands.upload(every_store)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as on Ctrl-C
    collect_rarely()
    set_defaults(ONE_THREAD)  # the matrices are small, and idle BLAS threads spin
    if isinstance(sys.stdout, io.TextIOWrapper):  # names need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="replace")
    try:
        app()
    except Exception as error:
        from polyrate.cli.terminal import err, say  # it hides passwords, in a traceback too

        expected = isinstance(error, PolyrateError | OSError)
        say(f"Error: {error}" if expected else traceback.format_exc(), "red", err)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # spares the last collection


if __name__ == "__main__":
    main()
