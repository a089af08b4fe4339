"""Floors that sway on the storeys below them."""

import numpy as np

from polyrate.schemas.structure import ShearFrame
from polyrate.structures.structure import Elements, Load, Structure, numbered


def shear_frame(spec: ShearFrame) -> Structure:
    n, dashpots = len(spec.mass), spec.dashpots or []
    drift = np.eye(n) - np.eye(n, k=-1)
    return Structure(
        dofs=[str(floor) for floor in range(1, n + 1)],
        mass=np.diag(spec.mass),
        names=numbered("k", spec.stiffness) + numbered("c", dashpots),
        start=np.array([*spec.stiffness, *dashpots]),
        springs=Elements(drift, np.arange(n)),
        dashpots=Elements(drift, n + np.arange(n)) if dashpots else Elements.none(n),
        ground={"x": Load(force=-np.array(spec.mass), base=np.ones(n), shakes=True)},
    )
