"""What to say when the search ends with no fit that explains the data."""

from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.evaluation.start_check import far_start, spectral_peaks


def likely_cause(estimate: Estimate) -> str:
    """The units only if the data's own peaks are far from the study's modes. Else the search."""
    study, timeline, climbs = estimate.study, estimate.aligned.timeline, estimate.fit.climbs
    if study.structure.type == "python":
        advice = "Check its equations, its starting values and the channels' directions."
    elif far_start(study, timeline, peaks := spectral_peaks(study, timeline)):
        return (
            f"The data's lowest peak, at {peaks[0]:.3g} Hz, is far from where the model starts. "
            "Check the units of its stiffness and masses."
        )
    else:
        advice = "A start nearer to the truth may help, or a channel's place or clock may be wrong."
    hertz = [climb.frequency_hz for climb in climbs if climb.frequency_hz]
    ends = f", which ended between {min(hertz):.3g} and {max(hertz):.3g} Hz" if hertz else ""
    return f"The search found no good fit in {len(climbs)} climbs{ends}; see `search`. {advice}"
