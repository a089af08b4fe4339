"""What the benchmarks of whole commands share: a private home, `polyrate ui`, and a stopwatch."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

POLYRATE = [sys.executable, "-P", "-m", "polyrate.cli.main"]


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder that holds the stores too, so that the user's own are not touched."""
    with tempfile.TemporaryDirectory() as name:
        for team in ("MLFLOW_TRACKING_URI", "PREFECT_API_URL"):
            os.environ.pop(team, None)
        os.environ.update(POLYRATE_HOME=f"{name}/home", PREFECT_HOME=f"{name}/home/prefect")
        yield Path(name)


@contextmanager
def pages() -> Iterator[dict[str, str]]:
    """`polyrate ui` on free ports. Gives its servers' addresses."""
    file = Path(os.environ["POLYRATE_HOME"], "ui.json")
    command = [*POLYRATE, "ui", "--mlflow-port", "0", "--prefect-port", "0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as ui:
        try:
            while ui.poll() is None and not file.exists():
                time.sleep(0.2)
            yield json.loads(file.read_bytes())
        finally:
            ui.terminate()


def seconds(*command: object, **env: str) -> float:
    """The wall time of a command, which must succeed."""
    start = time.perf_counter()
    done = subprocess.run(
        [str(word) for word in command], env=os.environ | env, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return time.perf_counter() - start
