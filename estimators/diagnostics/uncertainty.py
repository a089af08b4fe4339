"""How far to trust the parameters, beyond what the filter itself claims."""

import numpy as np
from scipy import special

from polyrate.structures.model import StructureModel

PARTS = 12
TRADE = 0.9  # correlation


def widening(means: np.ndarray, variances: np.ndarray) -> float:
    """The factor by which one parameter's path wanders more than its own spread allows.

    If the model is right, the estimate's steps are independent, and each has the variance that
    the spread loses in it. The path is cut into parts of equal information to test this.
    """
    if not np.all(variances > 0):
        return 1.0
    information = np.maximum.accumulate(1 / variances)
    goals = np.linspace(information[0], information[-1], PARTS + 1)
    cuts = np.unique(np.searchsorted(information, goals).clip(max=len(means) - 1))[1:]
    lost = -np.diff(1 / information[cuts])
    if len(lost) < 3 or not np.all(lost > 0):
        return 1.0
    total = np.sum(np.diff(means[cuts]) ** 2 / lost)
    return float(np.sqrt(total / len(lost))) if total > special.chdtri(len(lost), 0.01) else 1.0


def mesh_covariance(model: StructureModel, theta: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """A mesh is too stiff, the more so in higher modes, and no amount of data shows by how much.

    Modes count by their share of the acceleration. `motion` is the velocities' second moment.
    """
    omega, shapes = model.core.modes(model.values(theta))
    modal = shapes.T @ model.core.mass
    power = np.sum(modal @ motion * modal, axis=1) * omega**2 * (omega * model.interval < np.pi)
    share = model.structure.mesh_error * (power @ omega**2) / power.sum() if power.any() else 0.0
    error = share * theta * model.structure.is_stiffness()[model.estimated]
    return np.outer(error, error)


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
    gradient = np.zeros((len(values), len(omega)))
    np.add.at(gradient, structure.springs.owners, (structure.springs.rows @ shapes) ** 2)
    twice = 2 * np.where(omega > 0, omega, np.inf)
    gradient = gradient[model.estimated] / twice
    sd = np.sqrt(np.sum(gradient * (covariance @ gradient), axis=0).clip(0))
    ratios = np.sum(shapes * (structure.damping(values) @ shapes), axis=0) / twice
    return omega / (2 * np.pi), sd / (2 * np.pi), ratios
