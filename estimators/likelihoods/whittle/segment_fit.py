"""Whittle's likelihood of one segment, with its gradient and Fisher information.

At each frequency, the sensors' transforms less the simulated response are complex Gaussian, with
the sources' spectral matrix S. That matrix is constant within bands, which are narrow at the modes.
With the residual r, the frequency response H and the sources' densities D, the cost is

    sum over frequencies of  log det S + r^H S^-1 r,   where S = H D H^H.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from polyrate.estimators.covariance import solve
from polyrate.estimators.likelihoods.unknowns import FLOOR
from polyrate.estimators.likelihoods.whittle import sources
from polyrate.estimators.likelihoods.whittle.modal import Poles
from polyrate.estimators.likelihoods.whittle.response import Response
from polyrate.estimators.likelihoods.whittle.segments import Segment
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns

BAND = 1 / 4  # a band's width, over its distance from the nearest pole
SAMPLED = 6  # frequencies in a band that give the response's information
CHANCE = 25.0  # a chi-square of two degrees that the best of many frequencies does not reach
CELLS = 2**21  # of an array of derivatives


class Bands:
    """A segment's frequencies in bands that suit these poles. With no poles, one each."""

    def __init__(
        self,
        setup: LinearSetup,
        unknowns: LinearUnknowns,
        segment: Segment,
        poles: np.ndarray | None,
    ) -> None:
        self.poles, hertz = poles, segment.hertz
        first = np.ones(len(hertz), bool)
        if poles is not None:
            distance = np.abs(2j * np.pi * hertz[:, None] - poles).min(axis=1) / (2 * np.pi)
            widths = BAND * np.minimum(distance, hertz / 2) * segment.duration
            first[1:] = np.diff(np.floor(np.cumsum(1 / widths.clip(1)) + 1e-9)) > 0
            first[1:] |= np.diff(segment.present, axis=0).any(axis=1)
        self.starts, self.index = np.flatnonzero(first), np.cumsum(first) - 1
        self.counts = np.diff(self.starts, append=len(hertz))
        self.hertz, self.present = self.sum(hertz) / self.counts, segment.present[self.starts]
        self.design = sources.Design(setup, unknowns, self.hertz)

    def sum(self, by_frequency: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_frequency, self.starts, axis=0)

    def suit(self, poles: np.ndarray) -> bool:
        """Whether each pole is still within half its bandwidth of where the bands were laid."""
        assert self.poles is not None
        moved = np.abs(poles[:, None] - self.poles).min(axis=1)
        return bool(np.all(moved < 0.5 * np.abs(poles.real)))


class Terms(NamedTuple):
    """Minus the log-likelihood, its gradient, and the Fisher information."""

    cost: float
    gradient: np.ndarray
    information: np.ndarray
    reliable: np.ndarray  # that information, less what only the model error's spectrum gives


class SegmentFit:
    """One segment's likelihood, for a fixed structure and channels. `weigh` sets the levels.

    Attributes:
        transfer: H, of shape (bands, sensors, sources), without the sensors' own noise.
        forced, residual: The simulated response to the measured loads, and r. Each is
            (frequencies, sensors), scaled so that its square is a two-sided density per Hz.
        random: (bands, sensors). The density of the response to all that is random.
        whitener: L^-1, of shape (bands, sensors, sensors), where S = L L^H.
        start: The complex amplitude of each pole at the segment's start.
    """

    def __init__(
        self,
        setup: LinearSetup,
        unknowns: LinearUnknowns,
        references: np.ndarray,
        segment: Segment,
        bands: Bands,
        x: np.ndarray,
        poles: Poles,
    ) -> None:
        self.setup, self.unknowns, self.references = setup, unknowns, references
        self.segment, self.bands, self.poles = segment, bands, poles
        self.response = Response(segment, poles, x[unknowns["hold"]][0], setup.measured)
        self.transfer = sources.transfer(setup, unknowns, x[None], poles, bands.hertz)[:, :, 0]
        self.turn = -2j * np.pi * segment.hertz[:, None]
        self.delays = np.exp(self.turn * x[unknowns["delay"]]) * segment.present
        weights = self.response.forced_weights(poles)
        self.forced = self._combined(self.response.forced, weights)[..., 0]
        self.weigh(x[unknowns.levels])
        self.fit_start()

    def _combined(
        self, bases: list[np.ndarray], weights: np.ndarray, rows: "np.ndarray | slice" = slice(None)
    ) -> np.ndarray:
        """(frequencies, sensors, sets), from weights of shape (sets, sensors, basis)."""
        delays = self.delays[rows]
        out = np.zeros((*delays.shape, len(weights)), complex)
        for clock, basis in zip(self.segment.clocks, bases, strict=True):
            flat = (
                weights[:, clock.sensors]
                .transpose(2, 1, 0)
                .reshape(len(basis), len(clock.sensors) * len(weights))
            )
            out[:, clock.sensors] = (basis[:, rows].T @ flat).reshape(len(out), -1, len(weights))
        out *= delays[..., None]
        return out

    def densities(self, levels: np.ndarray) -> np.ndarray:
        """D, of shape (bands, sources): the loads', the modes' process noise, the sensors'."""
        return self.references * np.exp(self.bands.design.logs(levels).clip(-60, 60))

    def _factor(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """S^-1/2, the sources' columns that it whitens, and the sum of log det S."""
        present, n = self.bands.present, len(self.setup.sensors)
        columns = np.concatenate(
            [self.transfer, np.broadcast_to(np.eye(n), (len(present), n, n))], 2
        )
        columns *= present[:, :, None] * np.sqrt(self.densities(levels))[:, None]
        matrix = columns @ columns.conj().mT
        diagonal = np.einsum("bii->bi", matrix)
        diagonal += np.where(present, self.fixed, 1.0) + 1e-12 * diagonal
        root = np.linalg.cholesky(matrix)
        inverse = np.linalg.inv(root)
        log_det = 2 * self.bands.counts @ np.log(np.einsum("bii->bi", root).real).sum(axis=1)
        return inverse, inverse @ columns, float(log_det)

    def weigh(self, levels: np.ndarray) -> None:
        """Sets the spectral levels, with the residuals as they are."""
        self.levels, n = levels, len(self.setup.sensors)
        densities = self.densities(levels)[:, :-n]
        self.random = np.einsum("bis,bs->bi", abs(self.transfer) ** 2, densities)
        self.aliased = self._aliased()
        self.fixed = FLOOR * self.references[-n:] + self.aliased
        self.whitener, self.columns, self._log_det = self._factor(levels)

    @property
    def white(self) -> np.ndarray:
        """L^-1 r, of shape (frequencies, sensors)."""
        return (self.whitener[self.bands.index] @ self.residual[..., None])[..., 0]

    @property
    def cost(self) -> float:
        white = self.whitener @ self.periodogram * self.whitener.conj()
        return self._log_det + float(white.real.sum()) + self._start_cost

    def fit_start(self) -> None:
        """Fits the initial state, which is linear, and so sets the residuals."""
        segment, bands, whitener = self.segment, self.bands, self.whitener[self.bands.index]
        # The initial state is about as large as the first samples. It also stands for the random
        # response's two ends, whose leakage would otherwise fill the spectrum's valleys.
        variances = np.array([sensor.variance for sensor in self.setup.sensors])
        room = 100 * segment.initial + FLOOR * variances
        room += 20 * bands.counts @ self.random / segment.duration
        # A mode that a filter blocks counts too, or a slow sensor's aliases could pass for it.
        whole = self.poles._replace(outputs=self.poles.outputs + self.poles.blocked)
        shares = np.max(abs(self.response.shapes(whole)[0]) ** 2 / room[:, None], axis=0)
        sd = np.diag(shares.clip(1e-20 * shares.max() + 1e-300) ** -0.5)
        self.amplitudes = np.vstack([sd, 1j * sd])
        free = self._combined(self.response.free, self.response.free_weights(self.amplitudes))
        left = segment.data * segment.present - self.forced
        both = _stacked(whitener @ np.concatenate([free, left[..., None]], axis=2))
        gram = 2 * both.T @ both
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
        self.start, self.residual = start @ self.amplitudes, left - free @ (start * kept)
        self._start_cost = float(start @ start / 2)
        self.periodogram = bands.sum(self.residual[:, :, None] * self.residual[:, None].conj())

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

    def level_terms(self, levels: np.ndarray) -> Terms:
        """In the levels alone, with the residuals as they are. This is cheap."""
        whitener, columns, log_det = self._factor(levels)
        white = whitener @ self.periodogram @ whitener.conj().mT
        counts, design = self.bands.counts[:, None], self.bands.design
        overlap = abs(columns.conj().mT @ columns) ** 2 * counts[..., None]
        excess = np.sum(
            (counts[..., None] * columns - white @ columns) * columns.conj(), axis=1
        ).real
        cost = log_det + np.einsum("bii->", white).real
        information = design.information(overlap)
        return Terms(cost, design.gathered(excess[..., None])[0], information, information)

    def terms(self, x: np.ndarray, near: Poles, steps: np.ndarray, chosen: np.ndarray) -> Terms:
        """In the `chosen` unknowns, then the levels. Row k + 1 of `x` nudges the k-th."""
        count, levels = len(steps), self.level_terms(self.levels)
        gradient = np.r_[np.zeros(count), levels.gradient]
        information = linalg.block_diag(np.zeros((count, count)), levels.information)
        reliable = information
        if count:
            gradient[:count], information[:count, :count] = self._mean_terms(x, near, steps, chosen)
            reliable = information.copy() if self.setup.measured.all() else information
            # Where the sensors' own noise drowns all else, S does not depend on the structure.
            others = self.columns[:, :, : -len(self.setup.sensors)]
            driven = np.flatnonzero(np.sum(abs(others) ** 2, axis=(1, 2)) > 0.02)
            size = max(CELLS // (self.columns[0].size * len(x)), 1)
            for first in range(0, len(driven), size):
                slope, rows = self._spectrum_terms(x, near, steps, driven[first : first + size])
                gradient[:count] += slope
                information[:count] += rows
            information[count:, :count] = information[:count, count:].T
        return Terms(self.cost, gradient, information, reliable)

    def _mean_terms(
        self, x: np.ndarray, near: Poles, steps: np.ndarray, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and information from the simulated response, with the start profiled."""
        response, bands, unknowns = self.response, self.bands, self.unknowns
        weights = response.derivative_weights(near, x[:, unknowns["hold"].start], self.start)
        weights = (weights[1:] - weights[0]) / steps[:, None, None]
        delayed = np.equal.outer(np.arange(unknowns.size)[unknowns["delay"]], chosen)
        lag = self.turn * (self.segment.data * self.segment.present - self.residual)

        whitener = self.whitener[bands.index]
        weighted = (self.white[:, None].conj() @ whitener)[:, 0]
        slope = np.sum(weighted * lag, axis=0).real @ delayed
        for clock, basis in zip(self.segment.clocks, response.derivative_basis, strict=True):
            sums = (basis @ (weighted * self.delays)[:, clock.sensors]).real
            slope += np.einsum("pik,ki->p", weights[:, clock.sensors], sums)

        # The gradient is exact. The information is summed over a weighted sample of frequencies.
        power = abs(self.segment.load_spectra) ** 2 + 1e-300
        power = np.sum(power / power.mean(axis=1, keepdims=True), axis=0) + 1e-300
        share = (1 / bands.counts[bands.index] + power / bands.sum(power)[bands.index]) / 2
        chance = np.where(bands.counts[bands.index] > SAMPLED, SAMPLED * share, 1.0).clip(max=1)
        sampled = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        free, count = response.free_weights(self.amplitudes), len(steps)
        gram = np.diag(np.r_[np.zeros(count), np.ones(len(free))])
        for rows in np.array_split(sampled, 1 + len(sampled) * len(delayed) * len(gram) // CELLS):
            moved = self._combined(response.derivative_basis, weights, rows)
            moved += lag[rows, :, None] * delayed
            both = np.concatenate([moved, self._combined(response.free, free, rows)], axis=2)
            both = _stacked(whitener[rows] / np.sqrt(chance[rows, None, None]) @ both)
            gram += 2 * both.T @ both
        cross = gram[count:, :count]
        profiled = cross.T @ solve(gram[count:, count:], cross)
        return -2 * slope, gram[:count, :count] - profiled

    def _spectrum_terms(
        self, x: np.ndarray, near: Poles, steps: np.ndarray, part: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and rows of the information, from S in the bands `part`."""
        bands, whitener, columns = self.bands, self.whitener[part], self.columns[part]
        (b, n, _), count, counts = columns.shape, len(steps), bands.counts[part, None, None]
        moved = sources.transfer(self.setup, self.unknowns, x, near, bands.hertz[part])
        moved = moved[:, :, 1:] - moved[:, :, :1]
        sizes = np.sqrt(self.densities(self.levels)[part, :-n, None])
        half = moved.reshape(b, n * count, -1) @ (sizes * columns[:, :, :-n].conj().mT)
        half = (whitener * bands.present[part, None] @ half.reshape(b, n, -1)).reshape(
            b, n, count, n
        )
        # Hermitian matrices have the same inner products as the sums of their two parts.
        plus, minus = half.real + half.imag, half.real - half.imag
        change = (plus.transpose(2, 0, 1, 3) + minus.transpose(2, 0, 3, 1)) * np.sqrt(counts)
        change = np.ascontiguousarray(change) / steps[:, None, None, None]
        flat = change.reshape(count, -1)

        white = whitener @ self.periodogram[part] @ whitener.conj().mT
        excess = (counts * np.eye(n) - white.real - white.imag) / np.sqrt(counts)
        outer = columns[:, :, None] * columns[:, None].conj()
        outer = (outer.real + outer.imag).reshape(b, n * n, -1) * np.sqrt(counts)
        cross = change.reshape(count, b, -1).transpose(1, 0, 2) @ outer
        cross = bands.design.gathered(cross.mT, part)
        return flat @ excess.ravel(), np.hstack([flat @ flat.T, cross])


def _stacked(columns: np.ndarray) -> np.ndarray:
    """Complex (frequencies, sensors, columns) as a real matrix with the same inner products."""
    flat = columns.reshape(-1, columns.shape[2])
    return np.vstack([flat.real, flat.imag])
