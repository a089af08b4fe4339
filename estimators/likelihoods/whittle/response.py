"""The response to the measured loads and to the initial state, at each sample's own time.

It is simulated in time, so that jitter, gaps and aliasing are exact, and then transformed. It is a
sum of a few basis signals, which also give its derivatives.
"""

import numpy as np
from scipy import signal

from polyrate.estimators.likelihoods.whittle.modal import Poles, Slopes
from polyrate.estimators.likelihoods.whittle.segments import HeldLoad, Segment


class Response:
    """One segment's basis signals. Complex ones are two real rows, and only one pole of a pair."""

    def __init__(self, segment: Segment, base: Poles, hold: float, measured: np.ndarray) -> None:
        """`base` has one set of poles. `hold` runs from 0, for loads that are linear between
        samples, to 1, for band-limited ones. `measured` flags the loads that are simulated."""
        self.segment, self.base = segment, base
        self.measured = np.flatnonzero(measured).tolist()
        poles = base.poles[0]
        tilt = poles.imag / np.abs(poles)
        self.upper = np.flatnonzero(tilt > -1e-7)
        self.poles, self.twice = poles[self.upper], 1.0 + (tilt[self.upper] > 1e-7)
        self.nudge = 1e-4 * np.maximum(-self.poles.real, 1 / segment.duration)
        self.loads = [
            HeldLoad(load.start, load.interval, load.values + hold * load.correction.values)
            for load in segment.loads
        ]
        self.states = [_states(self.poles, load) for load in self.loads]
        self._decays = [clock.decays(self.poles) for clock in segment.clocks]
        self._driven = [self._driven_at(clock.time) for clock in segment.clocks]
        self.free, self.forced = list[np.ndarray](), list[np.ndarray]()
        for k, clock in enumerate(segment.clocks):
            self.free.append(clock.transform(_real(self._decays[k])))
            rows = [np.zeros((0, clock.bins), complex)]
            for driven, direct in zip(self._driven[k], segment.direct[k], strict=True):
                rows += [clock.transform(_real(driven)), direct]
            self.forced.append(np.vstack(rows))

    def _driven_at(self, time: np.ndarray) -> list[np.ndarray]:
        """By measured load, each pole's response to it, as (poles, times)."""
        pairs = zip(self.loads, self.states, strict=True)
        return [_between(self.poles, load, states, time) for load, states in pairs]

    def at(self, time: np.ndarray, start: np.ndarray) -> np.ndarray:
        """(sensors, times): the readings, from these complex amplitudes at the segment's start."""
        decays = np.exp(np.outer(self.poles, (time - self.segment.span[0]).clip(0)))
        rows = [_real(decays)]
        for driven, load in zip(self._driven_at(time), self.segment.loads, strict=True):
            rows += [_real(driven), load.direct(time)]
        free = self.free_weights(start[None])[0]
        return np.hstack([free, self.forced_weights()]) @ np.vstack(rows)

    def shapes(self, outputs: np.ndarray) -> np.ndarray:
        """(sets, sensors, poles): each sensor's reading per unit of a pole's amplitude."""
        return self.twice * outputs[:, :, self.upper]

    def forced_weights(self) -> np.ndarray:
        """(sensors, rows of the forced basis). For each load w, that basis has each pole's
        response to it, and then w and its derivatives."""
        base, shapes = self.base, self.shapes(self.base.outputs)[0]
        parts = [np.zeros((len(shapes), 0))]
        for j in self.measured:
            parts += [_weights(shapes * base.inputs[0, self.upper, j]), base.direct[0, :, :, j].T]
        return np.hstack(parts)

    def free_weights(self, amplitudes: np.ndarray) -> np.ndarray:
        """(sets, sensors, rows of the free basis), for each set of complex amplitudes."""
        return _weights(self.shapes(self.base.outputs) * amplitudes[:, None])

    def derivative_basis(self, start: np.ndarray) -> list[np.ndarray]:
        """By clock: the free and the forced basis, and then the slopes of each pole's whole
        response in that pole and in the hold. `start` has the poles' amplitudes at the start."""
        segment, nudged = self.segment, self.poles + self.nudge
        inputs = self.base.inputs[0][self.upper][:, self.measured].T[..., None]
        moved = [_states(nudged, load) for load in self.loads]
        added = [_states(self.poles, load.correction) for load in segment.loads]
        bases = []
        for k, clock in enumerate(segment.clocks):
            time = clock.time
            by_pole = self._decays[k] * np.outer(start, time - segment.span[0])
            by_hold = np.zeros_like(by_pole)
            for j, load in enumerate(self.loads):
                change = _between(nudged, load, moved[j], time) - self._driven[k][j]
                by_pole += inputs[j] / self.nudge[:, None] * change
                by_hold += inputs[j] * _between(
                    self.poles, segment.loads[j].correction, added[j], time
                )
            rows = [_real(by_pole), _real(by_hold)][: 1 + bool(self.loads)]
            bases.append(np.vstack([self.free[k], self.forced[k], *map(clock.transform, rows)]))
        return bases

    def derivative_weights(self, slopes: Slopes, hold: np.ndarray, start: np.ndarray) -> np.ndarray:
        """(unknowns, sensors, rows of the derivative basis). `hold` flags the hold among them."""
        shapes, moved = self.shapes(self.base.outputs), self.shapes(slopes.outputs)
        parts = [_weights(moved * start)]
        for j in self.measured:
            inputs, changed = (x.inputs[:, None, self.upper, j] for x in (self.base, slopes))
            parts += [_weights(moved * inputs + shapes * changed), slopes.direct[..., j].mT]
        parts.append(_weights(shapes * slopes.poles[:, None, self.upper]))
        if self.loads:
            parts.append(_weights(shapes) * hold[:, None, None])
        return np.concatenate(parts, axis=2)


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
        in_order = k[-1] - k[0] + 1 == len(k) and np.all(k[1:] > k[:-1])
        return states[:, k[0] : k[-1] + 1] if in_order else states[:, k]
    decay, constant, ramp = hold_terms(poles[:, None], (place - k).clip(0) * load.interval)
    w = load.values
    return decay * states[:, k] + constant * w[k] + ramp * (w[k + 1] - w[k]) / load.interval
