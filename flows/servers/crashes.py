"""Marks as Crashed the flow runs of commands that were killed, which Prefect would leave Running.

A command has a token, which is the version of its flow runs from the moment they are made. It
keeps a note of that name under POLYRATE_HOME, and holds a lock beside it. A note whose lock is
free is a killed command's. Without a note, a run is somebody else's.
"""

import atexit
import logging
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from polyrate.tracking.home import home
from polyrate.tracking.text import redact

log = logging.getLogger("polyrate")
KEPT_SECONDS = 30 * 86400  # for a note whose runs, if it has any, are on another server
KILLED = "The polyrate command was killed."


def _folder() -> Path:
    folder = home() / "running"
    folder.mkdir(exist_ok=True)
    return folder


def _lock(note: Path, timeout: float = 0) -> FileLock:
    return FileLock(note.with_suffix(".lock"), timeout=timeout, thread_local=False)


def hold(token: str, folder: Path | None = None) -> None:
    """Notes that this process is alive. Raises Timeout if another has that token."""
    note = (folder or _folder()) / f"{token}.note"
    lock = _lock(note, timeout=3)  # another command may just be looking at it
    lock.acquire()
    note.touch()
    atexit.register(_forget, note, lock)


def _forget(note: Path, lock: FileLock) -> None:
    note.unlink(missing_ok=True)
    with suppress(OSError):  # Windows refuses, and there the release removes it
        Path(lock.lock_file).unlink()
    lock.release()


def own_token() -> str:
    return _own_token(_folder())


@cache
def _own_token(folder: Path) -> str:
    hold(token := uuid4().hex, folder)
    return token


def mark_crashed() -> None:
    """Asks the current server nothing, unless a command was killed."""
    for note in _folder().glob("*.note"):
        try:
            with _lock(note) as lock:
                if _crash(note.stem) or time.time() - note.stat().st_mtime > KEPT_SECONDS:
                    _forget(note, lock)
        except (Timeout, FileNotFoundError):
            continue
        except Exception as error:  # tidying up must not cost a result
            log.warning(f"Cannot mark a killed command's flow runs Crashed: {redact(str(error))}")
            return


def _crash(token: str) -> bool:
    """Whether there were any unfinished runs with that token."""
    from prefect import get_client
    from prefect.client.schemas.filters import FlowFilter, FlowRunFilter, TaskRunFilter
    from prefect.states import Crashed

    unfinished = {"state": {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}}
    with get_client(sync_client=True) as client:
        runs: list = []
        while page := client.read_flow_runs(
            flow_filter=FlowFilter.model_validate({"name": {"like_": "polyrate-"}}),
            flow_run_filter=FlowRunFilter.model_validate(unfinished),
            offset=len(runs),
        ):
            runs += page
        # A tick has only its deployment's version until its process has loaded the flow.
        ours = [run for run in runs if (run.flow_version or run.deployment_version) == token]
        for run in ours:
            within = TaskRunFilter.model_validate(unfinished | {"flow_run_id": {"any_": [run.id]}})
            for task in client.read_task_runs(task_run_filter=within):
                client.set_task_run_state(task.id, Crashed(message=KILLED), force=True)
            client.set_flow_run_state(run.id, Crashed(message=KILLED), force=True)
    return bool(ours)
