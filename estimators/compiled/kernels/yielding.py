"""A hysteretic structure's step and its sensors, for all sigma points at once.

The arithmetic is that of `structures/hysteretic.py` and `structures/bouc_wen.py`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from polyrate.estimators.compiled.kernels.algebra import Sparse, combine, compressed, matrix
from polyrate.estimators.compiled.kernels.points import Points
from polyrate.estimators.compiled.lowering.compiling import inlined, kernel
from polyrate.estimators.compiled.lowering.packs import (
    WIDE,
    larger,
    load_wide,
    smaller,
    store,
    with_sign,
)
from polyrate.structures.bouc_wen import TINY
from polyrate.structures.hysteretic import HystereticModel


class Yielding(NamedTuple):
    dofs: int
    alpha: int  # rows of the points' values
    beta: int
    exponents: np.ndarray
    owners: np.ndarray  # of each spring and dashpot
    law_owners: np.ndarray
    law_sizes: np.ndarray
    deformation: Sparse  # the springs' and dashpots', from `motion`
    links: Sparse  # the hysteretic elements', from `stage`
    response: Sparse  # accelerations, from `forces`
    readout: Sparse  # sensors, from `stage`
    # Scratch, for one wide pack of lanes at a time.
    stage: np.ndarray  # u, v, the loads, the plastic deformations' forces, then accelerations
    motion: np.ndarray  # u + beta v, then v
    forces: np.ndarray  # in the springs and dashpots, then as the loads in `stage`
    before: np.ndarray  # the hysteretic elements' deformations at the start of the substep
    sums: np.ndarray  # of the rates of u and v


def yielding(model: HystereticModel | None) -> Yielding:
    """With no model, a blank of the same type."""
    if model is None:
        none, rows = compressed(np.zeros((0, 0))), matrix(0, WIDE)
        law = np.zeros(0), np.zeros(0, int), np.zeros((3, 0), int), np.zeros((3, 0))
        return Yielding(0, 0, 0, *law, none, none, none, none, rows, rows, rows, rows, rows)
    linear, core = model.linear, model.linear.core
    r, rows = core.size, np.vstack([core.springs.rows, core.dashpots.rows])
    on_u, on_v, on_a, on_loads = linear.split()
    return Yielding(
        r,
        alpha=[*core.names, "alpha"].index("alpha"),
        beta=[*core.names, "beta"].index("beta"),
        exponents=np.broadcast_to(model.exponents, len(model.deformation)).astype(float),
        owners=np.concatenate([core.springs.owners, core.dashpots.owners]).astype(int),
        law_owners=np.array(model.law.owners, int, order="C"),
        law_sizes=np.array(model.law.sizes, float, order="C"),
        deformation=compressed(linalg.block_diag(core.springs.rows, core.dashpots.rows)),
        links=compressed(model.deformation),
        response=compressed(np.hstack([-linear.inverse_mass @ rows.T, linear.push])),
        readout=compressed(np.hstack([on_u, on_v, on_loads, on_a])),
        stage=matrix(3 * r + len(linear.loads), WIDE),
        motion=matrix(2 * r, WIDE),
        forces=matrix(len(rows) + len(linear.loads), WIDE),
        before=matrix(len(model.deformation), WIDE),
        sums=matrix(2 * r, WIDE),
    )


@inlined
def _property(s: Yielding, p: Points, kind: int, e: int, lane: int) -> Any:
    return s.law_sizes[kind, e] * load_wide(p.values, s.law_owners[kind, e], lane)


@inlined
def _elastic_share(z: Any, exponent: float) -> Any:
    z = smaller(2.0, larger(0.0, 1.0 - max(exponent / 2, 1.0) * (1.0 - z)))
    return 1.0 - z * (1.0 - (min(exponent, 2.0) - 1) * (1.0 - z))


@inlined
def _plastic(s: Yielding, p: Points, e: int, lane: int) -> Any:
    """The element's plastic deformation, once it has moved on to `stage`."""
    plastic, before = load_wide(p.own, 2 * s.dofs + e, lane), load_wide(s.before, e, 0)
    move = combine(s.links, e, s.stage, 0) - before
    limit = with_sign(larger(TINY, _property(s, p, 1, e, lane)), move)
    scale = 1.0 / limit
    z, travel = (before - plastic) * scale, move * scale
    room = larger(1.0 - z, -1.0 + z)
    first = smaller(room, larger(0.0 - room, travel * _elastic_share(z, s.exponents[e])))
    whole = travel * _elastic_share(z + 0.5 * first, s.exponents[e])
    return plastic + limit * (travel - smaller(room, larger(0.0 - room, whole)))


@kernel
def _accelerate(s: Yielding, p: Points, lane: int, share: float, moved: bool) -> None:
    """Fills in `stage` after its u and v, at this share of the step."""
    r, loads, linear = s.dofs, len(p.loads), len(s.owners)
    alpha, beta = load_wide(p.values, s.alpha, lane), load_wide(p.values, s.beta, lane)
    for i in range(r):
        v = load_wide(s.stage, r + i, 0)
        store(s.motion, i, 0, load_wide(s.stage, i, 0) + beta * v)
        store(s.motion, r + i, 0, v)
    for e in range(linear):
        force = load_wide(p.values, s.owners[e], lane) * combine(s.deformation, e, s.motion, 0)
        store(s.forces, e, 0, force)
    for j in range(loads + len(s.before)):
        e = j - loads
        if e < 0:
            force = load_wide(p.loads, j, lane) + share * load_wide(p.changes, j, lane)
        else:
            force = _plastic(s, p, e, lane) if moved else load_wide(p.own, 2 * r + e, lane)
            force = force * _property(s, p, 0, e, lane) * (1.0 - _property(s, p, 2, e, lane))
        store(s.forces, linear + j, 0, force)
        store(s.stage, 2 * r + j, 0, force)
    for i in range(r):
        drag = alpha * load_wide(s.stage, r + i, 0)
        store(s.stage, len(s.stage) - r + i, 0, combine(s.response, i, s.forces, 0) - drag)


@kernel
def _begin(s: Yielding, p: Points, lane: int) -> None:
    for i in range(2 * s.dofs):
        store(s.stage, i, 0, load_wide(p.own, i, lane))
        store(s.sums, i, 0, 0.0 * load_wide(p.own, i, lane))
    for e in range(len(s.before)):
        store(s.before, e, 0, combine(s.links, e, s.stage, 0))


@kernel
def step(s: Yielding, p: Points, seconds: float, substep: int, substeps: int) -> None:
    """One of the step's Runge-Kutta substeps, which lasts so many seconds."""
    r = s.dofs
    for lane in range(0, 2 * p.half, WIDE):
        _begin(s, p, lane)
        for stage in range(4):
            _accelerate(s, p, lane, (substep + (stage + 1) // 2 / 2) / substeps, stage > 0)
            weight, ahead = 2.0 if 0 < stage < 3 else 1.0, seconds if stage == 2 else seconds / 2
            for i in range(2 * r):  # each u takes its v before that is replaced
                rate = load_wide(s.stage, r + i if i < r else len(s.stage) - 2 * r + i, 0)
                total = load_wide(s.sums, i, 0) + weight * rate
                store(s.sums, i, 0, total)
                change = ahead * rate if stage < 3 else seconds / 6 * total
                store(s.stage, i, 0, load_wide(p.own, i, lane) + change)
        for e in range(len(s.before)):
            store(p.own, 2 * r + e, lane, _plastic(s, p, e, lane))
        for i in range(2 * r):
            store(p.own, i, lane, load_wide(s.stage, i, 0))


@kernel
def read(s: Yielding, p: Points) -> None:
    for lane in range(0, 2 * p.half, WIDE):
        _begin(s, p, lane)
        _accelerate(s, p, lane, 0.0, False)
        for i in range(len(p.readings)):
            store(p.readings, i, lane, combine(s.readout, i, s.stage, 0))
