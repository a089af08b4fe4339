"""A newcomer's first `polyrate demo`: no stores and no compiled kernels.

It is set beside the next run, and beside the three slow starts that it overlaps.

    python benchmarks/first_run.py
"""

import sys

from commands import POLYRATE, scratch, seconds

PARTS = {
    "compiling": "from polyrate.estimators.compiled.availability import require_kernels; "
    "require_kernels()",
    "making the MLflow store": "import polyrate.flows, polyrate.tracking.store as s; s.Store()",
    "starting Prefect": "from polyrate.flows.servers.connect import find_prefect; "
    "find_prefect().address",
}


def main() -> None:
    with scratch() as folder:
        demo, cache = [*POLYRATE, "demo", "--out", folder / "demo"], str(folder / "numba")
        print(f"first run: {seconds(*demo, NUMBA_CACHE_DIR=cache):.0f} s")
        print(f"next run, with no server up: {seconds(*demo, NUMBA_CACHE_DIR=cache):.0f} s")
    with scratch() as folder:
        for name, code in PARTS.items():
            alone = seconds(sys.executable, "-c", code, NUMBA_CACHE_DIR=str(folder / "numba"))
            print(f"{name}, alone: {alone:.0f} s")


if __name__ == "__main__":
    main()
