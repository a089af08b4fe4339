"""The unscented filter in full, for a model that is not linear in its state.

The first half of the lanes are the mean plus each column of the covariance's root, then plus each
load's noise, then the mean itself. The second half has minus for plus.
"""

import math
from typing import NamedTuple

import numpy as np

from polyrate.estimators.compiled.kernels import functions, yielding
from polyrate.estimators.compiled.kernels.algebra import (
    clear,
    copy,
    factorise,
    mirror,
    multiply,
    transpose,
    whiten,
)
from polyrate.estimators.compiled.kernels.constraints import Constraints, correct
from polyrate.estimators.compiled.kernels.forward import Output, find_present, screen
from polyrate.estimators.compiled.kernels.functions import Functions
from polyrate.estimators.compiled.kernels.points import Points, lane_of
from polyrate.estimators.compiled.kernels.yielding import Yielding
from polyrate.estimators.compiled.lowering.compiling import entry, kernel
from polyrate.estimators.compiled.lowering.denormals import FLUSH, flush_denormals
from polyrate.estimators.compiled.lowering.packs import (
    WIDTH,
    larger,
    load,
    repeat,
    smaller,
    store,
    total,
)
from polyrate.estimators.gating import Gate
from polyrate.structures.state_space import Forcing


class System(NamedTuple):
    """A model of either kind. The other kind's part is blank."""

    structure: Yielding
    functions: Functions
    points: Points  # its `own` is a part of `lanes`
    lanes: np.ndarray  # the whole state, by lane
    estimated: np.ndarray  # the rows of the points' values that head the state
    biases: np.ndarray  # the row of `lanes` with each load's bias, then each sensor's; or -1
    longest: float  # substep


class Moments(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    gamma: float  # sigma points lie this many standard deviations out
    kurtosis: float  # the root of beta - alpha**2, in van der Merwe's weights
    weights: np.ndarray  # by lane: of a pair's difference, and of its sum
    bounds: np.ndarray  # the model never sees parameters outside these
    root: np.ndarray  # of `cov`, transposed. Scratch, like the rest
    spread: np.ndarray  # a row per quantity: its weighted differences, then its weighted sums
    turned: np.ndarray
    panel: np.ndarray  # a row per sensor: [covariance | cross | residual]
    picked: np.ndarray  # the readings of the sensors that are present
    present: np.ndarray
    column: np.ndarray


class Levels(NamedTuple):
    sensors: np.ndarray  # variances
    first: int  # the first of the states that `density` drives
    density: np.ndarray
    random_walk: np.ndarray
    travel: np.ndarray
    loads: np.ndarray  # the Cholesky factor of the correlation between their noises
    biases: np.ndarray  # the correlation between theirs


class Extras(NamedTuple):
    """By step. Each pair is left alone if it is empty."""

    white: np.ndarray  # each sensor's innovation in sds, given the sensors before it too
    scale: np.ndarray  # those sds
    predicted: np.ndarray  # the means before the update
    ahead: np.ndarray  # [their covariance | that with the state before the step]


@kernel
def _draw(m: Moments, s: System) -> None:
    n, p = len(m.mean), s.points
    copy(m.root, m.cov)
    factorise(m.root, n)
    transpose(m.spread, m.root[:, :n])
    for i in range(n):
        centre = repeat(m.mean[i])
        for j in range(0, p.half, WIDTH):
            # The weights are zero beyond the root's columns.
            offset = 2 * m.gamma**2 * load(m.weights, 1, j) * load(m.spread, i, j)
            store(s.lanes, i, j, centre + offset)
            store(s.lanes, i, p.half + j, centre - offset)


@kernel
def _hand_over(s: System, bounds: np.ndarray) -> None:
    """From the lanes to the parameters and the loads that the model gets."""
    p, first = s.points, len(s.estimated) + len(s.points.own)
    for i in range(len(s.estimated)):
        lower, upper = repeat(bounds[0, i]), repeat(bounds[1, i])
        for j in range(0, 2 * p.half, WIDTH):
            store(p.values, s.estimated[i], j, smaller(upper, larger(lower, load(s.lanes, i, j))))
    for i in range(len(p.loads)):
        for j in range(0, 2 * p.half, WIDTH):
            bias = load(s.lanes, s.biases[i], j) if s.biases[i] >= 0 else repeat(0.0)
            store(p.loads, i, j, load(s.lanes, first + i, j) - bias)


@kernel
def _transform(m: Moments, s: System, lanes: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> None:
    """The unscented moments of these rows of lanes. `m.spread` keeps their differences."""
    rows, half, middle = len(lanes), s.points.half, s.points.used - 1
    for i in range(rows):
        centre, sums = repeat(lanes[i, middle]), repeat(0.0)
        for j in range(0, half, WIDTH):
            above, below = load(lanes, i, j) - centre, load(lanes, i, half + j) - centre
            even = load(m.weights, 1, j) * (above + below)
            store(m.spread, i, j, load(m.weights, 0, j) * (above - below))
            store(m.spread, i, half + j, even)
            sums += even
        shift = total(sums) / m.gamma
        mean[i], m.spread[i, middle] = lanes[i, middle] + shift, m.kurtosis * shift
    used = m.spread[:rows, : half + len(m.mean)]
    transpose(m.turned, used)
    multiply(cov[:rows, :rows], used, m.turned, 0.0, True)
    mirror(cov, rows)


@kernel
def _move_loads(m: Moments, s: System, noise: Levels, f: Forcing, k: int) -> None:
    p, n, count = s.points, len(m.mean), len(s.points.loads)
    for i in range(count):
        now = len(s.estimated) + len(p.own) + i
        for j in range(i + 1):
            offset = math.sqrt(f.variance[k, i]) * noise.loads[i, j]
            s.lanes[now + count, n + j] += offset
            s.lanes[now + count, p.half + n + j] -= offset
        for j in range(0, 2 * p.half, WIDTH):
            level = load(s.lanes, now, j)
            left = f.value[k, i] + load(s.lanes, now + count, j) - f.decay[k, i] * level
            change = f.fraction[k, i] * left
            store(p.changes, i, j, change)
            store(s.lanes, now, j, level + change)
            store(s.lanes, now + count, j, left - change)


@kernel
def _predict(m: Moments, s: System, noise: Levels, dt: float, f: Forcing, k: int) -> bool:
    p, n, own = s.points, len(m.mean), len(s.estimated)
    _draw(m, s)
    _hand_over(s, m.bounds)
    _move_loads(m, s, noise, f, k)
    substeps = math.ceil(dt / s.longest - 1e-6)
    for substep in range(substeps):
        if not s.functions.dynamics:
            yielding.step(s.structure, p, dt / substeps, substep, substeps)
        elif not functions.step(s.functions, p, dt / substeps, substep, substeps):
            return False
    for i in range(len(p.own)):
        m.column[i] = noise.travel[i] * abs(p.own[i, p.used - 1] - m.mean[own + i])
    _transform(m, s, s.lanes, m.mean, m.cov)

    for i in range(len(p.own)):
        m.cov[own + i, own + i] += m.column[i]
    for i in range(len(noise.density)):
        for j in range(len(noise.density)):
            m.cov[noise.first + i, noise.first + j] += dt * f.intensity[k] * noise.density[i, j]
    first, trace = n - len(noise.biases), 0.0
    for i in range(n):
        m.cov[i, i] += dt * noise.random_walk[i]
        trace += m.cov[i, i]
        for j in range(first, i):
            both = math.sqrt(noise.random_walk[i] * noise.random_walk[j])
            m.cov[i, j] += dt * both * noise.biases[i - first, j - first]
            m.cov[j, i] = m.cov[i, j]
    return abs(trace) < np.inf


@kernel
def _observe(s: System) -> bool:
    """What every sensor reads in every lane."""
    p = s.points
    if not s.functions.dynamics:
        yielding.read(s.structure, p)
    elif not functions.read(s.functions, p):
        return False
    for i in range(len(s.biases) - len(p.loads)):
        row = s.biases[len(p.loads) + i]
        for j in range(0, 2 * p.half if row >= 0 else 0, WIDTH):
            store(p.readings, i, j, load(p.readings, i, j) + load(s.lanes, row, j))
    return True


@kernel
def _expect(m: Moments, s: System, noise: Levels, z: np.ndarray, count: int) -> None:
    """Fills the panel for the sensors that are present."""
    n, width = len(m.mean), m.cov.shape[1]
    first = m.panel.shape[1] - width - WIDTH
    for i in range(count):
        for j in range(0, m.picked.shape[1], WIDTH):
            store(m.picked, i, j, load(s.points.readings, m.present[i], j))
    clear(m.panel[:count])
    _transform(m, s, m.picked[:count], m.column, m.panel)
    multiply(m.panel[:count, first : first + n], m.spread[:count, :n], m.root, 0.0, False)
    for i in range(count):
        m.panel[i, i] += noise.sensors[m.present[i]]
        m.panel[i, first + width] = z[m.present[i]] - m.column[i]


@kernel
def _innovate(
    m: Moments, s: System, noise: Levels, gate: Gate, z: np.ndarray, out: Output, k: int
) -> int:
    """Readies the update, less a spike. Gives the number of sensors, or -1 if the model fails."""
    count = find_present(z, m.present)
    if not count:
        return 0
    _draw(m, s)
    _hand_over(s, m.bounds)
    if not _observe(s):
        return -1
    _expect(m, s, noise, z, count)
    for i in range(count):
        sd = math.sqrt(m.panel[i, i])
        out.innovations[k, m.present[i]] = m.panel[i, m.panel.shape[1] - WIDTH] / sd
        out.innovation_sd[k, m.present[i]] = sd
    spike = screen(gate, m.present[:count], out.innovations[k])
    if spike >= 0:
        out.rejected[k, m.present[spike]] = True
        count -= 1
        m.present[spike] = m.present[count]
        _expect(m, s, noise, z, count)
    return count


@kernel
def _correct(m: Moments, count: int, extras: Extras, k: int) -> tuple[float, float]:
    """Returns r'S^-1 r and log det S."""
    n, last = len(m.mean), m.panel.shape[1] - WIDTH
    log_det, distance = whiten(m.panel[:count], count, False), 0.0
    cross = m.panel[:count, last - m.cov.shape[1] : last]
    multiply(m.cov, cross[:, :n].T, cross, -1.0, False)
    for i in range(count):
        white = m.panel[i, last]
        distance += white * white
        for j in range(n):
            m.mean[j] += cross[i, j] * white
        if len(extras.white):
            extras.white[k, m.present[i]], extras.scale[k, m.present[i]] = white, m.panel[i, i]
    return distance, log_det


@kernel
def _constrain(m: Moments, c: Constraints, distance: float, active: np.ndarray) -> None:
    """Move the estimate by the least correction d, and widen it by d d' / (r'S^-1 r)."""
    if not len(active) or not correct(c, m.mean, m.column):
        return
    for row in range(len(active)):
        active[row] |= c.multipliers[row] > 0
    for i in range(len(m.mean)):
        m.mean[i] += m.column[i]
        for j in range(len(m.mean) if distance > 0 else 0):
            m.cov[i, j] += m.column[i] * m.column[j] / distance
    for j in range(m.bounds.shape[1]):
        m.mean[j] = min(max(m.mean[j], m.bounds[0, j]), m.bounds[1, j])


@entry
def run_unscented(
    m: Moments,
    s: System,
    noise: Levels,
    gate: Gate,
    c: Constraints,
    dts: np.ndarray,
    measurements: np.ndarray,
    forcing: Forcing,
    out: Output,
    extras: Extras,
) -> int:
    """Returns the number of steps done, which is short of all only if the filter broke down."""
    mode, k, n = flush_denormals(FLUSH), 0, len(m.mean)
    while k < len(dts) and _predict(m, s, noise, dts[k], forcing, k):
        if len(extras.ahead):
            copy(extras.ahead[k], m.cov)
            multiply(extras.ahead[k, :, m.cov.shape[1] :], m.spread[:n, :n], m.root, 0.0, False)
            for i in range(n):
                extras.predicted[k, i] = m.mean[i]
        _constrain(m, c, 0.0, out.active[k])
        count = _innovate(m, s, noise, gate, measurements[k], out, k)
        if count < 0:
            break
        if count:
            distance, log_det = _correct(m, count, extras, k)
            if not abs(distance + log_det) < np.inf:
                break
            out.log_likelihoods[k] = -(distance + log_det + count * math.log(2 * math.pi)) / 2
            _constrain(m, c, distance, out.active[k])
        for i in range(n):
            out.means[k, i], out.variances[k, i] = m.mean[i], m.cov[i, i]
        if len(out.covariances):
            copy(out.covariances[k], m.cov)
        k += 1
    flush_denormals(mode)
    return k


@entry
def run_readings(s: System, bounds: np.ndarray, states: np.ndarray, readings: np.ndarray) -> bool:
    """A row of readings for each row of states. Returns whether the model gave them all."""
    p = s.points
    for first in range(0, len(states), 2 * p.used):
        for j in range(2 * p.used):
            for i in range(states.shape[1]):
                s.lanes[i, lane_of(p, j)] = states[min(first + j, len(states) - 1), i]
        _hand_over(s, bounds)
        if not _observe(s):
            return False
        for j in range(min(2 * p.used, len(states) - first)):
            for i in range(len(p.readings)):
                readings[first + j, i] = p.readings[i, lane_of(p, j)]
    return True
