"""Whittle's likelihood of one segment.

At each frequency, the sensors' transforms less the simulated response are complex Gaussian, with
the sources' spectral matrix S. That matrix is constant within bands, which are narrow at the modes.
With the residual r, the frequency response H and the sources' densities D, the cost is

    sum over frequencies of  log det S + r^H S^-1 r,   where S = H D H^H.
"""

from functools import cached_property

import numpy as np

from polyrate.estimators.covariance import solve
from polyrate.estimators.likelihoods.unknowns import FLOOR
from polyrate.estimators.likelihoods.whittle.bands import Bands
from polyrate.estimators.likelihoods.whittle.modal import CELLS, Poles
from polyrate.estimators.likelihoods.whittle.response import Response
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.sources import Transfer
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns

CHANCE = 25.0  # a chi-square of two degrees that the best of many frequencies does not reach


class Whitening:
    """S = L L^H in each band, for given levels.

    Attributes:
        matrix: L^-1, of shape (bands, sensors, sensors). A sensor that is absent has zeros.
        log_det: The sum of log det S over all frequencies.
    """

    def __init__(
        self, bands: Bands, transfer: np.ndarray, levels: np.ndarray, fixed: np.ndarray
    ) -> None:
        """`fixed` is (bands, sensors): a density that adds to each sensor's noise."""
        self.levels, self.densities = levels, bands.design.densities(levels)
        present, n = bands.present, transfer.shape[1]
        self._driven = transfer * (present[:, :, None] * np.sqrt(self.densities[:, None, :-n]))
        spectra = self._driven @ self._driven.conj().mT
        diagonal = np.einsum("bii->bi", spectra)
        diagonal += np.where(present, self.densities[:, -n:] + fixed, 1.0) + 1e-12 * diagonal
        root = np.linalg.cholesky(spectra)
        self.matrix = _triangular_inverse(root) * present[:, None]
        self.log_det = float(2 * bands.counts @ np.log(np.einsum("bii->bi", root).real).sum(axis=1))
        self._product = self.matrix[:0], self.matrix[:0]

    def times(self, periodogram: np.ndarray) -> np.ndarray:
        """L^-1 times it. The cost and then the gradient ask for the same."""
        if self._product[0] is not periodogram:
            self._product = periodogram, self.matrix @ periodogram
        return self._product[1]

    @cached_property
    def columns(self) -> np.ndarray:
        """(bands, sensors, sources): L^-1 H D^1/2, with the sensors' own noises last."""
        noise = np.sqrt(self.densities[:, None, -self.matrix.shape[1] :])
        return np.concatenate([self.matrix @ self._driven, self.matrix * noise], axis=2)

    @cached_property
    def real_form(self) -> np.ndarray:
        """L^-1 for vectors that hold their real parts and then their imaginary parts."""
        real, imag = self.matrix.real, self.matrix.imag
        return np.concatenate([np.dstack([real, -imag]), np.dstack([imag, real])], axis=1)


class SegmentFit:
    """One segment's likelihood, for a fixed structure and channels. `weigh` sets the levels.

    Attributes:
        transfer: H, of shape (bands, sensors, sources), without the sensors' own noise.
        data, forced, residual: The sensors' transforms with their delays undone, the simulated
            response to the measured loads, and r. Each is (frequencies, sensors), scaled so that
            its square is a two-sided density per Hz.
        random: (bands, sensors). The density of the response to all that is random.
        start: The complex amplitude of each pole at the segment's start.
    """

    def __init__(
        self,
        setup: LinearSetup,
        unknowns: LinearUnknowns,
        bands: Bands,
        x: np.ndarray,
        poles: Poles,
    ) -> None:
        self.setup, self.unknowns, self.bands, self.poles = setup, unknowns, bands, poles
        self.segment = segment = bands.segment
        self.references = bands.design.layout.references
        self.response = Response(segment, poles, x[unknowns["hold"]][0], setup.measured)
        self.sources = Transfer(setup, unknowns, x, poles, bands.hertz)
        self.transfer, self.data = self.sources.matrix, segment.data * segment.present
        if (delays := x[unknowns["delay"]]).any():
            self.data *= np.exp(2j * np.pi * np.outer(segment.hertz, delays))
        self.forced = self._readings(self.response.forced, self.response.forced_weights())
        self.weigh(x[unknowns.levels])
        self.fit_start()

    def _readings(self, bases: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
        """(frequencies, sensors), from each clock's basis and weights of shape (sensors, rows)."""
        readings = np.zeros(self.data.shape[::-1], complex)
        for clock, basis in zip(self.segment.clocks, bases, strict=True):
            readings[clock.sensors] = (weights[clock.sensors] @ basis.view(float)).view(complex)
        return readings.T * self.segment.present

    @property
    def levels(self) -> np.ndarray:
        return self.whitening.levels

    @property
    def densities(self) -> np.ndarray:
        """D, of shape (bands, sources): the loads', the modes' process noise, the sensors'."""
        return self.whitening.densities

    def whitening_at(self, levels: np.ndarray) -> Whitening:
        """For other levels, but with the aliased response as it is."""
        floor = FLOOR * self.references[-len(self.setup.sensors) :]
        return Whitening(self.bands, self.transfer, levels, floor + self.aliased)

    def weigh(self, levels: np.ndarray) -> None:
        """Sets the spectral levels, with the residuals as they are."""
        densities = self.bands.design.densities(levels)[:, : self.transfer.shape[2], None]
        self.random = (abs(self.transfer) ** 2 @ densities)[..., 0]
        self.aliased = self._aliased()
        self.whitening = self.whitening_at(levels)
        self.__dict__.pop("cost", None)

    @property
    def white(self) -> np.ndarray:
        """L^-1 r, of shape (frequencies, sensors)."""
        return self.by_band(self.whitening.matrix, self.residual)

    def by_band(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Each frequency's vector times its band's matrix."""
        products = np.empty(vectors.shape, complex)
        for band, start, stop in self.bands.every_run:
            np.dot(vectors[start:stop], matrices[band].T, out=products[start:stop])
        return products

    @cached_property
    def cost(self) -> float:
        return self.cost_with(self.whitening)

    def cost_with(self, whitening: Whitening) -> float:
        squares = np.vdot(whitening.matrix, whitening.times(self.periodogram)).real
        return whitening.log_det + float(squares) + self._start_cost

    def gram(
        self,
        bases: list[np.ndarray],
        weights: np.ndarray,
        added: tuple[np.ndarray, np.ndarray],
        sampled: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """2 Re J^H S^-1 J, summed over the frequencies, for a matrix J of responses.

        Args:
            bases: By clock, (rows, frequencies).
            weights: (columns, sensors, rows). With the bases, they give J.
            added: Values to add to J, as (frequencies, sensors), and each sensor's column for them.
                A negative column takes none.
            sampled: The frequencies to sum over, and the weight of each. By default all, once.
        """
        (count, n, _), (extra, places) = weights.shape, added
        frequencies, shares = sampled or (np.arange(len(extra)), np.ones(len(extra)))
        weights, sensors = (
            np.ascontiguousarray(weights.transpose(1, 2, 0)),
            np.flatnonzero(places >= 0),
        )
        gram, size = np.zeros((count, count)), max(CELLS // (8 * n * count), 128)
        for first in range(0, len(frequencies), size):
            rows, roots = frequencies[first : first + size], np.sqrt(shares[first : first + size])
            plain = np.zeros((2, n, len(rows), count))
            for clock, basis in zip(self.segment.clocks, bases, strict=True):
                parts = _parts(basis[:, rows] * roots).mT
                for i in clock.sensors:
                    np.matmul(parts, weights[i], out=plain[:, i])
            values = _parts(extra[rows][:, sensors].T * roots)
            plain[:, sensors, :, places[sensors]] += values.swapaxes(0, 1)
            flat, white = plain.reshape(2 * n, -1), np.empty((2 * n, len(rows) * count))
            for band, start, stop in self.bands.runs(rows):
                part = slice(start * count, stop * count)
                np.matmul(self.whitening.real_form[band], flat[:, part], out=white[:, part])
            white = white.reshape(-1, count)
            gram += white.T @ white
        return 2 * gram

    def fit_start(self) -> None:
        """Fits the initial state, which is linear, and so sets the residuals."""
        segment, bands, response = self.segment, self.bands, self.response
        # The initial state is about as large as the first samples. It also stands for the random
        # response's two ends, whose leakage would otherwise fill the spectrum's valleys.
        variances = np.array([sensor.variance for sensor in self.setup.sensors])
        room = 100 * segment.initial + FLOOR * variances
        room += 20 * bands.counts @ self.random / segment.duration
        # A mode that a filter blocks counts too, or a slow sensor's aliases could pass for it.
        shapes = response.shapes(self.poles.outputs + self.poles.blocked)[0]
        shares = np.max(abs(shapes) ** 2 / room[:, None], axis=0)
        sd = np.diag(shares.clip(1e-20 * shares.max() + 1e-300) ** -0.5)
        self.amplitudes, left = np.vstack([sd, 1j * sd]), self.data - self.forced
        weights = response.free_weights(np.vstack([self.amplitudes, 0 * shares]))
        gram = self.gram(response.free, weights, (left, np.full(len(room), len(weights) - 1)))
        gram, right, each = gram[:-1, :-1], gram[:-1, -1], np.eye(len(gram) - 1)
        # Some mode near each frequency always fits the noise a little, and would seem identified
        # by it. So an amplitude's prior shrinks to nothing as it nears what chance gives.
        # Both parts of an amplitude shrink alike, since an eigenvector's phase is arbitrary.
        seen = np.diag(gram).reshape(2, -1).mean(axis=0)
        first, paired = solve(gram + each, right), np.tile(np.eye(len(seen)), (2, 2))
        squares = np.sum((first * (gram * paired @ first)).reshape(2, -1), axis=0)
        shrunk = (CHANCE / (squares + 1e-300)).clip(max=1)
        kept = np.tile(np.sqrt((1 - shrunk) / (1 + shrunk**2 * seen / CHANCE)), 2)
        self.amplitudes *= kept[:, None]
        start = solve(gram * np.outer(kept, kept) + each, right * kept)
        self.start, self._start_cost = start @ self.amplitudes, float(start @ start / 2)
        free = self._readings(response.free, response.free_weights(self.start[None])[0])
        self.residual = residual = np.ascontiguousarray(left - free)
        conjugate = residual.conj()
        self.periodogram = np.array(
            [residual[a:b].T.dot(conjugate[a:b]) for _, a, b in bands.every_run]
        )
        self.__dict__.pop("cost", None)

    def _aliased(self) -> np.ndarray:
        """The random response beyond each slow sensor's Nyquist frequency, folded back."""
        bands, duration = self.bands, self.segment.duration
        edges = (np.r_[bands.starts, len(bands.index)] + 0.5) / duration
        folded = np.zeros(self.random.shape)
        for i, sensor in enumerate(self.setup.sensors):
            if sensor and sensor.aliases:
                total = np.r_[0, np.cumsum(self.random[:, i] * bands.counts)]
                rates = np.arange(1, edges[-1] * sensor.interval + 0.5)[:, None] / sensor.interval
                passed = np.interp(rates + edges, edges, total) - np.interp(
                    rates - edges, edges, total
                )
                folded[:, i] = np.diff(passed.sum(axis=0)).clip(0) / bands.counts
        return folded


def _parts(values: np.ndarray) -> np.ndarray:
    return np.array([values.real, values.imag])


def _triangular_inverse(lower: np.ndarray) -> np.ndarray:
    """Of a stack of matrices, by forward substitution. NumPy's general inverse is far slower."""
    inverse, pivots = np.zeros_like(lower), 1 / np.einsum("bii->bi", lower).real
    np.einsum("bii->bi", inverse)[:] = pivots
    lower = lower * -pivots[:, :, None]
    for i in range(1, lower.shape[1]):
        inverse[:, i, None, :i] = lower[:, i, None, :i] @ inverse[:, :i, :i]
    return inverse
