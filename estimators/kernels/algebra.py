"""Small dense and sparse linear algebra on padded matrices, with no allocation."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from scipy import sparse

from polyrate.estimators.kernels.packs import WIDTH, load, load_wide, repeat, repeat_wide, store

F = TypeVar("F", bound=Callable[..., Any])
# Kernels allocate nothing, so they can do without reference counts, which cost as much as a step.
OPTIONS = {"_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
SOURCE = hashlib.sha256(
    b"".join(f.read_bytes() for f in sorted(Path(__file__).parent.glob("*.py")))
)


def kernel(function: F) -> F:
    """Compiled, and called only by other kernels."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def inlined(function: F) -> F:
    """A kernel so short that a call would cost more than its work."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function))


def entry(function: F) -> F:
    """Compiled, called from Python and cached on disk."""
    # numba's cache watches only the entry's own file. The name makes it watch the whole folder.
    function.__qualname__ += "_" + SOURCE.hexdigest()[:12]
    return cast(F, numba.njit(cache=True, **OPTIONS)(function))


def padded(count: int, width: int = WIDTH) -> int:
    return -(-count // width) * width


def matrix(*shape: int) -> np.ndarray:
    """Zeros whose rows are padded to whole packs and start on cache lines."""
    shape = (*shape[:-1], padded(shape[-1]))
    memory = np.zeros(math.prod(shape) + WIDTH)
    skip = -memory.ctypes.data // 8 % WIDTH
    return memory[skip : skip + math.prod(shape)].reshape(shape)


class Sparse(NamedTuple):
    """Compressed rows. Unsigned indices spare numba the check for negative ones."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def compressed(dense: np.ndarray) -> Sparse:
    rows = sparse.csr_array(dense.astype(float))
    return Sparse(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data)


@inlined
def combine(weights: Sparse, row: int, source: np.ndarray, lane: int) -> Any:
    """One row of weights @ source, for a wide pack of columns."""
    result = repeat_wide(0.0)
    for k in range(weights.starts[row], weights.starts[row + 1]):
        result += weights.values[k] * load_wide(source, weights.columns[k], lane)
    return result


@inlined
def at(a: np.ndarray, i: int, j: int) -> float:
    """a[i, j], without the check for negative indices."""
    return a[np.uintp(i), np.uintp(j)]


@inlined
def _put(out: np.ndarray, i: int, j: int, value: Any, sign: float) -> None:
    store(out, i, j, load(out, i, j) + sign * value if sign else value)


@kernel
def multiply(out: np.ndarray, a: np.ndarray, b: np.ndarray, sign: float, lower: bool) -> None:
    """out = a @ b, or with a sign, out += sign * a @ b. `lower` may skip what is above the diagonal.

    `a` gives the rows and the depth, and `out` the columns.
    """
    rows, depth = a.shape
    whole = rows - rows % 4
    for j in range(0, out.shape[1], WIDTH):
        first = j if lower else 0
        for i in range(first, whole, 4):
            c0 = c1 = c2 = c3 = repeat(0.0)
            for k in range(depth):
                row = load(b, k, j)
                c0 += at(a, i, k) * row
                c1 += at(a, i + 1, k) * row
                c2 += at(a, i + 2, k) * row
                c3 += at(a, i + 3, k) * row
            _put(out, i, j, c0, sign)
            _put(out, i + 1, j, c1, sign)
            _put(out, i + 2, j, c2, sign)
            _put(out, i + 3, j, c3, sign)
        for i in range(max(first, whole), rows):
            c0 = repeat(0.0)
            for k in range(depth):
                c0 += at(a, i, k) * load(b, k, j)
            _put(out, i, j, c0, sign)


@kernel
def copy(out: np.ndarray, source: np.ndarray) -> None:
    """Fill the top left of `out`."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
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
    """Turn [S | B] into [C' | C^-1 B], where S = C C'. Returns log det S, or NaN if S is not positive.

    C is lower triangular, or upper when the elimination runs `upward`.
    """
    log_det, product = 0.0, 1.0
    for turn in range(size):
        i = size - 1 - turn if upward else turn
        first, last = (i + 1, size) if upward else (0, i)
        pivot = at(panel, i, i)
        for k in range(first, last):
            pivot -= at(panel, k, i) ** 2
        if not 0 < pivot < np.inf:
            return np.nan
        scale = 1 / math.sqrt(pivot)
        for j in range(0, panel.shape[1], WIDTH):
            row = load(panel, i, j)
            for k in range(first, last):
                row -= at(panel, k, i) * load(panel, k, j)
            store(panel, i, j, scale * row)
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
    return log_det + math.log(product)
