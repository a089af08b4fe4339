"""Each source's spectral density: piecewise linear in its logarithm, with the levels as weights.

The sources are the loads (an unknown one itself, or a measured one's noise), process noise on each
mode, and each sensor's own noise. The last two are also the model error.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import BREAKPOINTS, LinearUnknowns


class Family(NamedTuple):
    """Spectra that have the same breakpoints."""

    top: float  # the highest breakpoint, in Hz; zero for spectra that are flat
    members: np.ndarray  # (sources, spectra): flags the sources that have each spectrum
    levels: np.ndarray  # (spectra, terms): which level is its constant, and each of its slopes


class Layout:
    """Which levels belong to which source, at any frequencies."""

    def __init__(self, setup: LinearSetup, unknowns: LinearUnknowns) -> None:
        def places(block: str, width: int = 1) -> np.ndarray:
            return (np.arange(unknowns.size) - unknowns.levels.start)[unknowns[block]].reshape(
                -1, width
            )

        n, count, modes = len(setup.sensors), len(setup.loads), len(setup.omega)
        each, measured = np.eye(count + modes + n), np.flatnonzero(setup.measured)
        spectra: dict[float, list[tuple[np.ndarray, np.ndarray]]] = {}
        flat = zip(
            [*measured, *range(count, count + modes)],
            [*places("load")[: len(measured)], *places("process")],
            strict=True,
        )
        spectra[0.0] = [(each[source], levels) for source, levels in flat]
        sloped = np.hstack(
            [places("load")[len(measured) :], places("load_spectrum", BREAKPOINTS - 1)]
        )
        for loads, levels in zip(setup.unknown_inputs, sloped, strict=True):
            spectra.setdefault(setup.top, []).append((each[loads].sum(axis=0), levels))
        sloped = np.hstack([places("noise"), places("colour", BREAKPOINTS - 1)])
        for i, sensor in enumerate(setup.sensors):
            top = min(setup.top, 0.5 / sensor.interval) if sensor else 0.0
            spectra.setdefault(top, []).append((each[i - n], sloped[i, : None if top else 1]))
        self.families = [
            Family(top, np.array([row[0] for row in rows]).T, np.array([row[1] for row in rows]))
            for top, rows in spectra.items()
        ]
        self.size, self.references = unknowns.size - unknowns.levels.start, _references(setup)


class Design:
    """The sources' log spectra at some frequencies, as a linear function of the levels."""

    def __init__(self, layout: Layout, hertz: np.ndarray) -> None:
        self.layout, ones = layout, np.ones((len(hertz), 1))
        self.terms = [
            (family, np.hstack([ones, _ramps(hertz, family.top)]) if family.top else ones)
            for family in layout.families
        ]

    def densities(self, levels: np.ndarray) -> np.ndarray:
        """(frequencies, sources): two-sided, per Hz, in each source's SI unit squared."""
        logs = sum(
            basis @ (family.members @ levels[family.levels]).T for family, basis in self.terms
        )
        return self.layout.references * np.exp(np.clip(logs, -60, 60))

    def gathered(self, slopes: np.ndarray) -> np.ndarray:
        """From slopes in the log spectra, (frequencies, any, sources), to (any, levels)."""
        return _gathered(self.terms, slopes, self.layout.size)


class Quadrature:
    """Sums of the Fisher information over runs of bands, with one band's matrices for each run.

    The design's kinks are still summed band by band, or some levels would seem to have none.

    Attributes:
        bands, counts: By run, the band in its middle and its number of frequencies.
    """

    def __init__(self, design: Design, starts: np.ndarray, counts: np.ndarray) -> None:
        """`starts` has each run's first band, and `counts` each band's number of frequencies."""
        self.size, self.counts = design.layout.size, np.add.reduceat(counts, starts)
        self.bands = np.searchsorted(np.cumsum(counts), np.cumsum(self.counts) - self.counts / 2)

        def summed(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(counts[:, None] * values.reshape(len(counts), -1), starts)

        self._means = [(f, summed(basis) / self.counts[:, None]) for f, basis in design.terms]
        self._products = [
            (first, second, summed(left[:, :, None] * right[:, None]))
            for (first, left), (second, right) in combinations_with_replacement(design.terms, 2)
        ]

    def gathered(self, slopes: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """As `Design.gathered`, from slopes that are summed over each of these runs."""
        return _gathered([(family, mean[runs]) for family, mean in self._means], slopes, self.size)

    def information(self, overlap: np.ndarray) -> np.ndarray:
        """(levels, levels), from one frequency's in the log spectra: (runs, sources, sources)."""
        information = np.zeros((self.size, self.size))
        for first, second, products in self._products:
            pairs = (first.members.T @ overlap @ second.members).reshape(len(overlap), -1)
            (a, k), (b, j) = first.levels.shape, second.levels.shape
            block = (pairs.T @ products).reshape(a, b, k, j).swapaxes(1, 2).reshape(a * k, b * j)
            information[first.levels.reshape(-1, 1), second.levels.ravel()] = block
            information[second.levels.reshape(-1, 1), first.levels.ravel()] = block.T
        return information


def _gathered(terms: list[tuple[Family, np.ndarray]], slopes: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros((slopes.shape[1], size))
    for family, basis in terms:
        summed = (slopes @ family.members).reshape(len(slopes), -1).T @ basis
        sums[:, family.levels] = summed.reshape(len(sums), *family.levels.shape)
    return sums


def _ramps(hertz: np.ndarray, top: float) -> np.ndarray:
    """A column for each slope of a piecewise-linear log spectrum, zero in the middle of the band.

    Breakpoints are spaced logarithmically at low frequencies, and evenly at high ones.
    """
    share = (hertz / top).clip(1e-3, 1)
    place = (0.65 * (1 + np.log10(share) / 3) + 0.35 * share) * (BREAKPOINTS - 1)
    starts = np.arange(BREAKPOINTS - 1)
    return (place[:, None] - starts).clip(0, 1) - (starts < BREAKPOINTS // 2)


def _references(setup: LinearSetup) -> np.ndarray:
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
