"""The Bouc-Wen law, and the elements of a structure that follow it.

An element's force is k (d - (1 - hardening) p), for a deformation d of which p is plastic. With
z = (d - p) / yield_deformation, p takes the share |z|^n of any move that loads the element further,
and none of one that unloads it. That is the law with A = 1 and beta = gamma = 1/2.

A power never quite vanishes, so small cycles would slowly erase a permanent set. For a sharp yield,
n > 2, it is therefore cut off, which leaves a range that is wholly elastic.
"""

from dataclasses import dataclass, replace

import numpy as np

KINDS = "yield_deformation", "hardening"  # an element's parameters are named <kind>_<element>
TINY = 1e-12  # a yield deformation that a free filter has pushed below this counts as this


@dataclass(frozen=True)
class Hysteresis:
    """The last two have a row each for the stiffness, the yield deformation and the hardening."""

    names: list[str]  # each element's stiffness parameter, as it is named before any tie
    units: list[str]  # of the deformations
    rows: np.ndarray  # from the structure's coordinates to the deformations
    owners: np.ndarray  # each quantity's parameter
    sizes: np.ndarray  # each quantity, per unit of that

    def properties(self, values: np.ndarray) -> np.ndarray:
        """Stiffnesses, yield deformations and hardenings, for one set of values or a stack."""
        return np.moveaxis(values[..., self.owners] * self.sizes, -2, 0)

    def regrouped(self, owners: np.ndarray, sizes: np.ndarray) -> "Hysteresis":
        """With each parameter replaced by its entry in `owners`, times its entry in `sizes`."""
        return replace(self, owners=owners[self.owners], sizes=self.sizes * sizes[self.owners])


def plastic_flow(
    elastic: np.ndarray, move: np.ndarray, limit: np.ndarray, exponent: np.ndarray
) -> np.ndarray:
    """The plastic part of a move that starts from this elastic deformation.

    This is the midpoint rule, kept from overshooting the yield force, so a move of any length is
    stable: a friction damper's may be many times its yield deformation.
    """
    limit = np.copysign(np.maximum(limit, TINY), move)
    z, travel = elastic / limit, move / limit
    room = np.abs(1 - z)
    first = np.clip(travel * (1 - _power(z, exponent)), -room, room)
    return limit * (travel - np.clip(travel * (1 - _power(z + first / 2, exponent)), -room, room))


def _power(z: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """Of a z that loads, and else zero. It is z^n for n = 1 and 2, and a blend of those between.

    Beyond, it is the parabola with the same value and slope at z = 1, which ends at 1 - 2 / n.
    """
    z = np.clip(1 - np.maximum(exponent / 2, 1) * (1 - z), 0, 2)
    return z * (1 - (np.minimum(exponent, 2) - 1) * (1 - z))
