"""Which errors of masses, gains, clocks and frequencies the data calls for."""

import numpy as np

from polyrate.estimators.inference.posterior import PLAUSIBLE, Posterior


def is_called_for(posterior: Posterior, group: str) -> bool:
    """Whether the data shows this group's errors, and does not only leave room for them.

    It does if zero errors are implausible under their posterior.
    """
    members = posterior.free & (posterior.unknowns.group == group)
    sd = posterior.unknowns.sd[members]
    covariance = posterior.covariance[np.ix_(members, members)] / np.outer(sd, sd)
    x = posterior.x[members] / sd
    return bool(members.any() and x @ np.linalg.solve(covariance, x) > 2 * PLAUSIBLE)


def mass_factors(posterior: Posterior) -> dict[str, float]:
    """On the study's masses, where it gives their uncertainty or the data calls for them."""
    logs, stated = posterior["mass"], posterior.likelihood.setup.mass_uncertainty
    if not (logs.any() and (stated or is_called_for(posterior, "scale"))):
        return {}
    return dict(zip(posterior.unknowns.names["mass"], np.exp(logs).tolist(), strict=True))
