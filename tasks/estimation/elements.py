"""What each element with `hysteresis` went through."""

from typing import Any

import numpy as np

from polyrate.estimators.diagnostics.bands import Bands
from polyrate.estimators.track import Track
from polyrate.schemas.summary import Banded, ElementResult
from polyrate.structures.structure import Probe

QUANTITIES = "deformation", "force"  # its columns are <quantity>_<element>
ELASTIC = 0.03  # of the force at its peak: an element that lost no more than this did not yield


def columns(names: list[str], values: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    """From arrays of (steps, quantities, elements)."""
    return {
        f"{quantity}_{name}{ending}": array[:, k, e]
        for k, quantity in enumerate(QUANTITIES)
        for e, name in enumerate(names)
        for ending, array in (("", values), ("_sd", sd))
    }


class Peaks:
    """The largest deformations and forces so far, each with its sd."""

    def __init__(self, elements: int) -> None:
        self.values, self.sd = np.zeros((2, len(QUANTITIES), elements))

    def add(self, values: np.ndarray, sd: np.ndarray) -> None:
        rows = np.abs(values).argmax(axis=0)[None]
        peaks, sds = (np.take_along_axis(x, rows, 0)[0] for x in (np.abs(values), sd))
        self.sd, self.values = (
            np.where(peaks > self.values, sds, self.sd),
            np.fmax(peaks, self.values),
        )

    def of(self, e: int) -> dict[str, Any]:
        pairs = zip(QUANTITIES, self.values[:, e], self.sd[:, e], strict=True)
        return {f"peak_{quantity}": Banded(value=x, sd=sd) for quantity, x, sd in pairs}


class ElasticElements:
    """Of a record in which none yielded, from the linear model's tracks."""

    def __init__(self, bands: Bands) -> None:
        self.bands, self.law = bands, bands.model.structure.hysteresis
        self.peaks = Peaks(len(self.law.names) if self.law else 0)

    def add(self, track: Track) -> dict[str, np.ndarray]:
        """Counts the next track in, and gives its columns."""
        model, law = self.bands.model, self.law
        if law is None:
            return {}
        readout = model.readout_for(dict(zip(law.names, map(Probe, law.rows), strict=True)))
        stiffness = law.properties(model.values(track.means))[0]
        values, sd = (
            np.stack([x, stiffness * x], axis=1)
            for x in (model.measure(track.means, readout), self.bands.of_readout(track, readout))
        )
        self.peaks.add(values, sd)
        return columns(law.names, values, sd)

    def results(self) -> dict[str, ElementResult]:
        names = self.law.names if self.law else []
        return {n: ElementResult(yielded=False, **self.peaks.of(e)) for e, n in enumerate(names)}


class YieldingElements:
    """Its arrays have the quantities, and then the deformation that would be left at rest."""

    def __init__(self, names: list[str], properties: np.ndarray, limit_sd: np.ndarray) -> None:
        """`limit_sd` is that of each yield deformation's logarithm."""
        self.names, self.limit_sd, self.peaks = names, limit_sd, Peaks(len(names))
        self.stiffness, self.limit, _ = properties
        self.first_yield, self.lost = np.full(len(names), np.inf), np.zeros(len(names))
        self.work, self.last = np.zeros(1), np.zeros(0)

    def add(
        self, time: np.ndarray, values: np.ndarray, sd: np.ndarray, offsets: np.ndarray
    ) -> dict[str, np.ndarray]:
        self.peaks.add(values[:, :2], sd[:, :2])
        self.residual = values[-1, 2], sd[-1, 2]
        beyond = np.abs(values[:, 0]) > self.limit
        self.first_yield = np.minimum(
            self.first_yield, np.where(beyond, time[:, None], np.inf).min(0)
        )
        lost = np.abs(values[:, 0] - values[:, 1] / self.stiffness).max(axis=0)
        self.lost = np.maximum(self.lost, lost)
        # The area of the loops, for the estimate and then for each draw.
        paths = np.concatenate([values[None], values + offsets])[:, :, :2]
        paths = np.concatenate([self.last, paths], axis=1) if len(self.last) else paths
        deformation, force = np.moveaxis(paths, 2, 0)
        middle = (force[:, 1:] + force[:, :-1]) / 2
        moves = np.diff(deformation - force / self.stiffness, axis=1)
        self.work, self.last = self.work + np.sum(middle * moves, axis=1), paths[:, -1:]
        return columns(self.names, values, sd)

    def results(self, exponents: np.ndarray) -> dict[str, ElementResult]:
        found = {}
        for e, name in enumerate(self.names):
            (peak, force), (peak_sd, force_sd) = self.peaks.values[:, e], self.peaks.sd[:, e]
            ductility, share = peak / self.limit[e], np.hypot(peak_sd / peak, self.limit_sd[e])
            sure = abs(np.log(ductility)) > 1.96 * share
            elastic = self.lost[e] < ELASTIC * peak and not (sure and ductility > 1)
            energy = self.work[0, e]
            energy_sd = np.linalg.norm(
                [*(self.work[1:, e] - energy), force * peak_sd, peak * force_sd]
            )
            found[name] = ElementResult(
                yielded=False if elastic else bool(ductility > 1) if sure else None,
                time=self.first_yield[e] if ductility > 1 and not elastic else None,
                **self.peaks.of(e),
                residual_deformation=Banded(value=self.residual[0][e], sd=self.residual[1][e]),
                dissipated_energy=Banded(value=0.0 if elastic else energy, sd=float(energy_sd)),
                ductility=None if elastic else Banded(value=ductility, sd=share * ductility),
                exponent=None if elastic else exponents[e],
            )
        return found
