"""The response to the measured loads and to the initial state, at each sample's own time.

It is simulated in time, so that jitter, gaps and aliasing are exact, and then transformed. It is a
sum of a few basis signals, which also give its derivatives.
"""

from functools import cached_property

import numpy as np
from scipy import signal

from polyrate.estimators.likelihoods.whittle.modal import Poles
from polyrate.estimators.likelihoods.whittle.segments import HeldLoad, Segment
from polyrate.estimators.signals.sampling import curvature, hold_correction


class Response:
    """One segment's basis signals. Complex ones are two real rows, and only one pole of a pair."""

    def __init__(self, segment: Segment, base: Poles, hold: float, measured: np.ndarray) -> None:
        """`base` has one set of poles. `hold` runs from 0, for loads that are linear between
        samples, to 1, for band-limited ones. `measured` flags the loads that are simulated."""
        self.segment, self.base, self.hold = segment, base, hold
        self.measured = np.flatnonzero(measured).tolist()
        poles = base.poles[0]
        tilt = poles.imag / np.abs(poles)
        self.upper = np.flatnonzero(tilt > -1e-7)
        self.poles, self.twice = poles[self.upper], 1.0 + (tilt[self.upper] > 1e-7)
        self.nudge = 1e-4 * np.maximum(-self.poles.real, 1 / segment.duration)
        self.states = [_states(self.poles, self._equalised(load)) for load in segment.loads]
        self.free = [c.transform(_real(self.decays(c.time))) for c in segment.clocks]
        self.forced = [c.transform(self.forced_basis(c.time)) for c in segment.clocks]

    def _equalised(self, load: HeldLoad) -> HeldLoad:
        """The samples whose first-order hold is nearest to the true load."""
        values = load.values + self.hold * hold_correction(load.values)
        return HeldLoad(load.start, load.interval, values)

    def decays(self, time: np.ndarray) -> np.ndarray:
        """(poles, times): exp(pole * t), from the segment's start."""
        return np.exp(np.outer(self.poles, (time - self.segment.span[0]).clip(0)))

    def forced_basis(self, time: np.ndarray) -> np.ndarray:
        """(rows, times). For each load w: each pole's response to it, then w, w' and w''."""
        rows = [np.zeros((0, len(time)))]
        for load, states in zip(self.segment.loads, self.states, strict=True):
            rows.append(_real(_between(self.poles, self._equalised(load), states, time)))
            grid = load.start + load.interval * np.arange(len(load.values))
            slope = np.gradient(load.values, load.interval)
            for values in (load.values, slope, curvature(load.values) / load.interval**2):
                rows.append(np.interp(time, grid, values)[None])
        return np.vstack(rows)

    def forced_weights(self, poles: Poles) -> np.ndarray:
        """(sets, sensors, rows of the forced basis)."""
        parts = [np.zeros((*poles.outputs.shape[:2], 0))]
        for j in self.measured:
            parts += [_weights(self._residues(poles, j)), poles.direct[..., j].mT]
        return np.concatenate(parts, axis=2)

    def _residues(self, poles: Poles, load: int) -> np.ndarray:
        return self.shapes(poles) * poles.inputs[:, None, self.upper, load]

    def shapes(self, poles: Poles) -> np.ndarray:
        """(sets, sensors, poles): each sensor's reading per unit of a pole's amplitude."""
        return self.twice * poles.outputs[:, :, self.upper]

    @cached_property
    def derivative_basis(self) -> list[np.ndarray]:
        """By clock: the forced and the free basis, then their slopes in the poles and the hold."""
        segment, nudged = self.segment, self.poles + self.nudge
        others = []
        for load, states in zip(segment.loads, self.states, strict=True):
            held = self._equalised(load)
            extra = HeldLoad(load.start, load.interval, hold_correction(load.values))
            others.append((held, states, _states(nudged, held), extra, _states(self.poles, extra)))
        bases = []
        for clock, forced, free in zip(segment.clocks, self.forced, self.free, strict=True):
            time = clock.time
            rows = [_real(self.decays(time) * (time - segment.span[0]))]
            for held, states, moved, extra, added in others:
                slope = _between(nudged, held, moved, time) - _between(
                    self.poles, held, states, time
                )
                rows += [_real(slope / self.nudge[:, None])]
                rows += [_real(_between(self.poles, extra, added, time))]
            bases.append(np.vstack([forced, free, clock.transform(np.vstack(rows))]))
        return bases

    def derivative_weights(self, near: Poles, holds: np.ndarray, start: np.ndarray) -> np.ndarray:
        """(sets, sensors, rows): the response of nearby sets, from the amplitudes `start`."""
        moved = (near.poles - self.base.poles)[:, None, self.upper]
        parts = [self.forced_weights(near), _weights(self.shapes(near) * start)]
        parts.append(_weights(self.shapes(self.base) * start * moved))
        for j in self.measured:
            residues = self._residues(self.base, j)
            parts += [_weights(residues * moved)]
            parts += [_weights(residues * (holds - self.hold)[:, None, None])]
        return np.concatenate(parts, axis=2)

    def free_weights(self, amplitudes: np.ndarray) -> np.ndarray:
        """(sets, sensors, rows of the free basis), for each set of complex amplitudes."""
        return _weights(self.shapes(self.base) * amplitudes[:, None])


def _real(rows: np.ndarray) -> np.ndarray:
    return np.vstack([rows.real, rows.imag])


def _weights(factors: np.ndarray) -> np.ndarray:
    """For the rows of `_real(z)`, so that they give the real part of factors @ z."""
    return np.concatenate([factors.real, -factors.imag], axis=-1)


def hold_terms(poles: np.ndarray, time: "np.ndarray | float") -> tuple[np.ndarray, ...]:
    """z(time) per unit of z(0), of w(0) and of w's slope, where z' = poles z + w."""
    grown = np.expm1(poles * time)
    return grown + 1, grown / poles, (grown - poles * time) / poles**2


def _states(poles: np.ndarray, load: HeldLoad) -> np.ndarray:
    """Each pole's response from rest, at the load's own samples."""
    decay, constant, ramp = hold_terms(poles, load.interval)
    ramp, w = ramp / load.interval, load.values
    rows = [
        signal.lfilter([r, c - r], [1, -d], w, zi=[-r * w[0]])[0]
        for d, c, r in zip(decay, constant, ramp, strict=True)
    ]
    return np.array(rows)


def _between(poles: np.ndarray, load: HeldLoad, states: np.ndarray, time: np.ndarray) -> np.ndarray:
    """(poles, times): the `states` at the load's samples, carried on exactly to other times."""
    place = (time - load.start) / load.interval
    k = np.floor(place + 1e-3).astype(int).clip(0, len(load.values) - 2)
    if np.abs(place - k).max() < 1e-3:
        return states[:, k]
    decay, constant, ramp = hold_terms(poles[:, None], (place - k).clip(0) * load.interval)
    w = load.values
    return decay * states[:, k] + constant * w[k] + ramp * (w[k + 1] - w[k]) / load.interval
