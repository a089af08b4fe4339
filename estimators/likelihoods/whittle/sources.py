"""The random part of the readings: a sum of independent sources, each with a smooth spectrum.

The sources are the loads (an unknown one itself, or a measured one's noise), process noise on each
mode, and each sensor's own noise. The last two are also the model error.
"""

import numpy as np
from scipy import sparse, special

from polyrate.estimators.likelihoods.whittle.modal import Poles
from polyrate.estimators.likelihoods.whittle.response import hold_terms
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import BREAKPOINTS, LinearUnknowns

PROCESS_WIDTH = 0.5  # process noise lies within this share of its mode's frequency


def transfer(
    setup: LinearSetup, unknowns: LinearUnknowns, x: np.ndarray, poles: Poles, hertz: np.ndarray
) -> np.ndarray:
    """The frequency response H from the loads and the process noise to the sensors.

    Args:
        x: (sets, unknowns), of which `poles` are the poles.
        hertz: (frequencies,).

    Returns:
        (frequencies, sensors, sets, sources), in each sensor's SI unit per source's. The columns of
        an input's several loads are mixed, so that the sources that drive them are independent.
    """
    s, count, dt = 2j * np.pi * hertz[:, None], len(setup.loads), setup.interval
    sets, n = poles.outputs.shape[:2]
    lambdas = poles.poles[:, None]
    smooth = 1 / (s - lambdas)

    def through(gains: np.ndarray, outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        residues = outputs.mT[..., None] * inputs[:, :, None]
        return (gains @ residues.reshape(*inputs.shape[:2], -1)).reshape(sets, len(hertz), n, -1)

    out = np.empty((sets, len(hertz), n, poles.inputs.shape[2]), complex)
    ratio = hertz[:, None] * 2 * np.pi / poles.modes.omega[:, None, : len(setup.omega)]
    away = (ratio - 1 / ratio) ** 2
    # Process noise rises again beyond its notch, so that a broad error need not pass for damping.
    notch = np.exp(2 * x[:, None, unknowns["notch"]])
    shaping = np.sqrt((1 + away / notch) / (1 + away / PROCESS_WIDTH**2))
    out[..., count:] = (
        through(smooth, poles.outputs, poles.inputs[:, :, count:]) * shaping[:, :, None]
    )
    if count:
        decay, constant, ramp = hold_terms(lambdas, dt)
        back, hold = np.exp(-s * dt), x[:, unknowns["hold"], None]
        held = (ramp / dt + (constant - ramp / dt) * back) / (1 - decay * back)
        direct = (s ** np.arange(3) @ poles.static.reshape(sets, 3, -1)).reshape(sets, -1, n, count)
        inputs = poles.inputs[:, :, :count]
        out[..., :count] = through(held + hold * (smooth - held), poles.outputs, inputs) + direct
        if poles.blocked.any():
            out[..., :count] += through(smooth, poles.blocked, inputs)
    out *= np.exp(-s * x[:, None, unknowns["delay"]])[..., None]
    out = np.ascontiguousarray(out.transpose(1, 2, 0, 3))

    settings = x[:, unknowns["coherence"]].reshape(sets, -1, 3)
    for index, loads in enumerate(setup.unknown_inputs):
        if setup.is_traffic(loads):
            gains = sweeping(setup, loads, settings[:, index], hertz)
            out[..., loads] *= np.sqrt(gains).swapaxes(0, 1)[:, None]
        elif len(loads) > 1:
            plain, setting = out[..., loads], settings[:, index]
            root = np.linalg.cholesky(coherence(setup, loads, setting[0], hertz))
            out[..., loads] = (plain.reshape(len(hertz), -1, len(loads)) @ root).reshape(
                plain.shape
            )
            for k in np.flatnonzero((setting != setting[0]).any(axis=1)):
                root = np.linalg.cholesky(coherence(setup, loads, setting[k], hertz))
                out[:, :, k, loads] = plain[:, :, k] @ root
    return out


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


class Design:
    """Each source's log spectrum at some frequencies, as a linear function of the levels.

    A source has a `basis` of a constant and its slopes, and `owners` picks their levels.
    """

    def __init__(self, setup: LinearSetup, unknowns: LinearUnknowns, hertz: np.ndarray) -> None:
        n, count, modes = len(setup.sensors), len(setup.loads), len(setup.omega)
        self.basis = np.zeros((len(hertz), count + modes + n, BREAKPOINTS))
        self.basis[:, :, 0] = 1
        index = np.arange(unknowns.size) - unknowns.levels.start
        owners = np.zeros(self.basis.shape[1:], int)
        inputs = [np.array([j]) for j in np.flatnonzero(setup.measured)] + setup.unknown_inputs
        for loads, level in zip(inputs, index[unknowns["load"]], strict=True):
            owners[loads, 0] = level
        slopes = index[unknowns["load_spectrum"]].reshape(-1, BREAKPOINTS - 1)
        for loads, places in zip(setup.unknown_inputs, slopes, strict=True):
            owners[loads, 1:], self.basis[:, loads, 1:] = places, _ramps(hertz, setup.top)[:, None]
        owners[count:, 0] = np.r_[index[unknowns["process"]], index[unknowns["noise"]]]
        owners[-n:, 1:] = index[unknowns["colour"]].reshape(n, -1)
        for i in np.flatnonzero(setup.used):
            top = min(setup.top, 0.5 / setup.sensors[i].interval)
            self.basis[:, i - n, 1:] = _ramps(hertz, top)
        self.owners, self._sum = owners, sparse.csr_array(np.eye(index[-1] + 1)[owners.ravel()])

    def logs(self, levels: np.ndarray) -> np.ndarray:
        """(frequencies, sources)."""
        return np.einsum("bsk,sk->bs", self.basis, levels[self.owners])

    def gathered(self, slopes: np.ndarray, rows: "np.ndarray | slice" = slice(None)) -> np.ndarray:
        """From slopes in the log spectra, (frequencies, sources, any), to (any, levels)."""
        sums = slopes.transpose(1, 2, 0) @ self.basis[rows].transpose(1, 0, 2)
        return sums.transpose(1, 0, 2).reshape(slopes.shape[2], -1) @ self._sum

    def information(self, overlap: np.ndarray) -> np.ndarray:
        """From that in the log spectra, of shape (frequencies, sources, sources)."""
        count, used = len(overlap), self.basis.any(axis=0).ravel()
        sources = np.repeat(np.arange(overlap.shape[1]), BREAKPOINTS)[used]
        half = overlap[:, :, sources] * self.basis.reshape(count, 1, -1)[:, :, used]
        return self._sum[used].T @ self.gathered(half)


def _ramps(hertz: np.ndarray, top: float) -> np.ndarray:
    """A column for each slope of a piecewise-linear log spectrum, zero in the middle of the band.

    Breakpoints are spaced logarithmically at low frequencies, and evenly at high ones.
    """
    share = (hertz / top).clip(1e-3, 1)
    place = (0.65 * (1 + np.log10(share) / 3) + 0.35 * share) * (BREAKPOINTS - 1)
    starts = np.arange(BREAKPOINTS - 1)
    return (place[:, None] - starts).clip(0, 1) - (starts < BREAKPOINTS // 2)


def references(setup: LinearSetup) -> np.ndarray:
    """For each source, the density that its level is relative to, so that units do not matter.

    It is that of white noise as large as the channel, or of a force that would move the
    structure, at 2% damping, as much as the sensors say.
    """
    model, omega, used = setup.model, setup.omega, setup.used
    shapes = model.core.modes(model.core.start)[1][:, : len(omega)]
    on_u, on_v, on_a, _ = (rows[used] for rows in model.split())
    squares = (on_u @ shapes - on_a @ shapes * omega**2) ** 2 + (on_v @ shapes * omega) ** 2
    signals = np.array([sensor.variance for sensor in setup.sensors])
    shares = squares / (4 * 0.02 * omega**3) / signals[used, None]
    process = 1 / shares.max(axis=0).clip(1e-9 * shares.max())

    loads = np.array(
        [(load.variance or 1e-100) * load.interval if load else 0.0 for load in setup.loads]
    )
    for group in setup.unknown_inputs:
        response = shares @ np.sum((shapes.T @ model.forces[:, group]) ** 2, axis=1)
        loads[group] = 1 / (np.median(response) or response.max() or 1.0)
    noise = [sensor.variance * sensor.interval if sensor else 1.0 for sensor in setup.sensors]
    return np.r_[loads, process, noise]
