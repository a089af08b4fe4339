"""The frequency response H from the random sources to the sensors, with its derivatives.

The sources here are the loads, and then process noise on each mode. H is a sum over poles,

    H(s) = (sum over k of  outputs[:, k] g_k(s) inputs[k, :]  +  direct terms) M(s),

where g_k is 1 / (s - pole k), or its like for a load that is held between samples. M shapes the
process noise, and mixes an input's several loads so that their sources are independent.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from polyrate.estimators.likelihoods.whittle.modal import NUDGE, Poles, Slopes
from polyrate.estimators.likelihoods.whittle.response import hold_terms
from polyrate.estimators.likelihoods.whittle.segments import ORDERS
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns

PROCESS_WIDTH = 0.5  # process noise lies within this share of its mode's frequency


class Path(NamedTuple):
    """One sum over the poles."""

    outputs: str  # the field of `Poles` and of `Slopes` that takes the poles to the sensors
    sources: slice
    gains: np.ndarray  # (frequencies, poles): g
    slopes: np.ndarray  # the same: the derivative of g in its pole


class Transfer:
    """H at some frequencies, for the unknowns `x`, whose poles are `poles`.

    Attributes:
        matrix: (frequencies, sensors, sources), in each sensor's SI unit per source's.
    """

    def __init__(
        self,
        setup: LinearSetup,
        unknowns: LinearUnknowns,
        x: np.ndarray,
        poles: Poles,
        hertz: np.ndarray,
    ) -> None:
        self.setup, self.unknowns, self.poles, self.hertz = setup, unknowns, poles, hertz
        self.s, count = 2j * np.pi * hertz[:, None], len(setup.loads)
        self.loads, self.process = slice(count), slice(count, None)
        self.hold, self.settings = x[unknowns["hold"]][0], x[unknowns["coherence"]]
        smooth = 1 / (self.s - poles.poles[0])
        self.paths = [Path("outputs", self.process, smooth, smooth**2)]
        if count:
            nudge = 1e-6 * abs(poles.poles[0].real)
            held = self._held(poles.poles[0])
            slopes = (self._held(poles.poles[0] + nudge) - held) / nudge
            self.by_hold = smooth - held
            gains, slopes = (
                held + self.hold * self.by_hold,
                slopes + self.hold * (smooth**2 - slopes),
            )
            self.paths.append(Path("outputs", self.loads, gains, slopes))
            if poles.blocked.any():
                self.paths.append(Path("blocked", self.loads, smooth, smooth**2))

        self.powers = self.s ** np.arange(ORDERS)
        self.unmixed = np.zeros((len(hertz), len(setup.sensors), poles.inputs.shape[2]), complex)
        self.unmixed[..., self.loads] = np.tensordot(self.powers, poles.static[0], 1)
        for path in self.paths:
            self.unmixed[..., path.sources] += self._summed(path)

        self.ratio = 2 * np.pi * hertz[:, None] / poles.modes.omega[0, : len(setup.omega)]
        self.away, self.notch = (self.ratio - 1 / self.ratio) ** 2, np.exp(2 * x[unknowns["notch"]])
        # Process noise rises again beyond its notch, or a broad error would pass for damping.
        self.shaping = np.sqrt((1 + self.away / self.notch) / (1 + self.away / PROCESS_WIDTH**2))
        self.mixing = self._mixing(self.settings)
        self.matrix = self._mixed(self.unmixed, self.mixing)

    def _held(self, poles: np.ndarray) -> np.ndarray:
        """g for a load that is linear between its samples."""
        dt = self.setup.interval
        (decay, constant, ramp), back = hold_terms(poles, dt), np.exp(-self.s * dt)
        return (ramp / dt + (constant - ramp / dt) * back) / (1 - decay * back)

    def _summed(self, path: Path) -> np.ndarray:
        outputs, inputs = getattr(self.poles, path.outputs)[0], self.poles.inputs[0]
        residues = outputs.T[:, :, None] * inputs[:, None, path.sources]
        return (path.gains @ residues.reshape(len(inputs), -1)).reshape(-1, *residues.shape[1:])

    def _mixing(self, settings: np.ndarray) -> np.ndarray:
        """(frequencies, loads, loads): the loads' block of M."""
        setup = self.setup
        mixing = np.tile(np.eye(len(setup.loads)), (len(self.hertz), 1, 1))
        for loads, setting in zip(setup.unknown_inputs, settings.reshape(-1, 3), strict=True):
            if setup.is_traffic(loads):
                mixing[:, loads, loads] = np.sqrt(sweeping(setup, loads, setting, self.hertz))
            elif len(loads) > 1:
                root = np.linalg.cholesky(coherence(setup, loads, setting, self.hertz))
                mixing[:, loads[:, None], loads] = root
        return mixing

    def _mixed(
        self, rows: np.ndarray, mixing: np.ndarray, at: "np.ndarray | slice" = slice(None)
    ) -> np.ndarray:
        """(frequencies, any, sources) times M, of which `mixing` is the loads' block."""
        loads = rows[..., self.loads] @ mixing[at] if len(self.settings) else rows[..., self.loads]
        return np.concatenate([loads, rows[..., self.process] * self.shaping[at, None]], axis=2)

    @cached_property
    def _shaping_slopes(self) -> np.ndarray:
        """(2, frequencies, modes): of log shaping, in each log frequency and in each notch."""
        by_away = 1 / (self.notch + self.away) - 1 / (PROCESS_WIDTH**2 + self.away)
        by_frequency = by_away * (self.ratio**-2 - self.ratio**2)
        return np.array([by_frequency, -self.away / (self.notch + self.away)])

    @cached_property
    def _load_slopes(self) -> np.ndarray:
        """(frequencies, settings, sensors, loads): of H, in the hold and then in the coherence."""
        plain = self.unmixed[..., self.loads]
        slopes = np.zeros((len(plain), 1 + len(self.settings), *plain.shape[1:]), complex)
        if self.setup.loads:
            slopes[:, 0] = self._summed(self.paths[1]._replace(gains=self.by_hold)) @ self.mixing
        for k in np.flatnonzero(self.unknowns.sd[self.unknowns["coherence"]]):
            nudged = self._mixing(self.settings + NUDGE * np.eye(len(self.settings))[k])
            slopes[:, k + 1] = plain @ ((nudged - self.mixing) / NUDGE)
        return slopes

    def _own(self, slopes: Slopes) -> np.ndarray:
        """(unknowns, terms): the slopes of each mode's log frequency, of each notch, of the hold
        and of the coherence."""
        chosen = (slopes.chosen[:, self.unknowns[name]] for name in ("notch", "hold", "coherence"))
        return np.hstack([slopes.log_omega, *chosen])

    def gradient(self, weights: np.ndarray, slopes: Slopes) -> np.ndarray:
        """(unknowns,): that of the real part of sum(weights * H), by the adjoint method."""
        poles, count = self.poles, len(slopes.poles)
        pulled = self._mixed(weights, self.mixing.mT)
        direct = np.tensordot(self.powers.T, pulled[..., self.loads], 1)
        total = slopes.static.reshape(count, -1) @ direct.ravel()
        for path in self.paths:
            outputs, inputs = getattr(poles, path.outputs)[0], poles.inputs[0][:, path.sources]
            by_residue, by_pole = np.tensordot(
                np.array([path.gains.T, path.slopes.T]), pulled[..., path.sources], 1
            )
            by_output = np.einsum("kis,ks->ik", by_residue, inputs)
            total += getattr(slopes, path.outputs).reshape(count, -1) @ by_output.ravel()
            by_input = np.einsum("kis,ik->ks", by_residue, outputs)
            total += np.einsum("pks,ks->p", slopes.inputs[..., path.sources], by_input)
            total += slopes.poles @ np.einsum("kis,ik,ks->k", by_pole, outputs, inputs)
        by_shaping = np.sum(weights * self.matrix, axis=1)[:, self.process].real
        own = np.sum(self._shaping_slopes * by_shaping, axis=1).ravel()
        by_setting = np.einsum("bcis,bis->c", self._load_slopes, weights[..., self.loads]).real
        return total.real + self._own(slopes) @ np.r_[own, by_setting]

    def changes(
        self, at: np.ndarray, vectors: np.ndarray, left: np.ndarray, slopes: Slopes
    ) -> np.ndarray:
        """left (dH) v for each unknown, without ever forming dH, which would be far larger.

        Args:
            at: Indices of frequencies.
            vectors: (at, vectors, sources): each v.
            left: (at, rows, sensors).

        Returns:
            (at, vectors, unknowns, rows).
        """
        poles, (b, r, _), count = self.poles, vectors.shape, len(slopes.poles)
        mixed, turned = self._mixed(vectors, self.mixing.mT, at), left.mT
        flat = mixed.reshape(b * r, -1)
        loads = self.powers[at, None, :, None] * mixed[:, :, None, self.loads]
        by_sensor = np.tensordot(loads, slopes.static, ([2, 3], [1, 3]))
        changes = np.zeros((b, r * count, left.shape[1]), complex)
        by_pole = np.zeros((b, r, *poles.outputs.shape[:0:-1]), complex)
        for path in self.paths:
            outputs, gains = getattr(poles, path.outputs)[0].T, path.gains[at]
            driven = (flat[:, path.sources] @ poles.inputs[0][:, path.sources].T).reshape(b, r, -1)
            by_sensor += np.tensordot(
                driven * gains[:, None], getattr(slopes, path.outputs), (2, 2)
            )
            by_input = np.tensordot(flat[:, path.sources], slopes.inputs[..., path.sources], (1, 2))
            changes += by_input.reshape(b, r * count, -1) @ (gains[..., None] * outputs @ turned)
            by_pole += (driven * path.slopes[at, None])[..., None] * outputs

        # The other slopes each scale one vector of readings: (at, vectors, terms, sensors).
        shaped = vectors[..., self.process, None] * self.matrix[at, None, :, self.process].mT
        settings = np.einsum("bcis,brs->brci", self._load_slopes[at], vectors[..., self.loads])
        late = (-self.s[at, None] * vectors @ self.matrix[at].mT)[:, :, None]
        terms = [by_pole, *(shaped * x[at, None, :, None] for x in self._shaping_slopes), settings]
        by_sensor += np.hstack([slopes.poles, self._own(slopes)]) @ np.concatenate(terms, axis=2)
        delayed, sensors = np.nonzero(slopes.chosen[:, self.unknowns["delay"]])
        by_sensor[:, :, delayed, sensors] += late[:, :, 0, sensors]
        changes += by_sensor.reshape(b, r * count, -1) @ turned
        return changes.reshape(b, r, count, -1)


def coherence(
    setup: LinearSetup, loads: np.ndarray, setting: np.ndarray, hertz: np.ndarray
) -> np.ndarray:
    """(frequencies, loads, loads): the coherence between an input's loads.

    It is c + (1 - c) exp(-(a + b f T) d), at the distance d in usual spacings, with the first
    period T. `setting` holds logit c, log a and log b.
    """
    common, (still, moving) = special.expit(setting[0]), np.exp(setting[1:])
    distance = setup.model.load_distances(loads)
    decay = still + moving * hertz[:, None, None] * setup.period
    near = common * np.isfinite(distance) + (1 - common) * np.exp(-decay * distance)
    return (1 - 1e-6) * near + 1e-6 * np.eye(len(loads))


def sweeping(
    setup: LinearSetup, loads: np.ndarray, setting: np.ndarray, hertz: np.ndarray
) -> np.ndarray:
    """(..., frequencies, loads): the spectrum of each of traffic's loads, over their common one.

    The axles' bounce drives all alike. Their weight adds far more, but only up to the frequency at
    which a vehicle sweeps through the load's shape.
    """
    weight, speed, steepness = np.exp(np.moveaxis(setting, -1, 0))[..., None, None]
    swept = 2 * np.pi * hertz[:, None] / (speed * setup.model.wavenumbers[loads])
    return 1 + weight * special.expit(-steepness * np.log(swept))
