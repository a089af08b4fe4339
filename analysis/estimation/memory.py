"""Refuses a fit that would not fit in this machine's memory, before it takes any."""

from contextlib import suppress
from pathlib import Path

import psutil

from polyrate.estimators.likelihoods.whittle.memory import fit_bytes
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study

# A container's limit, under versions 2 and 1 of Linux's control groups.
LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def machine_bytes() -> int:
    sizes = [psutil.virtual_memory().total]
    for path in LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text(encoding="ascii")))
    return min(sizes)


def check_memory(study: Study, setup: LinearSetup) -> None:
    needed, there = fit_bytes(setup), machine_bytes()
    if needed > there:
        raise InputError(
            f"{study.path}: fitting {len(setup.sensors):,} sensors, {len(setup.omega):,} modes and "
            f"{len(setup.model.parameters):,} parameters to this record needs about "
            f"{needed / 1e9:.3g} GB of memory, and this machine has {there / 1e9:.3g} GB. Use "
            "fewer sensors (a configuration can choose them), a shorter record.window, or a "
            "lower `rate`."
        )
