"""What the parameters' covariance means: their trade-offs, and the frequencies' sds."""

import numpy as np

from polyrate.structures.model import StructureModel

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


def modal(
    model: StructureModel, theta: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Natural frequencies in Hz, their standard deviations, and damping ratios."""
    structure, values = model.structure, model.values(theta)
    omega, shapes = structure.modes(values)
    slopes = np.zeros((len(values), len(omega)))
    np.add.at(slopes, structure.springs.owners, (structure.springs.rows @ shapes) ** 2)
    twice = 2 * np.where(omega > 0, omega, np.inf)
    slopes = slopes[model.estimated] / twice
    sd = np.sqrt(np.sum(slopes * (covariance @ slopes), axis=0).clip(0))
    ratios = np.sum(shapes * (structure.damping(values) @ shapes), axis=0) / twice
    return omega / (2 * np.pi), sd / (2 * np.pi), ratios
