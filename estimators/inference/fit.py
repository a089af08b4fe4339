"""What a search ends with, for either likelihood. All later steps read it, and none refits."""

from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import numpy as np

from polyrate.estimators.channels.corrections import ChannelCorrections
from polyrate.estimators.covariance import sampling_sd
from polyrate.estimators.inference.posterior import L, Posterior
from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.estimators.signals.matching import Correction
from polyrate.schemas.summary import Climb
from polyrate.schemas.warm_start import WarmStart

Z95 = 1.96


class StiffnessStep(NamedTuple):
    time: float
    parameter: int  # among the estimated ones
    size: float  # the logarithm of its factor


class Known(NamedTuple):
    """What some records have shown of an installation, for the fit of another."""

    prior: Gaussian  # of the shared unknowns, for channels that have had the corrections
    channels: list[str]  # the sensors, then the loads
    corrections: list[Correction]  # by channel
    start: WarmStart  # for the unknowns that are each record's own, such as its noise


@dataclass(frozen=True)
class Fit(Generic[L]):
    posterior: Posterior[L]  # at its highest mode
    corrections: ChannelCorrections  # which the likelihood's channels have had
    secondary_modes: list[Posterior[L]] = field(default_factory=list)  # about as high
    steps: list[StiffnessStep] = field(default_factory=list)  # within the record, if certain
    searched: bool = True  # or else it climbed from another record's values alone
    climbs: list[Climb] = field(default_factory=list)  # of the search, in order

    @classmethod
    def of_prior(cls, like: "Fit[L]", prior: Gaussian, scales: dict[str, float]) -> "Fit[L]":
        """A fit of the same record whose posterior is this prior, so that it reads as any other."""
        likelihood = like.likelihood.with_prior(prior)
        unknowns = likelihood.unknowns
        x = np.where(unknowns.learnt, unknowns.mean, likelihood.x)
        x[unknowns.slices.get("steps", slice(0))] = 0.0
        nothing = np.zeros((len(x), len(x)))
        posterior = Posterior(likelihood.at(x), unknowns.learnt, scales, information=nothing)
        return Fit(posterior, like.corrections, searched=False)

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

    def as_known(self) -> Known:
        """The installation as it was at the end of this record."""
        posterior, unknowns = self.posterior, self.posterior.unknowns
        rows, place, shared = np.eye(unknowns.size), unknowns["parameters"], unknowns.keys != ""
        rows[place] = unknowns.final_parameters()
        covariance = rows @ posterior.covariance @ rows.T
        covariance[place, place] += self.secondary_spread()
        prior = Gaussian(
            unknowns.keys[shared].tolist(),
            rows[shared] @ posterior.x,
            covariance[np.ix_(shared, shared)],
        )
        # An open delay is not shared, so all of it goes into the correction.
        added = (posterior.x * unknowns.open_delays)[unknowns["delay"]]
        added = np.pad(added, (0, len(self.corrections.each) - len(added)))
        pairs = zip(self.corrections.each, added, strict=True)
        corrections = [replace(c, delay=c.delay + float(delay)) for c, delay in pairs]
        blocks = unknowns.blocks(posterior.x * ~unknowns.open_delays)
        values = {block: x.tolist() for block, x in blocks.items()}
        start = WarmStart(values=values, scales=posterior.scales)
        return Known(prior, unknowns.names["gain"], corrections, start)


def total_corrections(posterior: Posterior, before: list[Correction]) -> list[Correction]:
    """Each channel's correction from `before` the fit, with the gain and delay that it added."""
    gains = posterior.unknowns.gains(posterior.x)
    delays = np.pad(posterior["delay"], (0, len(before) - len(posterior["delay"])))
    return [
        replace(correction, gain=correction.gain * gain, delay=correction.delay + delay)
        for correction, gain, delay in zip(before, gains, delays, strict=True)
    ]
