"""Small dense and sparse linear algebra on padded matrices, with no allocation."""

import math
from typing import Any, NamedTuple

import numpy as np

from polyrate.estimators.compiled.lowering.compiling import inlined, kernel
from polyrate.estimators.compiled.lowering.packs import (
    WIDTH,
    load,
    load_wide,
    repeat,
    repeat_wide,
    store,
)


def padded(count: int, width: int = WIDTH) -> int:
    return -(-count // width) * width


def matrix(*shape: int) -> np.ndarray:
    """Zeros whose rows are padded to whole packs and start on cache lines."""
    shape = (*shape[:-1], padded(shape[-1]))
    memory = np.zeros(math.prod(shape) + WIDTH)
    skip = -memory.ctypes.data // 8 % WIDTH
    return memory[skip : skip + math.prod(shape)].reshape(shape)


class Sparse(NamedTuple):
    """Compressed rows."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def compressed(dense: np.ndarray) -> Sparse:
    rows, columns = np.nonzero(dense)
    starts = np.searchsorted(rows, np.arange(len(dense) + 1))
    return Sparse(starts, columns.copy(), dense[rows, columns].astype(float))


@inlined
def combine(weights: Sparse, row: int, source: np.ndarray, lane: int) -> Any:
    """One row of weights @ source, for a wide pack of columns."""
    result = repeat_wide(0.0)
    for k in range(weights.starts[row], weights.starts[row + 1]):
        result += weights.values[k] * load_wide(source, weights.columns[k], lane)
    return result


@inlined
def _put(out: np.ndarray, i: int, j: int, value: Any, sign: float) -> None:
    store(out, i, j, load(out, i, j) + sign * value if sign else value)


@kernel
def multiply(out: np.ndarray, a: np.ndarray, b: np.ndarray, sign: float, lower: bool) -> None:
    """out = a @ b, or with a sign, out += sign * a @ b.

    `a` gives the rows and the depth, and `out` the columns. With `lower`, what is above the
    diagonal may be skipped.
    """
    rows, depth = a.shape
    whole = rows - rows % 4
    for j in range(0, out.shape[1], WIDTH):
        first = j if lower else 0
        for i in range(first, whole, 4):
            c0 = c1 = c2 = c3 = repeat(0.0)
            for k in range(depth):
                row = load(b, k, j)
                c0 += a[i, k] * row
                c1 += a[i + 1, k] * row
                c2 += a[i + 2, k] * row
                c3 += a[i + 3, k] * row
            _put(out, i, j, c0, sign)
            _put(out, i + 1, j, c1, sign)
            _put(out, i + 2, j, c2, sign)
            _put(out, i + 3, j, c3, sign)
        for i in range(max(first, whole), rows):
            c0 = repeat(0.0)
            for k in range(depth):
                c0 += a[i, k] * load(b, k, j)
            _put(out, i, j, c0, sign)


@kernel
def copy(out: np.ndarray, source: np.ndarray) -> None:
    """Fill the top left of `out`."""
    rows, columns = source.shape
    whole = columns // WIDTH * WIDTH
    for i in range(rows):
        for j in range(0, whole, WIDTH):
            store(out, i, j, load(source, i, j))
        for j in range(whole, columns):
            out[i, j] = source[i, j]


@kernel
def transpose(out: np.ndarray, source: np.ndarray) -> None:
    for j in range(source.shape[1]):
        for i in range(source.shape[0]):
            out[j, i] = source[i, j]


@inlined
def clear(out: np.ndarray) -> None:
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], WIDTH):
            store(out, i, j, repeat(0.0))


@inlined
def mirror(out: np.ndarray, size: int) -> None:
    """Make a matrix symmetric from its lower triangle."""
    for i in range(size):
        for j in range(i):
            out[j, i] = out[i, j]


@kernel
def whiten(panel: np.ndarray, size: int, upward: bool) -> float:
    """Turn [S | B] into [C' | C^-1 B], where S = C C'.

    C is lower triangular, or upper when the elimination runs `upward`. Returns log det S, or NaN
    if S is not positive.
    """
    log_det, product = 0.0, 1.0
    for turn in range(size):
        i = size - 1 - turn if upward else turn
        first, last = (i + 1, size) if upward else (0, i)
        pivot = panel[i, i]
        for k in range(first, last):
            pivot -= panel[k, i] ** 2
        if not 0 < pivot < np.inf:
            return np.nan
        scale = 1 / math.sqrt(pivot)
        for j in range(0, panel.shape[1], WIDTH):
            row = load(panel, i, j)
            for k in range(first, last):
                row -= panel[k, i] * load(panel, k, j)
            store(panel, i, j, scale * row)
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
    return log_det + math.log(product)


@kernel
def factorise(panel: np.ndarray, size: int) -> None:
    """As `whiten`, for an S that may be singular: an entry known exactly gives a row of zeros."""
    for i in range(size):
        pivot = own = panel[i, i]
        for k in range(i):
            pivot -= panel[k, i] ** 2
        scale, first = 1 / math.sqrt(pivot) if pivot > 1e-14 * abs(own) else 0.0, i - i % WIDTH
        for j in range(first, panel.shape[1], WIDTH):
            row = load(panel, i, j)
            for k in range(i):
                row -= panel[k, i] * load(panel, k, j)
            store(panel, i, j, scale * row)
        for j in range(i):
            panel[i, j] = 0.0
