"""What follows an archive's records, as Prefect tasks."""

from pathlib import Path

from prefect import task

from polyrate.tasks.archive import alarms
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.trend import Trend
from polyrate.tasks.archive.trend import publish_trend as write_out
from polyrate.tasks.options import STEP
from polyrate.tasks.progress import tell


@task(**STEP)
def trend(archive: Archive) -> Trend:
    tell("Updating the trend")
    return Trend(archive)


@task(**STEP)
def publish_trend(archive: Archive, trend: Trend, stage: Path) -> None:
    write_out(archive, trend, stage)


@task(**STEP)
def announce(archive: Archive, trend: Trend) -> str:
    return alarms.announce(archive, trend.summary.changes, trend.order)
