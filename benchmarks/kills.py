"""Kills `reprocess` and `schedule` at random moments, then looks for what was lost or doubled.

Each small archive has a lasting change. Its command is killed once in each phase, at a random
moment of it, and is then run to its end. Two series run side by side: one with `polyrate ui` up,
and one whose commands start their own servers.

    python benchmarks/kills.py [--kills 100] [--seed 0]
"""

import argparse
import json
import os
import random
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from uuid import uuid4

import psutil
from commands import POLYRATE, pages, scratch, seconds

from polyrate.tasks.archive.notes import Notes
from polyrate.tracking.folders import WORK, is_whole

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from servers import alive, post, runs_at
from small_frame import read_json, write_record, write_study

RECORDS = [f"day-{day:02}" for day in range(1, 15)]
WEAKENED = 10  # the number of records before the change
COMMANDS = {
    "reprocess": ["reprocess"],
    "reprocess --workers 2": ["reprocess", "--workers", "2"],
    "schedule": ["schedule", "--cron", "* * * * * */5"],
    "schedule --workers 2": ["schedule", "--cron", "* * * * * */5", "--workers", "2"],
}
SHARES = [6, 2, 2, 1]  # the later ones take longer to start
GRACE_SECONDS, PATIENCE_SECONDS = 15, 300


@dataclass
class Case:
    """An archive, and the command that is killed on it."""

    folder: Path
    command: str
    keep: str

    @property
    def out(self) -> Path:
        return self.folder / "out"

    def write(self, rng: random.Random) -> None:
        write_study(self.folder, self.folder.name)
        for number, name in enumerate(RECORDS):
            stiffness = 1e4, 1e4 if number < WEAKENED else 9e3
            write_record(self.folder / f"archive/{name}.parquet", rng.getrandbits(32), stiffness)

    def line(self, command: str) -> list[str]:
        paths = [self.folder / "study.toml", self.folder / "archive", "--out", self.out]
        return [*POLYRATE, *COMMANDS[command], *map(str, paths), "--keep", self.keep]

    def results(self, logged: bool = False) -> int:
        files = self.out.glob("records/*/summary.json")
        return sum(not logged or bool(read_json(file)["run_id"]) for file in files)

    def phases(self) -> Iterator[tuple[str, Callable[[], object], float]]:
        """Each phase, the sign that it has begun, and the seconds within which to kill."""
        yield "starting", lambda: True, 10 if "schedule" not in self.command else 20
        stale = set(self.out.glob(f"{WORK}/*/*"))
        yield "estimating", lambda: set(self.out.glob(f"{WORK}/*/*")) - stale, 1
        published = self.results()
        yield "publishing", lambda: self.results() > published or self.trend(), 0.05
        logged = self.results(logged=True)
        yield "uploading", lambda: self.results(logged=True) > logged or self.trend(), 0.3
        yield "making the trend", lambda: self.results() == len(RECORDS), 1
        earlier = self.trend()
        yield "logging the trend", lambda: self.trend() != earlier, 0.3
        if not self.alarms():
            yield "announcing", self.alarms, 0.4

    def trend(self) -> int:
        with suppress(OSError):
            return (self.out / "summary.json").stat().st_mtime_ns
        return 0

    def alarms(self) -> int:
        notes = Notes.read(self.out)
        return len(notes.pending + notes.announced)


def marked(mark: str) -> list[psutil.Process]:
    """A command's processes, which inherit its environment even when they lose their parent."""
    everyone = psutil.process_iter(["environ"])
    return alive(p for p in everyone if (p.info["environ"] or {}).get("KILLS_MARK") == mark)


def kill(case: Case, begun: Callable[[], object], delay: float) -> float | None:
    """How long the last process outlived the kill. None if the command ended before it."""
    mark, deadline = uuid4().hex, time.monotonic() + PATIENCE_SECONDS
    env = os.environ | {"KILLS_MARK": mark, "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    log = case.folder / "command.log"
    with log.open("w") as output:
        command = subprocess.Popen(case.line(case.command), env=env, stdout=output, stderr=output)
    try:
        while command.poll() is None:
            with suppress(OSError):  # files come and go
                if begun():
                    break
            if time.monotonic() > deadline:
                raise TimeoutError(f"{case.command} is stuck:\n{log.read_text()}")
            time.sleep(0.02)
        with suppress(subprocess.TimeoutExpired):
            if command.wait(delay):
                raise RuntimeError(f"{case.command} failed:\n{log.read_text()}")
            return None
    finally:
        command.kill()
        command.wait()
    killed = time.monotonic()
    while (left := marked(mark)) and time.monotonic() - killed < GRACE_SECONDS:
        time.sleep(0.1)
    for process in left:
        with suppress(psutil.Error):
            print(f"left behind: {' '.join(process.cmdline())}")
            process.kill()
    return time.monotonic() - killed


def faults(case: Case, servers: dict[str, str]) -> Iterator[str]:
    folders = sorted((case.out / "records").iterdir())
    if [folder.name for folder in folders if is_whole(folder)] != RECORDS:
        yield f"its results are {[folder.name for folder in folders]}, or are not whole"
        return
    trend, runs = read_json(case.out / "summary.json"), runs_at(servers["mlflow"], case.folder.name)
    stored = [(folder.name, read_json(folder / "summary.json")["run_id"]) for folder in folders]
    wanted = Counter((*run, "FINISHED") for run in [*stored, ("trend", trend["run_id"])])
    logged = Counter((run["run_name"], run["run_id"], run["status"]) for run in runs)
    if logged != wanted:
        yield f"MLflow lacks {list(wanted - logged)}, and has too many: {list(logged - wanted)}"
    about = {
        "event": {"name": ["polyrate.change.detected"]},
        "resource": {"labels": {"prefect.resource.name": case.folder.name}},
    }
    events = post(f"{servers['prefect']}/events/filter", {"filter": about})["events"]
    alarms = Counter(event["payload"]["parameter"] for event in events)
    changes = Counter(change["parameter"] for change in trend["changes"])
    if alarms != changes or "k_2" not in changes:
        yield f"its changes are {json.dumps(changes)}, and its alarms {json.dumps(alarms)}"


def series(kills: int, seed: int, served: bool) -> tuple[list[tuple[str, float]], list[str]]:
    """The phase of each kill with the seconds that a process outlived it, and the faults."""
    rng, done, cases = random.Random(2 * seed + served), list[tuple[str, float]](), list[Case]()
    with scratch() as folder:
        with pages() if served else nullcontext({}) as servers:
            if served:  # `schedule` would start a server of its own
                os.environ["PREFECT_API_URL"] = servers["prefect"]
            for number in count():
                if len(done) == kills:
                    break
                (command,) = rng.choices(list(COMMANDS), SHARES)
                keep = rng.choices(["summary", "all"], [5, 1])[0]
                cases.append(case := Case(folder / f"archive-{number}", command, keep))
                case.write(rng)
                for phase, begun, length in case.phases():
                    delay = rng.uniform(0, length)
                    if len(done) < kills and (outlived := kill(case, begun, delay)) is not None:
                        done.append((phase, outlived))
                        print(f"{command}, {phase} + {delay:.2f} s: gone in {outlived:.1f} s")
                seconds(*case.line("reprocess"))
        with pages() as servers:
            found = [f"{c.command}: {fault}" for c in cases for fault in faults(c, servers)]
            unfinished = {"state": {"type": {"any_": ["PENDING", "RUNNING"]}}}
            runs = post(f"{servers['prefect']}/flow_runs/filter", {"flow_runs": unfinished})
            found += [f"the flow run {run['name']} stays {run['state_name']}" for run in runs]
    found += [f"a process was left while {phase}" for phase, s in done if s >= GRACE_SECONDS]
    return done, found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options, start = parser.parse_args(), time.monotonic()
    alone = options.kills // 3
    with ProcessPoolExecutor(2) as pool:
        shares = [options.kills - alone, alone]
        both = list(pool.map(series, shares, [options.seed] * 2, [True, False]))
    done, found = ([item for part in parts for item in part] for parts in zip(*both, strict=True))
    phases = ", ".join(f"{n} {phase}" for phase, n in Counter(phase for phase, _ in done).items())
    print(f"{len(done)} kills in {time.monotonic() - start:.0f} s: {phases}")
    print(f"the longest that a process outlived its command: {max(s for _, s in done):.1f} s")
    print("\n".join(found) or "no result, run or alarm was lost or doubled, and no process left")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
