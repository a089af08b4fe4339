"""Tells in which order samples belong: a sampled motion changes little from one to the next."""

import numpy as np


def smoother(steps: np.ndarray, others: np.ndarray) -> bool:
    """Whether these differences are smaller than those, by more than chance would make them."""
    steps, others = steps[np.isfinite(steps)], others[np.isfinite(others)]
    count = min(steps.size, others.size)
    if count < 3:
        return False
    # For white noise, the log of the ratio of mean sizes has a standard deviation near 1.2/sqrt(n).
    return bool(np.abs(others).mean() > np.abs(steps).mean() * np.exp(max(0.15, 3 / count**0.5)))
