"""What a search ends with, for either likelihood. All later steps read it, and none refits."""

from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import numpy as np

from polyrate.estimators.channels.corrections import ChannelCorrections
from polyrate.estimators.covariance import sampling_sd
from polyrate.estimators.inference.posterior import L, Posterior
from polyrate.estimators.signals.matching import Correction

Z95 = 1.96


class StiffnessStep(NamedTuple):
    time: float
    parameter: int  # among the estimated ones
    size: float  # the logarithm of its factor


@dataclass(frozen=True)
class Fit(Generic[L]):
    posterior: Posterior[L]  # at its highest mode
    corrections: ChannelCorrections  # which the likelihood's channels have had
    secondary_modes: list[Posterior[L]] = field(default_factory=list)  # about as high
    steps: list[StiffnessStep] = field(default_factory=list)  # within the record, if certain
    searched: bool = True  # or else it climbed from another record's values alone

    @property
    def likelihood(self) -> L:
        return self.posterior.likelihood

    def parameter_covariance(self, changes: int | None = None, wide: bool = True) -> np.ndarray:
        """Of the parameters' unknowns, after so many changes; by default after all.

        If `wide`, each 95% interval reaches every secondary mode.
        """
        rows = self.posterior.unknowns.final_parameters(changes)
        covariance = rows @ self.posterior.covariance @ rows.T
        covariance += np.diag(self.likelihood.form_variances)
        return covariance + self.secondary_spread(changes) if wide else covariance

    def secondary_spread(self, changes: int | None = None) -> np.ndarray:
        """The covariance that stretches the parameters' intervals to the secondary modes."""
        best, unknowns = self.posterior, self.posterior.unknowns
        rows = unknowns.final_parameters(changes)
        if not self.secondary_modes:
            return np.zeros((len(rows), len(rows)))
        offsets = np.array([rows @ (other.x - best.x) for other in self.secondary_modes])
        # An interval is stated in the value, which a logarithm's offset moves further upwards.
        values = best.parameters(changes)
        moved = unknowns.to_values(rows @ best.x + offsets) - values
        reach = np.max(np.maximum(abs(offsets), moved / unknowns.slopes_at(values)), axis=0) / Z95
        moments = offsets.T @ offsets
        scale = reach / np.sqrt(np.diag(moments)).clip(1e-300)
        return moments * np.outer(scale, scale)

    def random_sd(self) -> np.ndarray:
        """Of the parameters' unknowns, the part of the sd that the record's noise causes.

        The rest comes from the prior, as a wrong mass does, and is the same in every record.
        """
        rows = self.posterior.unknowns.final_parameters() @ self.posterior.covariance
        return sampling_sd(rows, self.posterior.information)

    def total_corrections(self) -> list[Correction]:
        return total_corrections(self.posterior, self.corrections.each)


def total_corrections(posterior: Posterior, before: list[Correction]) -> list[Correction]:
    """Each channel's correction from `before` the fit, with the gain and delay that it added."""
    gains = posterior.unknowns.gains(posterior.x)
    delays = np.pad(posterior["delay"], (0, len(before) - len(posterior["delay"])))
    return [
        replace(correction, gain=correction.gain * gain, delay=correction.delay + delay)
        for correction, gain, delay in zip(before, gains, delays, strict=True)
    ]
