"""A second `polyrate run` of the two-storey case with `polyrate ui` up, against an empty
four-task Prefect flow on that server. The target is at most 2.5 times as long.

    python benchmarks/second_run.py [STUDY]
"""

import sys
from statistics import median

from commands import POLYRATE, pages, scratch, seconds

from polyrate.data.examples import write_example
from polyrate.flows.settings import NO_TELEMETRY

EMPTY_FLOW = """
from prefect import flow, task

@task
def step(): pass

@flow
def empty():
    for _ in range(4):
        step()

empty()
"""


def main() -> None:
    with scratch() as folder, pages() as servers:
        study = sys.argv[1] if sys.argv[1:] else write_example("two-storey", folder / "case").study
        (folder / "empty.py").write_text(EMPTY_FLOW)
        on_server = NO_TELEMETRY | {"PREFECT_API_URL": servers["prefect"]}
        pairs = [
            (
                seconds(*POLYRATE, "run", study, "--out", folder / "out"),
                seconds(sys.executable, folder / "empty.py", **on_server),
            )
            for _ in range(6)
        ]
    ours, empty = (median(times) for times in zip(*pairs[1:], strict=True))
    print(f"polyrate run {ours:.1f} s, empty flow {empty:.1f} s (medians of 5): {ours / empty:.2f}")


if __name__ == "__main__":
    main()
