"""A start from the data alone: modes by frequency domain decomposition, and stiffness to suit them.

The frequencies are the spectra's peaks. At each, the shape is the first singular vector of the
sensors' transforms. The stiffnesses then minimise, over the pairs of an identified mode and one of
the model's,

    sum of rho( (log frequency ratio / FREQUENCY)^2 + (1 - MAC) / SHAPE^2 )  +  the prior's cost,

where rho is Cauchy's loss, so that a peak which is no mode does little harm.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from polyrate.estimators.likelihoods.unknowns import STIFFNESS_OWN
from polyrate.estimators.likelihoods.whittle import modal
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra
from polyrate.estimators.signals.resonances import resonances
from polyrate.schemas.record import Channel

FREQUENCY, SHAPE = 0.02, 0.15  # the sds of an identified mode against a rough model's
WIDEST = 6 * FREQUENCY  # the sd of a frequency at first, which then narrows
OUTLIER = 9.0  # the squared misfit from which Cauchy's loss flattens
FACTORS = 2.0 ** np.arange(-3, 3.1, 0.5)  # on all stiffnesses at once
MOST_SENSORS = 8  # whose spectra are searched for peaks
MOST_MODES = 14
ROUNDS = 12


class Identified(NamedTuple):
    omega: np.ndarray  # (modes,)
    shapes: np.ndarray  # (modes, sensors): complex, of unit length, in each sensor's RMS
    rows: np.ndarray  # (modes, sensors, coordinates): those readings, from a shape of the model


def by_identified_modes(spectra: Spectra) -> np.ndarray | None:
    """The unknowns' prior mean, but with those stiffnesses. None if no peak stands out."""
    setup, unknowns = spectra.setup, spectra.unknowns
    places = np.flatnonzero(setup.stiffness)
    if not (len(places) and spectra.segments and (modes := _identified(spectra))):
        return None
    # Other records have settled which mode is which, and then the prior's mean is start enough.
    x = unknowns.mean[None] if setup.learnt else _candidates(spectra, modes)
    for sd in np.geomspace(WIDEST, FREQUENCY, ROUNDS // 3 if setup.learnt else ROUNDS):
        best = x = x.clip(unknowns.lower, unknowns.upper)
        costs, steps = _misfit(spectra, modes, x, sd)
        x = x.copy()
        x[:, places] += steps * (0.3 / abs(steps).max(axis=1, keepdims=True).clip(0.3))
    return best[costs.argmin()]


def _candidates(spectra: Spectra, modes: Identified) -> np.ndarray:
    """Rows of unknowns around the likeliest common factors, since the pairing is in doubt."""
    setup, unknowns = spectra.setup, spectra.unknowns
    places = np.flatnonzero(unknowns.has_common_factor)
    x = np.tile(unknowns.mean, (len(FACTORS), 1))
    x[:, places] += np.log(FACTORS)[:, None]
    costs, _ = _misfit(spectra, modes, x, WIDEST)
    count = 3 if len(places) < 2 else int(np.clip(3000 // setup.model.core.size**2, 3, 18))
    x = np.resize(x[np.argsort(costs)[:3]], (count, unknowns.size))
    draws = np.random.default_rng(0).standard_normal((count - 3, len(places)))
    x[3:, places] += STIFFNESS_OWN / 2 * draws
    return x


def _identified(spectra: Spectra) -> Identified | None:
    setup, segment = spectra.setup, spectra.segments[0]

    def windowed(channel: Channel) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(*np.searchsorted(channel.time, segment.span))
        return channel.time[rows], channel.values[rows]

    inside = (setup.sensors[i] for i in np.flatnonzero(segment.present.any(axis=0)))
    fast = [sensor for sensor in inside if sensor.interval < 1.5 * setup.interval]
    if not fast:
        return None
    loads = [signal for load in setup.loads if load and len((signal := windowed(load))[0]) > 1]
    peaks = resonances([windowed(s) for s in fast[:: -(-len(fast) // MOST_SENSORS)]], loads)
    hertz = np.array([peak for peak in peaks if peak < segment.hertz[-1]][:MOST_MODES])
    if not len(hertz):
        return None
    scales = np.sqrt([sensor.variance or 1.0 for sensor in setup.sensors])
    parts, shapes, rows = setup.model.split()[:3], [], []
    for peak in hertz:
        near = abs(segment.hertz - peak) <= max(0.015 * peak, 1.5 / segment.duration)
        weights = segment.present[near].all(axis=0) / scales
        shapes.append(np.linalg.svd(segment.data[near] * weights, full_matrices=False)[2][0])
        reading = sum(part * (2j * np.pi * peak) ** order for order, part in enumerate(parts))
        rows.append(weights[:, None] * reading)
    return Identified(2 * np.pi * hertz, np.array(shapes), np.array(rows))


def _misfit(
    spectra: Spectra, modes: Identified, x: np.ndarray, sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `x`, twice the cost, and the Gauss-Newton step of its stiffnesses.

    `sd` is that of a frequency's logarithm.
    """
    setup, unknowns, places = (
        spectra.setup,
        spectra.unknowns,
        np.flatnonzero(spectra.setup.stiffness),
    )
    model, springs = modal.modes(setup, unknowns, x, 0), setup.model.core.springs
    readings = modes.rows @ model.shapes[:, None]  # (sets, identified, sensors, modes)
    lengths = np.linalg.norm(readings, axis=2) + 1e-300
    overlap = np.einsum("ji,pjik->pjk", modes.shapes.conj(), readings) / lengths
    logs = np.log(modes.omega[:, None] / model.omega[:, None]) / sd
    squares = logs**2 + (1 - abs(overlap) ** 2) / SHAPE**2
    losses = OUTLIER * np.log1p(squares / OUTLIER)

    precision = unknowns.precision({})[np.ix_(places, places)]
    offsets = (x - unknowns.mean)[:, places]
    costs, steps = np.sum(offsets @ precision * offsets, axis=1), np.zeros(offsets.shape)
    owned = np.equal.outer(setup.model.estimated[places], springs.owners)
    for p, (omega, shapes) in enumerate(zip(model.omega, model.shapes, strict=True)):
        j, k = linear_sum_assignment(losses[p])
        costs[p] += losses[p, j, k].sum()
        # phi_l' (dK / d log theta) phi_k, as (pairs, stiffnesses, modes l).
        strains = springs.rows @ shapes
        coupling = (owned * model.values[p, springs.owners] * strains.T[k, None]) @ strains
        by_frequency = coupling[np.arange(len(k)), :, k] / (2 * omega[k, None] ** 2 * sd)
        gaps = omega[k, None] ** 2 - omega**2
        moved = (coupling * (gaps / (gaps**2 + (0.01 * omega**2) ** 2))[:, None]) @ readings[
            p, j
        ].mT
        shape = readings[p, j, :, k] / lengths[p, j, k, None]
        moved = (moved - moved @ shape.conj()[..., None] * shape[:, None]) / lengths[
            p, j, k, None, None
        ]
        missed = modes.shapes[j] * np.exp(1j * np.angle(overlap[p, j, k, None])) - shape
        weights = 1 / (1 + squares[p, j, k, None] / OUTLIER)
        normal = (weights * by_frequency).T @ by_frequency + precision
        normal += np.sum(weights[..., None] * (moved @ moved.conj().mT).real, axis=0) / SHAPE**2
        pull = (
            by_frequency * logs[p, j, k, None]
            + (moved.conj() @ missed[..., None])[..., 0].real / SHAPE**2
        )
        steps[p] = np.linalg.solve(normal, np.sum(weights * pull, axis=0) - precision @ offsets[p])
    return costs, steps
