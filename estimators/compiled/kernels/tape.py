"""What a forward pass leaves for the backward one: the sigma points' linear fit at each step."""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.compiled.kernels.algebra import (
    clear,
    copy,
    matrix,
    multiply,
    padded,
    transpose,
)
from polyrate.estimators.compiled.kernels.belief import Belief
from polyrate.estimators.compiled.lowering.compiling import kernel
from polyrate.estimators.compiled.lowering.packs import WIDTH, load, store


class Tape(NamedTuple):
    transitions: np.ndarray  # (steps, n - p, n): the states' dependence on the step before
    panels: np.ndarray  # (steps, sensors, [S | H | H P | identity, residual])
    present: np.ndarray  # (steps, sensors), of which `counts` are filled
    counts: np.ndarray
    root: np.ndarray  # scratch, like the rest
    inverse: np.ndarray
    direct: np.ndarray


def tape(steps: int, n: int, p: int, sensors: int) -> Tape:
    return Tape(
        transitions=matrix(steps, n - p, n),
        panels=matrix(steps, sensors, 2 * padded(sensors + 1) + 2 * padded(n)),
        present=np.zeros((steps, sensors), int),
        counts=np.zeros(steps, int),
        root=matrix(n, p + 1),
        inverse=matrix(p, p + 1),
        direct=matrix(max(n, sensors), p + 1),
    )


@kernel
def _fit(t: Tape, out: np.ndarray, lanes: np.ndarray, odd: np.ndarray, root: np.ndarray) -> None:
    """The matrix that maps `root` to `odd`, and whose columns for the states are in the lanes."""
    p, rows, width = len(t.inverse), len(lanes), root.shape[1]
    states = len(root) - p
    clear(t.inverse)
    for i in range(p):
        t.inverse[i, i] = 1.0
        scale = 1 / root[i, i] if root[i, i] > 0 else 0.0
        for j in range(0, width, WIDTH):
            row = load(t.inverse, i, j)
            for k in range(i):
                row -= root[i, k] * load(t.inverse, k, j)
            store(t.inverse, i, j, scale * row)
    direct = t.direct[:rows, :width]
    copy(direct, odd)
    multiply(direct, lanes[:, :states], root[p:, :width], -1.0, False)
    multiply(out[:, :p], direct[:, :p], t.inverse[:, :width], 0.0, False)
    copy(out[:, p:], lanes[:, :states])


@kernel
def record_prediction(t: Tape, k: int, b: Belief, lanes: np.ndarray) -> None:
    """`t.root` holds the root from before the step."""
    out = t.transitions[k]
    _fit(t, out[:, : len(b.mean)], lanes, b.root[len(t.inverse) :, : b.root.shape[1]], t.root)
    t.counts[k] = 0


@kernel
def record_update(
    t: Tape,
    k: int,
    b: Belief,
    present: np.ndarray,
    readings: np.ndarray,
    residual: np.ndarray,
    blocks: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    own, cross, odd = blocks
    count, p, n, wide = len(present), len(t.inverse), len(b.mean), t.transitions.shape[2]
    panel, first = t.panels[k, :count], (count + WIDTH - 1) // WIDTH * WIDTH
    clear(panel)
    copy(panel[:, :first], own[:, :count])
    transpose(b.turned, odd[:, :p])
    multiply(panel[:, :first], odd[:, :p], b.turned, 1.0, False)
    _fit(t, panel[:, first : first + n], readings[:count], odd, b.root)
    copy(panel[:, first + wide + p :], cross[:, : n - p])
    transpose(b.turned, b.root[:, :p])
    multiply(panel[:, first + wide : first + wide + n], odd[:, :p], b.turned, 1.0, False)
    t.counts[k] = count
    for i in range(count):
        t.present[k, i] = present[i]
        panel[i, first + 2 * wide + i] = 1.0
        panel[i, first + 2 * wide + count] = residual[i]
