"""Where an error of the model, a gain or a clock stops being a tolerance, and becomes a fault."""

import numpy as np

from polyrate.estimators.inference.posterior import Posterior
from polyrate.estimators.likelihoods.unknowns import DELAY, GAIN
from polyrate.estimators.signals.matching import Correction

# Output errors. The first is beyond what a sound sensor's own errors explain, and the second is too
# large to be allowed for as noise.
NOTABLE, ROUGH = 0.1, 0.4
CLEARLY = 1 / 3  # of a sensor's error: a correction that leaves no more has found its cause
GROSS_GAIN = 10 * GAIN  # as a logarithm. A smaller error is within reach of the prior
LARGE = 1.5  # typical sds: errors of the study that are so large may stand in for something else


def needs_large_errors(posterior: Posterior, group: str) -> bool:
    """Whether the RMS of this group's errors is large."""
    members = posterior.free & (posterior.unknowns.group == group)
    sizes = (posterior.x / posterior.unknowns.sd.clip(1e-300))[members]
    return bool(members.any() and np.sqrt(np.mean(sizes**2)) > LARGE)


def gross_part(correction: Correction, interval: float) -> Correction | None:
    """The part of a correction that the prior does not allow for, if there is any."""
    gain, delay = correction.gain, correction.delay
    gain = gain if abs(np.log(abs(gain))) > GROSS_GAIN else float(np.sign(gain))
    delay = delay * (abs(delay) > DELAY * interval)
    return Correction(gain, delay) if gain != 1 or delay else None
