"""The filter over a block of steps."""

import math
from typing import NamedTuple

import numpy as np

from polyrate.estimators import gating
from polyrate.estimators.compiled.kernels.algebra import clear, copy, mirror, multiply, whiten
from polyrate.estimators.compiled.kernels.belief import (
    Belief,
    covariance,
    draw,
    transform,
    variances,
    widen,
)
from polyrate.estimators.compiled.kernels.constraints import Constraints, correct
from polyrate.estimators.compiled.kernels.dynamics import Plant, observe, propagate
from polyrate.estimators.compiled.kernels.tape import Tape, record_prediction, record_update
from polyrate.estimators.compiled.lowering.compiling import entry, inlined, kernel
from polyrate.estimators.compiled.lowering.denormals import FLUSH, flush_denormals
from polyrate.estimators.compiled.lowering.packs import WIDTH, load, repeat, store, total
from polyrate.estimators.gating import Gate
from polyrate.structures.state_space import Forcing

screen = kernel(gating.screen)


class NoiseCovariances(NamedTuple):
    sensors: np.ndarray  # variances
    density: np.ndarray  # the velocities' covariance per second
    random_walk: np.ndarray  # each state's variance per second: drifting parameters and biases
    correlation: np.ndarray  # between the noises of the loads' increments and of the biases


class Work(NamedTuple):
    present: np.ndarray  # the sensors of this step
    readings: np.ndarray  # by lane
    residual: np.ndarray
    sd: np.ndarray  # of the residuals
    panel: np.ndarray  # [covariance | cross | odd, residual], a row per sensor
    information: np.ndarray  # [about the root's columns | identity]


class Output(NamedTuple):
    means: np.ndarray
    variances: np.ndarray
    covariances: np.ndarray  # left alone if empty
    innovations: np.ndarray
    innovation_sd: np.ndarray
    rejected: np.ndarray
    active: np.ndarray  # by step and constraint
    log_likelihoods: np.ndarray


@inlined
def _add_process_noise(b: Belief, density: np.ndarray, seconds: float) -> None:
    r = len(density)
    for i in range(r):
        for j in range(r):
            b.conditional[r + i, r + j] += seconds * density[i, j]


@kernel
def _predict(
    b: Belief, s: Plant, noise: NoiseCovariances, dt: float, f: Forcing, k: int, tape: Tape
) -> bool:
    p, states = len(b.lower), len(b.conditional)
    first = 2 * s.dofs + s.loads
    for i in range(states):
        variance = dt * noise.random_walk[p + i]
        if first <= i < first + s.loads:
            b.mean[p + i] += f.value[k, i - first]
            variance += f.variance[k, i - first]
        b.conditional[i, i] += variance
        if i >= first:
            b.column[i] = math.sqrt(variance)
            for j in range(first, i):
                shared = noise.correlation[i - first, j - first] * b.column[i] * b.column[j]
                b.conditional[i, j] += shared
                b.conditional[j, i] += shared
    # Half of the model-error noise goes in before the step and half after: the trapezoidal rule.
    _add_process_noise(b, noise.density, dt * f.intensity[k] / 2)
    draw(b, s)
    if not propagate(s, dt, f.fraction[k], f.decay[k]):
        return False
    if len(tape.transitions):
        copy(tape.root, b.root)
    cross = b.cross[:states, :states]
    transform(b, s.lanes[:states], b.mean[p:], b.root[p:], cross, b.conditional[:, :states])
    mirror(b.conditional, states)
    if len(tape.transitions):
        record_prediction(tape, k, b, s.lanes[:states])
    _add_process_noise(b, noise.density, dt * f.intensity[k] / 2)

    for j in range(p):
        if noise.random_walk[j] > 0:
            for i in range(len(b.column)):
                b.column[i] = math.sqrt(dt * noise.random_walk[j]) if i == j else 0.0
            widen(b)
    return True


@inlined
def _blocks(b: Belief, w: Work, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The panel's three parts. Its first is only as wide as this step needs."""
    first = (count + WIDTH - 1) // WIDTH * WIDTH
    second = first + b.conditional.shape[1]
    panel = w.panel[:count]
    return panel[:, :first], panel[:, first:second], panel[:, second : second + b.root.shape[1]]


@kernel
def _expect(
    b: Belief, s: Plant, w: Work, noise: NoiseCovariances, z: np.ndarray, count: int
) -> None:
    """The residuals of the present sensors, and their covariances."""
    own, cross, odd = _blocks(b, w, count)
    clear(own)
    observe(s, w.present[:count], w.readings)
    transform(b, w.readings[:count], w.residual, odd, cross, own)
    mirror(own, count)
    for i in range(count):
        own[i, i] += noise.sensors[w.present[i]]
        w.residual[i] = z[w.present[i]] - w.residual[i]
        squares = repeat(0.0)
        for j in range(0, odd.shape[1], WIDTH):
            squares += load(odd, i, j) * load(odd, i, j)
        w.sd[i] = math.sqrt(own[i, i] + total(squares))


@inlined
def find_present(z: np.ndarray, present: np.ndarray) -> int:
    """Lists the sensors that have a sample, and gives their number."""
    count = 0
    for i in range(len(z)):
        if not math.isnan(z[i]):
            present[count] = i
            count += 1
    return count


@kernel
def _innovate(
    b: Belief,
    s: Plant,
    w: Work,
    noise: NoiseCovariances,
    gate: Gate,
    z: np.ndarray,
    out: Output,
    k: int,
) -> int:
    """Ready the update with the sensors that are present, less a spike. Returns their number."""
    count = find_present(z, w.present)
    if not count:
        return 0
    draw(b, s)
    _expect(b, s, w, noise, z, count)
    for i in range(count):
        out.innovations[k, w.present[i]] = w.residual[i] / w.sd[i]
        out.innovation_sd[k, w.present[i]] = w.sd[i]
    spike = screen(gate, w.present[:count], out.innovations[k])
    if spike >= 0:
        out.rejected[k, w.present[spike]] = True
        count -= 1
        w.present[spike] = w.present[count]
        _expect(b, s, w, noise, z, count)
    return count


@kernel
def _correct(b: Belief, w: Work, count: int) -> tuple[float, float]:
    """Update the states given the parameters, then the parameters. Returns r'S^-1 r, log det S."""
    p, states, width = len(b.lower), len(b.conditional), b.root.shape[1]
    own, cross, odd = _blocks(b, w, count)
    for i in range(count):
        odd[i, p] = -w.residual[i]
    log_det = whiten(w.panel[:count, : own.shape[1] + cross.shape[1] + width], count, False)
    # Column p of the root gathers the change of the mean.
    multiply(b.conditional[:, :states], cross[:, :states].T, cross, -1.0, False)
    multiply(b.root[p:, :width], cross[:, :states].T, odd, -1.0, False)

    info = w.information
    clear(info)
    multiply(info[:, :width], odd[:, : p + 1].T, odd, 0.0, False)
    for j in range(p):
        info[j, j] += 1.0
        info[j, width + j] = 1.0
    # Eliminating upward keeps the root triangular, so it stays the Cholesky factor.
    log_det += whiten(info[:p, : 2 * width], p, True)
    distance = info[p, p]
    for j in range(p):
        distance -= info[j, p] ** 2
    multiply(info[p:, width:], info[:p, p : p + 1].T, info[:p, width:], -1.0, False)
    info[p, width + p] = 1.0
    for j in range(p + 1):
        for i in range(width):
            b.even[j, i] = info[i, width + j] if i <= p else 0.0
    moved = b.cross[: len(b.mean), :width]
    multiply(moved, b.root[:, : p + 1], b.even[:, :width], 0.0, False)
    for i in range(len(b.mean)):
        for j in range(0, width, WIDTH):
            store(b.root, i, j, load(moved, i, j))
        b.mean[i] += moved[i, p]
        b.root[i, p] = 0.0
    return distance, log_det


@kernel
def _constrain(b: Belief, c: Constraints, distance: float, active: np.ndarray) -> None:
    """Move the estimate by the least correction d, and widen it by d d' / (r'S^-1 r)."""
    if not correct(c, b.mean, b.column):
        return
    for row in range(len(active)):
        active[row] |= c.multipliers[row] > 0
    for i in range(len(b.mean)):
        b.mean[i] += b.column[i]
        b.column[i] *= 1 / math.sqrt(distance) if distance > 0 else 0.0
    for j in range(len(b.lower)):
        b.mean[j] = min(max(b.mean[j], b.lower[j]), b.upper[j])
    widen(b)


@entry
def run_forward(
    b: Belief,
    s: Plant,
    w: Work,
    noise: NoiseCovariances,
    gate: Gate,
    c: Constraints,
    dts: np.ndarray,
    measurements: np.ndarray,
    forcing: Forcing,
    out: Output,
    tape: Tape,
) -> int:
    """Returns the number of steps done, which is short of all only if the filter broke down."""
    mode, k = flush_denormals(FLUSH), 0
    while k < len(dts) and _predict(b, s, noise, dts[k], forcing, k, tape):
        _constrain(b, c, 0.0, out.active[k])
        count = _innovate(b, s, w, noise, gate, measurements[k], out, k)
        if count:
            if len(tape.transitions):
                present = w.present[:count]
                record_update(tape, k, b, present, w.readings, w.residual, _blocks(b, w, count))
            distance, log_det = _correct(b, w, count)
            if not abs(distance + log_det) < np.inf:
                break
            out.log_likelihoods[k] = -(distance + log_det + count * math.log(2 * math.pi)) / 2
            _constrain(b, c, distance, out.active[k])
        for i in range(len(b.mean)):
            out.means[k, i] = b.mean[i]
        variances(b, out.variances[k])
        if len(out.covariances):
            covariance(b, out.covariances[k])
        k += 1
    flush_denormals(mode)
    return k
