"""The gradient of one segment's cost, and its Fisher information.

With the simulated response m, the residual r and the spectral matrix S, each frequency adds

    gradient_p = tr(S^-1 dS_p S^-1 (S - r r^H)) - 2 Re r^H S^-1 dm_p,
    information_pq = tr(S^-1 dS_p S^-1 dS_q) + 2 Re dm_p^H S^-1 dm_q.

The gradient is summed over all frequencies, and the information over a weighted sample of them.
"""

import numpy as np

from polyrate.estimators.covariance import solve
from polyrate.estimators.likelihoods.protocol import Derivatives
from polyrate.estimators.likelihoods.whittle.modal import CELLS, Slopes
from polyrate.estimators.likelihoods.whittle.segment_fit import SegmentFit, Whitening

# Multiplications for each band. With every load measured, no interval rests on the result: it only
# steers the optimiser.
WORK, STEERING_WORK = 6 * 10**6, 2 * 10**5
FAINT = 0.003  # of the noise's power: a direction in which the sources give less tells nothing


def level_gradient(part: SegmentFit, whitening: Whitening) -> np.ndarray:
    """In the levels alone, at those of this whitening, with the residuals as they are."""
    slopes = np.einsum("bis,bis->bs", _excess(part, whitening), whitening.columns.conj()).real
    return part.bands.design.gathered(slopes[:, None])[0]


def level_information(part: SegmentFit, whitening: Whitening) -> np.ndarray:
    columns = whitening.columns[part.bands.coarse.bands]
    overlap = columns.conj().mT @ columns
    return part.bands.coarse.information(overlap.real**2 + overlap.imag**2)


def derivatives(part: SegmentFit, slopes: Slopes) -> Derivatives:
    """In the unknowns that `slopes` is of, and then in the levels."""
    count, whitening = len(slopes.poles), part.whitening
    gradient = np.r_[np.zeros(count), level_gradient(part, whitening)]
    information = np.zeros((len(gradient),) * 2)
    information[count:, count:] = level_information(part, whitening)
    if not count:
        return Derivatives(gradient, information, information)
    gradient[:count], information[:count, :count] = _of_the_response(part, slopes)
    # With every load measured, the spectrum is that of the model's own error.
    reliable = information.copy() if part.setup.measured.all() else information
    sources = part.transfer.shape[2]
    weights = whitening.matrix.mT @ _excess(part, whitening, slice(sources)).conj()
    weights *= np.sqrt(whitening.densities[:, None, :sources])
    gradient[:count] += 2 * part.sources.gradient(weights, slopes)
    information[:count] += _of_the_spectrum(part, slopes)
    information[count:, :count] = information[:count, count:].T
    return Derivatives(gradient, information, reliable)


def _excess(part: SegmentFit, whitening: Whitening, sources: slice = slice(None)) -> np.ndarray:
    """(bands, sensors, sources): L^-1 (sum of S - r r^H) L^-H, times the whitened columns."""
    white = whitening.times(part.periodogram) @ whitening.matrix.conj().mT
    np.einsum("bii->bi", white)[:] -= part.bands.counts[:, None]
    return np.negative(white, out=white) @ whitening.columns[..., sources]


def _of_the_response(part: SegmentFit, slopes: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and information from the simulated response, with its start profiled out."""
    response, segment, unknowns, count = (
        part.response,
        part.segment,
        part.unknowns,
        len(slopes.poles),
    )
    bases = response.derivative_basis(part.start)
    weights = response.derivative_weights(
        slopes, slopes.chosen[:, unknowns["hold"].start], part.start
    )
    delayed, turn = slopes.chosen[:, unknowns["delay"]], -2j * np.pi * segment.hertz[:, None]

    whitener = part.whitening.matrix
    weighted = part.by_band(whitener.conj().mT, part.white).conj()
    slope = delayed @ np.sum(weighted * turn * part.data, axis=0).real
    for clock, basis in zip(segment.clocks, bases, strict=True):
        sums = (basis @ weighted[:, clock.sensors]).real
        slope += weights[:, clock.sensors].reshape(count, -1) @ sums.T.ravel()

    free = response.free_weights(part.amplitudes)
    free = np.pad(free, [(0, 0), (0, 0), (0, weights.shape[2] - free.shape[2])])
    lag = (
        turn * (part.data - part.residual),
        np.where(delayed.any(axis=0), delayed.argmax(axis=0), -1),
    )
    gram = part.gram(bases, np.concatenate([weights, free]), lag, part.bands.sampled)
    cross = gram[count:, :count]
    profiled = cross.T @ solve(gram[count:, count:] + np.eye(len(free)), cross)
    return -2 * slope, gram[:count, :count] - profiled


def _of_the_spectrum(part: SegmentFit, slopes: Slopes) -> np.ndarray:
    """The unknowns' rows of the information from S, in those unknowns and then in the levels.

    The part of S that the structure changes has a low rank. With the whitened columns C and the
    leading eigenvectors U of C C^H, the whitened dS is

        A U^H + U A^H,   where A = L^-1 dH D^1/2 C^H U.
    """
    coarse, whitening, count = part.bands.coarse, part.whitening, len(slopes.poles)
    (_, n, sources), bands, counts = part.transfer.shape, coarse.bands, coarse.counts
    driven = whitening.columns[bands, :, :sources]
    strengths, axes = np.linalg.eigh(driven @ driven.conj().mT)
    ranks, rows = np.sum(strengths > FAINT, axis=1), np.zeros((count, count + coarse.size))
    # In a large model the strongest directions must do. They hold most of the information.
    work = STEERING_WORK if part.setup.measured.all() else WORK
    ranks = ranks.clip(max=max(work // (count * slopes.poles.shape[1] * (n + sources)), 2))
    order = np.argsort(-ranks, kind="stable")[: np.count_nonzero(ranks)]
    width = max(count, sources + n) * max(n, slopes.poles.shape[1])
    while len(order):
        rank = ranks[order[0]]
        some, order = np.split(order, [max(CELLS // (4 * rank * width), 8)])
        at, turned = bands[some], axes[some, :, ::-1].conj().mT
        columns = turned @ whitening.columns[at]
        vectors = columns[:, :rank, :sources].conj() * np.sqrt(
            whitening.densities[at, None, :sources]
        )
        halves = part.sources.changes(at, vectors, turned @ whitening.matrix[at], slopes)
        roots = np.sqrt(counts[some])[:, None, None]
        changes = _hermitian(halves.transpose(2, 0, 1, 3), roots)
        own = columns.transpose(2, 0, 1)
        halves = own[:, :, :rank, None].conj() * own[:, :, None]
        halves[..., :rank] /= 2
        by_source = _hermitian(halves, roots)
        flat = changes.reshape(count, -1)
        rows[:, :count] += flat @ flat.T
        rows[:, count:] += coarse.gathered(
            changes.swapaxes(0, 1) @ by_source.transpose(1, 2, 0), some
        )
    return rows


def _hermitian(halves: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Real vectors with the inner products of the matrices A + A^H.

    Args:
        halves: (any, bands, rank, sensors): the first columns of each A. The others are zero.
        factors: By band.
    """
    rank = halves.shape[2]
    whole = np.empty(halves.shape, complex)
    np.multiply(halves, np.sqrt(2) * factors, out=whole)
    top = whole[..., :rank]
    top[:] = (top + top.conj().mT) / np.sqrt(2)
    return whole.reshape(*halves.shape[:2], -1).view(float)
