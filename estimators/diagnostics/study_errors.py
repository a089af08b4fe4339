"""The errors of masses, gains, clocks and frequencies that the data calls for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyrate.estimators.calibration.calibrate import PLAUSIBLE
from polyrate.estimators.calibration.layout import Layout
from polyrate.estimators.diagnostics.findings import Finding

FAR = 4.0  # typical sds: errors of the study beyond this are mistakes, and no longer tolerances
KINDS = {  # by part of the unknowns: its words, and its group
    "mass": ("masses", "scale"),
    "gain": ("gains", "scale"),
    "delay": ("clocks", "delay"),
    "frequency": ("frequencies", "frequency"),
}


class StudyErrors(NamedTuple):
    """Of a fit, linear or not."""

    unknowns: Layout
    x: np.ndarray
    free: np.ndarray
    covariance: np.ndarray
    scales: dict[str, float]
    labels: dict[str, list[str]]  # for each of KINDS that it has

    def is_called_for(self, group: str) -> bool:
        """Whether the data shows errors of this kind, and does not only leave room for them."""
        own = self.free & (self.unknowns.group == group)
        sd = self.unknowns.sd[own]
        covariance, x = self.covariance[np.ix_(own, own)] / np.outer(sd, sd), self.x[own] / sd
        return bool(own.any() and x @ np.linalg.solve(covariance, x) > 2 * PLAUSIBLE)

    def mass_factors(self, stated: bool) -> dict[str, float]:
        """Where the study gives their uncertainty, or the data calls for them."""
        logs = self.x[self.unknowns["mass"]]
        wanted = logs.any() and (stated or self.is_called_for("scale"))
        return dict(zip(self.labels["mass"], np.exp(logs).tolist(), strict=True)) if wanted else {}

    def findings(self, interval: float) -> Iterator[Finding]:
        for name, labels in self.labels.items():
            (words, group), own = KINDS[name], self.unknowns[name]
            values = self.x[own] * (self.unknowns.group[own] != "")
            # Errors that would print as zero are not worth a remark.
            size = abs(values).max(initial=0) / (interval if name == "delay" else 1)
            if size < 5e-4 or not self.is_called_for(group):
                continue
            items = ", ".join(
                f"{labels[k]} ({values[k]:+.2g} s)"
                if name == "delay"
                else f"{labels[k]} ({np.expm1(values[k]):+.1%})"
                for k in np.argsort(-abs(values))[:4]
                if abs(values[k]) > abs(values).max() / 4
            )
            if self.scales[group] > FAR and name != "delay":
                text = f"The data calls for large errors in the model's {words}: {items}."
                advice = "The model's form, or a value in the study, is wrong."
                yield Finding("doubtful", f"{text} {advice}")
            elif name == "frequency":
                text = f"The data calls for errors in the model's frequencies: {items}."
                advice = "Those reported are shifted by so much from what the parameters give."
                yield Finding("good", f"{text} {advice}")
            else:
                text = f"The data calls for errors in the {words}: {items}."
                advice = "They were estimated, and the intervals allow for them."
                yield Finding("good", f"{text} {advice}")
