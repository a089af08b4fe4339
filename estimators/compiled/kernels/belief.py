"""The estimate in Rao-Blackwellised form, which makes the unscented transform cheap.

With the p parameters first, the covariance is root @ root.T plus `conditional` in the states'
block, where `root` is the first p columns of its Cholesky factor. Only the 2p sigma points along
those columns change the model. All others see the mean model, which is linear, so lanes that start
from the identity matrix stand in for them exactly and `conditional` is never factorised.

The lanes are: identity, centre | mean + reach * root | mean - reach * root.
"""

import math
from typing import NamedTuple

import numpy as np

from polyrate.estimators.compiled.kernels.algebra import matrix, multiply, padded, transpose
from polyrate.estimators.compiled.kernels.dynamics import Plant
from polyrate.estimators.compiled.lowering.compiling import inlined, kernel
from polyrate.estimators.compiled.lowering.packs import WIDTH, load, repeat, store, total
from polyrate.estimators.covariance import lower_root


class Belief(NamedTuple):
    mean: np.ndarray  # (n,)
    root: np.ndarray  # (n, p), with room for one more column
    conditional: np.ndarray  # (n - p, n - p): the states' covariance, were the parameters known
    gamma: float  # sigma points lie this many standard deviations out
    kurtosis: float  # the root of beta - alpha**2, in van der Merwe's weights
    lower: np.ndarray  # the model never sees parameters outside these
    upper: np.ndarray
    even: np.ndarray  # scratch, like the rest
    cross: np.ndarray
    turned: np.ndarray
    column: np.ndarray


def belief(
    x: np.ndarray, cov: np.ndarray, weights: tuple[float, float], bounds: np.ndarray, sensors: int
) -> Belief:
    n, p = len(x), bounds.shape[1]
    root, conditional = matrix(n, p + 1), matrix(n - p, n - p)
    root[:, :p] = lower_root(cov, columns=p)
    conditional[:, : n - p] = cov[p:, p:] - root[p:] @ root[p:].T
    most = max(n, sensors) + 1
    scratch = matrix(most, p + 1), matrix(most, most), matrix(most, most), np.zeros(n)
    lower, upper = bounds.copy()
    return Belief(x.astype(float), root, conditional, *weights, lower, upper, *scratch)


def lane_count(states: int, parameters: int) -> int:
    return padded(states + 1) + 2 * padded(parameters + 1)


@inlined
def _plus(b: Belief) -> int:
    return (len(b.conditional) + WIDTH) // WIDTH * WIDTH


@kernel
def draw(b: Belief, s: Plant) -> None:
    """Put the sigma points in the plant's lanes."""
    states, width, plus = len(b.conditional), b.root.shape[1], _plus(b)
    p = len(b.lower)
    for i in range(len(b.mean)):
        out, row = (s.values, s.estimated[i]) if i < p else (s.lanes, i - p)
        centre = repeat(b.mean[i])
        for j in range(0, plus, WIDTH):
            store(out, row, j, centre if i < p else repeat(0.0))
        squares = repeat(0.0)
        for j in range(0, width, WIDTH):
            offset = b.gamma * load(b.root, i, j)
            store(out, row, plus + j, centre + offset)
            store(out, row, plus + width + j, centre - offset)
            squares += offset * offset
        if i >= p:
            out[row, row], out[row, states] = 1.0, b.mean[i]
            continue
        reach = math.sqrt(total(squares))
        s.reach[row] = abs(b.mean[i]) + reach
        if b.mean[i] - reach < b.lower[i] or b.mean[i] + reach > b.upper[i]:
            for j in range(plus + 2 * width):
                out[row, j] = min(max(out[row, j], b.lower[i]), b.upper[i])


@kernel
def transform(
    b: Belief,
    lanes: np.ndarray,
    mean: np.ndarray,
    odd: np.ndarray,
    cross: np.ndarray,
    conditional: np.ndarray,
) -> None:
    """The unscented moments of what the lanes now hold.

    `odd` is their response to each column of the root. Were the parameters known, `cross` would
    be their covariance with the states, and the lower triangle of `conditional` their own.
    """
    rows, states, width, plus = len(lanes), len(b.conditional), b.root.shape[1], _plus(b)
    p, half = len(b.lower), 0.5 / b.gamma
    for i in range(rows):
        centre, bends = repeat(lanes[i, states]), repeat(0.0)
        for j in range(0, width, WIDTH):
            above = load(lanes, i, plus + j) - centre
            below = load(lanes, i, plus + width + j) - centre
            store(odd, i, j, half * (above - below))
            store(b.even, i, j, half * (above + below))
            bends += above + below
        shift = total(bends) * half / b.gamma
        mean[i] = lanes[i, states] + shift
        b.even[i, p] = b.kurtosis * shift
    multiply(cross, lanes[:, :states], b.conditional, 0.0, False)
    transpose(b.turned, lanes[:, :states])
    multiply(conditional, cross[:, :states], b.turned, 0.0, True)
    transpose(b.turned, b.even[:rows, : p + 1])
    multiply(conditional, b.even[:rows, : p + 1], b.turned, 1.0, True)


@kernel
def widen(b: Belief) -> None:
    """Add column @ column.T to the covariance, by rotating it into the root."""
    p, n = len(b.lower), len(b.mean)
    for j in range(p):
        if b.column[j] == 0:
            continue
        length = math.hypot(b.root[j, j], b.column[j])
        cos, sin = b.root[j, j] / length, b.column[j] / length
        for i in range(j, n):
            old = b.root[i, j]
            b.root[i, j] = cos * old + sin * b.column[i]
            b.column[i] = cos * b.column[i] - sin * old
    for i in range(n - p):
        for j in range(n - p):
            b.conditional[i, j] += b.column[p + i] * b.column[p + j]


@kernel
def variances(b: Belief, out: np.ndarray) -> None:
    p = len(b.lower)
    for i in range(len(b.mean)):
        squares = repeat(0.0)
        for j in range(0, b.root.shape[1], WIDTH):
            squares += load(b.root, i, j) * load(b.root, i, j)
        out[i] = total(squares) + (b.conditional[i - p, i - p] if i >= p else 0.0)


@kernel
def covariance(b: Belief, out: np.ndarray) -> None:
    p = len(b.lower)
    transpose(b.turned, b.root[:, :p])
    multiply(out, b.root[:, :p], b.turned, 0.0, False)
    for i in range(len(b.conditional)):
        for j in range(len(b.conditional)):
            out[p + i, p + j] += b.conditional[i, j]
