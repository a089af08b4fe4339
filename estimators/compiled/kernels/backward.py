"""The backward pass over a tape, in the Bryson-Frazier form, which inverts no state covariance.

It carries the `score` of all later measurements with respect to the state, and their
`information` about it. These give the smoothed estimate, and the likelihood's gradient in every
noise level.
"""

from typing import NamedTuple

import numpy as np

from polyrate.estimators.compiled.interface import Gradient
from polyrate.estimators.compiled.kernels.algebra import matrix, mirror, multiply, transpose, whiten
from polyrate.estimators.compiled.kernels.tape import Tape
from polyrate.estimators.compiled.lowering.compiling import entry, kernel
from polyrate.estimators.compiled.lowering.denormals import FLUSH, flush_denormals
from polyrate.estimators.compiled.lowering.packs import WIDTH


class Adjoint(NamedTuple):
    score: np.ndarray  # (1, n)
    information: np.ndarray  # (n, n)
    first: np.ndarray  # scratch, like the rest
    second: np.ndarray
    third: np.ndarray


def adjoint(n: int, sensors: int) -> Adjoint:
    most = max(n, sensors)
    return Adjoint(matrix(1, n), matrix(n, n), *(matrix(most, most) for _ in range(3)))


@kernel
def _smooth(a: Adjoint, mean: np.ndarray, cov: np.ndarray) -> None:
    n = len(mean)
    square = cov[:, :n]
    multiply(a.first[:1, :n], a.score[:, :n], square, 0.0, False)
    for i in range(n):
        mean[i] += a.first[0, i]
    multiply(a.first[:n, :n], square, a.information[:, :n], 0.0, False)
    multiply(a.second[:n, :n], a.first[:n, :n], square, 0.0, False)
    for i in range(n):
        for j in range(n):
            cov[i, j] -= a.second[i, j]


@kernel
def _undo_update(a: Adjoint, t: Tape, k: int, gradient: Gradient) -> None:
    count, n, wide = t.counts[k], len(a.information), t.transitions.shape[2]
    first = (count + WIDTH - 1) // WIDTH * WIDTH
    panel = t.panels[k, :count, : first + 2 * wide + count + 1]
    whiten(panel, count, False)
    reading, gain = panel[:, first : first + n], panel[:, first + wide : first + wide + n]
    last = first + 2 * wide + count
    unmix, residual = panel[:, last - count : last], panel[:, last:]
    information = a.information[:, :n]

    for i in range(count):
        for j in range(n):
            residual[i, 0] -= gain[i, j] * a.score[0, j]
    weighted, overlap, both = a.first[:count, :n], a.second[:count, :count], a.third[:count, :n]
    multiply(weighted, gain, information, 0.0, False)
    transpose(a.third, gain)
    multiply(overlap, weighted, a.third[:n, :count], 0.0, False)
    for i in range(count):
        overlap[i, i] += 1.0

    multiply(a.third[:count, :count], overlap, unmix, 0.0, False)
    for j in range(count):
        for i in range(count):
            gradient.sensor_scores[k, t.present[k, j]] += unmix[i, j] * residual[i, 0]
            gradient.sensor_information[k, t.present[k, j]] += unmix[i, j] * a.third[i, j]

    multiply(a.score[:, :n], residual.T, reading, 1.0, False)
    multiply(both, overlap, reading, 0.0, False)
    multiply(information, reading.T, both, 1.0, True)
    multiply(information, reading.T, weighted, -1.0, True)
    multiply(information, weighted.T, reading, -1.0, True)
    mirror(a.information, n)


@kernel
def _undo_prediction(a: Adjoint, t: Tape, k: int) -> None:
    """Multiply by the transition, whose rows for the parameters are the identity's."""
    n, p = len(a.information), len(t.inverse)
    step, half, information = t.transitions[k, :, :n], a.first[:n, :n], a.information[:, :n]
    multiply(half[:1], a.score[:, p:n], step, 0.0, False)
    for j in range(n):
        a.score[0, j] = half[0, j] + (a.score[0, j] if j < p else 0.0)
    multiply(half, information[:, p:], step, 0.0, False)
    for i in range(n):
        for j in range(p):
            half[i, j] += information[i, j]
    multiply(information, step.T, half[p:], 0.0, True)
    for i in range(p):
        for j in range(i + 1):
            information[i, j] += half[i, j]
    mirror(a.information, n)


@kernel
def _add_density_gradient(a: Adjoint, gradient: Gradient, p: int, seconds: float) -> None:
    r = len(gradient.density_squares)
    for i in range(r):
        score = seconds * a.score[0, p + r + i]
        for j in range(r):
            gradient.density_squares[i, j] += score * a.score[0, p + r + j]
            gradient.density_information[i, j] += seconds * a.information[p + r + i, p + r + j]


@entry
def run_backward(
    a: Adjoint,
    t: Tape,
    noise_seconds: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    gradient: Gradient,
) -> None:
    """Smooths `means` and `covariances` in place, unless the latter is empty."""
    mode, p = flush_denormals(FLUSH), len(t.inverse)
    for k in range(len(noise_seconds) - 1, -1, -1):
        if len(covariances):
            _smooth(a, means[k], covariances[k])
        if t.counts[k]:
            _undo_update(a, t, k, gradient)
        _add_density_gradient(a, gradient, p, noise_seconds[k] / 2)
        _undo_prediction(a, t, k)
        _add_density_gradient(a, gradient, p, noise_seconds[k] / 2)
        for i in range(len(a.information)):
            gradient.state_scores[k, i] = a.score[0, i]
            gradient.state_information[k, i] = a.information[i, i]
    flush_denormals(mode)
