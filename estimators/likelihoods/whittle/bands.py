"""Bands of frequency, within each of which the spectral matrix is taken as constant."""

from functools import cached_property

import numpy as np

from polyrate.estimators.likelihoods.whittle.levels import Design, Layout, Quadrature
from polyrate.estimators.likelihoods.whittle.segments import Segment

BAND = 1 / 4  # a band's width, over its distance from the nearest pole
# The Fisher information is smoother than the data, so a quadrature with fewer points gives it.
COARSE = 3 / 4  # their spacing, likewise
FINEST = 2**23  # entries of all bands' matrices together, where they are not laid by the poles
SAMPLED = 4  # frequencies in a band that give the information of the simulated response


class Bands:
    """A segment's frequencies in bands that suit these poles. With no poles, they are as narrow as
    memory allows, which is one frequency each in all but the largest fits.

    Attributes:
        starts, counts: By band, its first frequency and how many it has.
        index: By frequency, its band.
    """

    def __init__(self, layout: Layout, segment: Segment, poles: np.ndarray | None) -> None:
        self.segment, self.poles, hertz = segment, poles, segment.hertz
        self._distance = np.zeros(len(hertz))  # from the nearest pole, in Hz
        if poles is not None:
            upper = poles[poles.imag >= -1e-7 * abs(poles), None] / (2 * np.pi)
            self._distance = np.sqrt(np.min((hertz - upper.imag) ** 2 + upper.real**2, axis=0))
        widths = BAND * np.minimum(self._distance, hertz / 2)
        if poles is None:
            cells = segment.data.size * len(layout.references)
            widths = np.minimum(BAND * hertz / 2, cells / FINEST / segment.duration)
        self.starts = self._starts(widths)
        self.counts = np.diff(self.starts, append=len(hertz))
        self.index = np.repeat(np.arange(len(self.starts)), self.counts)
        self.hertz, self.present = self.sum(hertz) / self.counts, segment.present[self.starts]
        self.design = Design(layout, self.hertz)

    def _starts(self, widths: np.ndarray) -> np.ndarray:
        """The first frequency of each band, from the width in Hz that each frequency allows."""
        places = np.floor(np.cumsum(1 / (widths * self.segment.duration).clip(1)) + 1e-9)
        return np.flatnonzero(np.r_[True, (places[1:] > places[:-1]) | self.segment.presence_steps])

    def sum(self, by_frequency: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_frequency, self.starts, axis=0)

    def suit(self, poles: np.ndarray) -> bool:
        """Whether each pole is still within half its bandwidth of where the bands were laid."""
        assert self.poles is not None
        moved = np.abs(poles[:, None] - self.poles).min(axis=1)
        return bool(np.all(moved < 0.5 * np.abs(poles.real)))

    def runs(self, frequencies: np.ndarray) -> list[tuple[int, int, int]]:
        """Of these frequencies, which are in order: each band, and where its own start and stop."""
        bands = self.index[frequencies]
        edges = np.flatnonzero(np.diff(bands, prepend=-1, append=-1)).tolist()
        return list(zip(bands[edges[:-1]].tolist(), edges, edges[1:], strict=False))

    @cached_property
    def every_run(self) -> list[tuple[int, int, int]]:
        return self.runs(np.arange(len(self.index)))

    @cached_property
    def coarse(self) -> Quadrature:
        """Runs of bands, each of which the band in its middle stands for."""
        starts = self._starts(COARSE * np.minimum(self._distance, self.segment.hertz / 4))
        return Quadrature(self.design, np.unique(self.index[starts]), self.counts)

    @cached_property
    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """Some frequencies, more where the loads are strong, and how many each stands for."""
        power = abs(self.segment.load_spectra) ** 2 + 1e-300
        power = np.sum(power / power.mean(axis=1, keepdims=True), axis=0) + 1e-300
        counts = self.counts[self.index]
        share = (1 / counts + power / self.sum(power)[self.index]) / 2
        chance = np.where(counts > SAMPLED, SAMPLED * share, 1.0).clip(max=1)
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        return chosen, 1 / chance[chosen]
