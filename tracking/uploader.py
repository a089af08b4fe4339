"""A process of its own that uploads the outbox.

MLflow takes seconds to import and to open its store. Here that overlaps the estimation, and
neither its settings nor its waits reach the caller. It is sent the entries' folders, one a line,
and answers each line, and its own start, with a line of JSON.
"""

import atexit
import gc
import json
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from queue import SimpleQueue

from polyrate.tracking import children, outbox
from polyrate.tracking.home import home
from polyrate.tracking.proxies import bypass_proxy
from polyrate.tracking.text import redact

log = logging.getLogger("polyrate")
PATIENCE = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "PGCONNECT_TIMEOUT": "5",
}


class Uploader:
    """The caller's end."""

    def __init__(self) -> None:
        self.store = redact(outbox.tracking_uri() or str(home() / "mlflow.db"))
        self.run_ids: dict[str, str] = {}  # by key
        self.failed = False
        self._queue: SimpleQueue[Path | threading.Event] = SimpleQueue()
        bypass_proxy()
        # Libraries print addresses with their passwords, so its errors go nowhere.
        env = PATIENCE | os.environ
        self._process = children.start(__name__, env=env, stderr=subprocess.DEVNULL)
        threading.Thread(target=self._converse, daemon=True).start()

    def send(self, *folders: Path) -> None:
        """Starts the upload of entries of the outbox."""
        for folder in folders:
            self._queue.put(folder)

    def wait(self) -> None:
        """Returns when all that was sent is uploaded, or has been left for later."""
        done = threading.Event()
        self._queue.put(done)
        done.wait()

    def stop(self) -> None:
        self.failed = True  # an upload that this cuts off is no news
        children.kill(self._process)

    def _converse(self) -> None:
        self._ask(None)
        while True:
            item = self._queue.get()
            if isinstance(item, threading.Event):
                item.set()
            elif run_id := self._ask(item):
                self.run_ids[item.name] = run_id

    def _ask(self, folder: Path | None) -> str | None:
        try:
            if folder:
                print(json.dumps(str(folder)), file=self._process.stdin, flush=True)
            assert self._process.stdout
            reply = json.loads(self._process.stdout.readline())
        except (OSError, ValueError):
            reply = {"error": "the uploading process has stopped"}
        if "error" in reply and not self.failed:
            self.failed = True
            log.warning(
                f"Cannot log to MLflow at {self.store}: {reply['error']}. Results are still "
                "written, and the next command, or `polyrate upload`, uploads them."
            )
        return reply.get("run_id")


_running: dict[Path, Uploader] = {}  # by outbox


def uploader(fresh: bool = False) -> Uploader:
    """This process's uploader for the current store.

    A command begins with `fresh`: it gives a store that failed another chance, and sends
    whatever earlier commands left in the outbox.
    """
    box = outbox.outbox()
    if fresh and box in _running and _running[box].failed:
        _running.pop(box).stop()
    if box not in _running:
        _running[box] = Uploader()
        atexit.register(_running[box].stop)
    if fresh:
        _running[box].send(*outbox.waiting())
    return _running[box]


def _replies(lines: Iterator[str]) -> Iterator[dict[str, str | None]]:
    from polyrate.tracking.store import Store

    store, failure, retry_at = None, "", 0.0
    for line in chain([""], lines):
        try:
            if store is None and time.monotonic() >= retry_at:
                retry_at = time.monotonic() + 60  # a store that is down costs one wait, not many
                store, retry_at = Store(), 0.0
            if store:
                yield {"run_id": store.upload(Path(json.loads(line))) if line else None}
                continue
        except Exception as error:
            store, failure = None, _brief(error)
        yield {"error": failure}


def _brief(error: BaseException) -> str:
    """The root cause in a line: libraries wrap a refused connection in several paragraphs."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    return redact(" ".join(str(error).split()) or type(error).__name__)[:300].rstrip(".")


if __name__ == "__main__":
    sys.stdout = sys.stderr  # MLflow prints links
    gc.set_threshold(100_000)  # for a quicker import
    for reply in _replies(children.listen()):
        print(json.dumps(reply), file=sys.__stdout__, flush=True)
