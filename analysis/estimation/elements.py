"""Running statistics of what each element with `hysteresis` went through."""

from typing import Any

import numpy as np

from polyrate.estimators.inference.fit import Z95, Fit
from polyrate.estimators.likelihoods.innovations.likelihood import FORM
from polyrate.estimators.likelihoods.innovations.yielding import hysteretic
from polyrate.estimators.motion.columns import ELEMENT_QUANTITIES, Stretch
from polyrate.schemas.summary import Banded, ElementResult
from polyrate.structures.hysteretic import HystereticModel

ELASTIC = 0.03  # of the force at its peak: an element that lost no more than this did not yield


class ElasticElements:
    """Of a record in which none yielded: the largest deformations and forces, each with its sd."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.peaks, self.peak_sd = np.zeros((2, len(ELEMENT_QUANTITIES), len(names)))

    def add(self, stretch: Stretch) -> None:
        if stretch.elements:
            values, sd = (x[:, : len(ELEMENT_QUANTITIES)] for x in stretch.elements)
            rows = np.abs(values).argmax(axis=0)[None]
            peaks, peak_sd = (np.take_along_axis(x, rows, 0)[0] for x in (np.abs(values), sd))
            self.peak_sd = np.where(peaks > self.peaks, peak_sd, self.peak_sd)
            self.peaks = np.fmax(peaks, self.peaks)

    def results(self) -> dict[str, ElementResult]:
        return {n: ElementResult(yielded=False, **self._peaks(e)) for e, n in enumerate(self.names)}

    def _peaks(self, e: int) -> dict[str, Any]:
        rows = zip(ELEMENT_QUANTITIES, self.peaks[:, e], self.peak_sd[:, e], strict=True)
        return {f"peak_{quantity}": Banded(value=x, sd=sd) for quantity, x, sd in rows}


class YieldingElements(ElasticElements):
    def __init__(self, model: HystereticModel, limit_sd: np.ndarray) -> None:
        """`limit_sd` is that of each yield deformation's logarithm."""
        super().__init__(model.law.names)
        self.limit_sd, self.exponents = limit_sd, model.exponents
        self.stiffness, self.limit, _ = model.law.properties(model.start)
        self.first_yield, self.lost = np.full(len(limit_sd), np.inf), np.zeros(len(limit_sd))
        self.work, self.last = np.zeros(1), np.zeros(0)

    def add(self, stretch: Stretch) -> None:
        super().add(stretch)
        assert stretch.elements and stretch.element_draws is not None
        values, sd = stretch.elements
        self.residual = values[-1, 2], sd[-1, 2]
        beyond = np.where(np.abs(values[:, 0]) > self.limit, stretch.track.time[:, None], np.inf)
        self.first_yield = np.minimum(self.first_yield, beyond.min(axis=0))
        lost = np.abs(values[:, 0] - values[:, 1] / self.stiffness).max(axis=0)
        self.lost = np.maximum(self.lost, lost)
        # The area of the loops, for the estimate and then for each draw.
        paths = np.concatenate([values[None], values + stretch.element_draws])[:, :, :2]
        paths = np.concatenate([self.last, paths], axis=1) if len(self.last) else paths
        deformation, force = np.moveaxis(paths, 2, 0)
        middle = (force[:, 1:] + force[:, :-1]) / 2
        moves = np.diff(deformation - force / self.stiffness, axis=1)
        self.work, self.last = self.work + np.sum(middle * moves, axis=1), paths[:, -1:]

    def results(self) -> dict[str, ElementResult]:
        return {name: self._result(e) for e, name in enumerate(self.names)}

    def _result(self, e: int) -> ElementResult:
        (peak, force), (peak_sd, force_sd) = self.peaks[:, e], self.peak_sd[:, e]
        ductility, share = peak / self.limit[e], np.hypot(peak_sd / peak, self.limit_sd[e])
        sure = abs(np.log(ductility)) > Z95 * share
        elastic = self.lost[e] < ELASTIC * peak and not (sure and ductility > 1)
        energy = self.work[0, e]
        energy_sd = np.linalg.norm([*(self.work[1:, e] - energy), force * peak_sd, peak * force_sd])
        return ElementResult(
            yielded=False if elastic else bool(ductility > 1) if sure else None,
            time=self.first_yield[e] if ductility > 1 and not elastic else None,
            **self._peaks(e),
            residual_deformation=Banded(value=self.residual[0][e], sd=self.residual[1][e]),
            dissipated_energy=Banded(value=0.0 if elastic else energy, sd=float(energy_sd)),
            ductility=None if elastic else Banded(value=ductility, sd=share * ductility),
            exponent=None if elastic else self.exponents[e],
        )


def element_tally(fit: Fit) -> ElasticElements:
    model = fit.likelihood.setup.model
    if isinstance(model, HystereticModel):
        sd = np.full(len(model.start), FORM[1])
        sd[model.estimated] = np.sqrt(np.diag(fit.parameter_covariance()))
        return YieldingElements(hysteretic(fit.likelihood), sd[model.law.owners[1]])
    law = model.structure.hysteresis if hasattr(model, "structure") else None
    return ElasticElements(law.names if law else [])
