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
        logs = sum(basis @ (family.members @ levels[family.levels]).T for family, basis in self.terms)
        return self.layout.references * np.exp(np.clip(logs, -60, 60))

    def gathered(self, slopes: np.ndarray, rows: "np.ndarray | slice" = slice(None)) -> np.ndarray:
        """From slopes in the log spectra, (frequencies, any, sources), to (any, levels)."""
        sums = np.zeros((slopes.shape[1], self.layout.size))
        for family, basis in self.terms:
            summed = (slopes @ family.members).reshape(len(slopes), -1).T @ basis[rows]
            sums[:, family.levels] = summed.reshape(len(sums), *family.levels.shape)
        return sums

    def information(self, overlap: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(levels, levels), from that in the log spectra, of shape (rows, sources, sources)."""
        information, count = np.zeros((self.layout.size,) * 2), len(rows)
        for (first, left), (second, right) in combinations_with_replacement(self.terms, 2):
            pairs = (first.members.T @ overlap @ second.members).reshape(count, -1)
            block = pairs.T @ (left[rows, :, None] * right[rows, None]).reshape(count, -1)
            (a, k), (b, j) = first.levels.shape, second.levels.shape
            block = block.reshape(a, b, k, j).transpose(0, 2, 1, 3).reshape(a * k, b * j)
            information[first.levels.reshape(-1, 1), second.levels.ravel()] = block
            information[second.levels.reshape(-1, 1), first.levels.ravel()] = block.T
        return information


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
