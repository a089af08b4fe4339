"""Whether the kernels work on this machine. Importing this needs no numba."""

from functools import cache

import numpy as np

from polyrate.estimators.compiled.interface import FilterSettings, FilterState
from polyrate.estimators.gating import gate
from polyrate.estimators.series import Block
from polyrate.schemas.errors import PolyrateError
from polyrate.schemas.structure import ShearFrame
from polyrate.structures.build import build_structure
from polyrate.structures.model import StructureModel
from polyrate.structures.structure import Probe


@cache
def compile_kernels() -> str:
    """Compiles the kernels, or loads them from disk. Gives the reason if it cannot, or else ''."""
    frame = build_structure(ShearFrame(type="shear_frame", mass=[1.0], stiffness=[1.0]))
    model = StructureModel(frame, ["k_1"], {"u": Probe(np.ones(1))}, {}, 0.1)
    noise, free = model.process_noise(), np.outer([-np.inf, np.inf], np.ones(3))
    constraints = free, np.zeros((0, 3)), np.zeros(0)
    settings = FilterSettings(
        0.5, 1.0, np.ones(1), noise.density, noise.random_walk, noise.correlation, *constraints
    )
    state = FilterState(model.initial_state(), np.eye(3), None, gate(np.inf, 1))
    block = Block(np.zeros(1), np.zeros((1, 1)), model.forcing(None, 1))
    try:
        import numba

        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return "NUMBA_DISABLE_JIT is set"
        from polyrate.estimators.compiled.engine import Engine

        list(Engine(model).sweep(settings, state, 1, lambda _: block, smooth=True))
    except Exception as error:  # another numba or LLVM may fail in any way
        return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
    return ""


def require_kernels() -> None:
    """For a run, which would take hours without them."""
    if reason := compile_kernels():
        raise PolyrateError(
            f"The filter cannot be compiled ({reason}). Unset NUMBA_DISABLE_JIT, and install the "
            "tested numba and llvmlite: pip install -c constraints.txt ."
        )
