"""Which parameters trade off against each other."""

import numpy as np

TRADE = 0.9  # correlation


def trade_offs(covariance: np.ndarray, i: int) -> list[int]:
    """The parameters whose errors largely make up for this one's."""
    sd = np.sqrt(np.diag(covariance)).clip(1e-300)
    correlation = covariance / np.outer(sd, sd)
    others: list[int] = []
    # Each partner in turn explains the most of what is left, until little is.
    while len(others) < 4 and correlation[i, i] > 1 - TRADE**2:
        left = np.diag(correlation).clip(1e-12)
        gains = np.where(np.arange(len(sd)) == i, 0.0, correlation[i] ** 2 / left)
        j = int(gains.argmax())
        if gains[j] < 0.05:
            break
        others.append(j)
        correlation = correlation - np.outer(correlation[j], correlation[j]) / left[j]
    return others if correlation[i, i] <= 1 - TRADE**2 else []
