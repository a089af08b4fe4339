"""A structure with elements that yield, as the state-space model that the filter runs.

Plastic deformation acts on the elastic structure as a pair of opposed forces. So this is the linear
model with one more load for each element, and a large one is reduced with their static shapes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import linalg

from polyrate.structures.bouc_wen import plastic_flow
from polyrate.structures.model import StructureModel
from polyrate.structures.nonlinear import NonlinearModel, runge_kutta
from polyrate.structures.reduction import Scope
from polyrate.structures.structure import Load, Probe, Structure

# The most radians in a substep: of a mode that the sampling can show, whose frequency is then
# right to 0.1%, and of any motion at all, which then stays stable.
ACCURATE, STABLE = 0.6, 2.5
EXPONENT = 4.0  # midway between a smooth yield and a sharp one
SCOPE = Scope(tolerance=0.005, fastest=2.0)  # as a linear calibration ends on
MARGIN = 1.3  # on the frequencies, for stiffnesses that move


class HystereticModel(NonlinearModel):
    """Its own states are displacements, velocities and the elements' plastic deformations.

    It takes the arguments of `StructureModel`, and has its `u`, `v`, `basis` and `dofs`.

    Attributes:
        plastic: The state's slice of plastic deformations.
        exponents: Of each one's Bouc-Wen law, at least 1. The larger, the sharper the yield.
    """

    def __init__(
        self,
        structure: Structure,
        parameters: Sequence[str],
        sensors: dict[str, Probe],
        loads: dict[str, Load],
        interval: float,
        drifting: Sequence[str] = (),
        dofs: Sequence[str] | None = None,
        scope: Scope | None = None,
    ) -> None:
        assert structure.hysteresis
        self.structure, self.law, self.interval = structure, structure.hysteresis, interval
        self.names, self.start = structure.names, structure.start
        self.exponents = np.full(len(self.law.names), EXPONENT)
        self.estimated = np.array([self.names.index(name) for name in parameters], int)
        # No name that a study gives holds a line break.
        still = np.zeros(structure.size)
        pairs = {f"\n{e}": Load(row, still) for e, row in enumerate(self.law.rows)}
        every = loads | pairs
        self.linear = StructureModel(
            structure, parameters, sensors, every, interval, drifting, dofs, scope or SCOPE
        )
        self.basis, self.dofs = self.linear.basis, self.linear.dofs
        self.deformation = self.law.rows @ self.linear.expansion
        self.initial = np.zeros(2 * self.linear.core.size + len(pairs))
        self.lay_out(parameters, len(self.initial), list(sensors), list(loads), drifting)
        self.longest = self.longest_at(self.initial_state()[None])

    @property
    def u(self) -> slice:
        return slice(self.own.start, self.own.start + self.linear.core.size)

    @property
    def v(self) -> slice:
        return slice(self.u.stop, self.u.stop + self.linear.core.size)

    driven = v  # type: ignore[assignment]

    @property
    def plastic(self) -> slice:
        return slice(self.v.stop, self.own.stop)

    def longest_at(self, states: np.ndarray) -> float:
        values = self.values(states[-1])
        core, r = self.linear.core, self.linear.core.size
        resisting = self.linear.inverse_mass @ np.hstack(
            [core.stiffness(values), core.damping(values)]
        )
        rates = MARGIN * np.abs(linalg.eigvals(np.vstack([np.eye(r, 2 * r, r), -resisting])))
        shown = rates.max(where=rates < MARGIN * np.pi / self.interval, initial=rates.min())
        return min(ACCURATE / shown, STABLE / rates.max())

    def with_masses(self, factors: np.ndarray) -> Self:
        """With these factors on the linear model's `mass_parts`."""
        (mass,), (forces,) = self.linear.with_masses(factors[None])
        other = self.holding(self.start, self.estimated)
        other.linear = self.linear.with_core(replace(self.linear.core, mass=mass), forces)
        return other

    def substep(
        self, values: np.ndarray, own: np.ndarray, loads: np.ndarray, seconds: float
    ) -> np.ndarray:
        linear, core, r = self.linear, self.linear.core, self.linear.core.size
        stiffness, limit, hardening = self.law.properties(values)
        resisting = np.hstack([core.stiffness(values), core.damping(values)])
        start, plastic = own[: 2 * r], own[2 * r :]
        elastic = self.deformation @ start[:r] - plastic

        def flowed(motion: np.ndarray) -> np.ndarray:
            move = self.deformation @ (motion[:r] - start[:r])
            return plastic + plastic_flow(elastic, move, limit, self.exponents)

        def rates(motion: np.ndarray, applied: np.ndarray) -> np.ndarray:
            pushes = np.concatenate([applied, stiffness * (1 - hardening) * flowed(motion)])
            forces = linear.forces @ pushes - resisting @ motion
            return np.concatenate([motion[r:], linear.inverse_mass @ forces])

        end = runge_kutta(rates, start, loads, seconds)
        return np.concatenate([end, flowed(end)])

    def as_linear(self, state: np.ndarray) -> np.ndarray:
        """The linear model's state with the same motion. Takes one state or a row per step."""
        linear, values, count = self.linear, self.values(state), len(self.loads)
        stiffness, _, hardening = self.law.properties(values)
        same = np.zeros((*state.shape[:-1], linear.size))
        same[..., linear.theta], same[..., linear.bias] = (
            values[..., linear.estimated],
            state[..., self.bias],
        )
        same[..., linear.own] = state[..., self.u.start : self.v.stop]
        same[..., linear.load][..., :count] = state[..., self.load]
        same[..., linear.load][..., count:] = stiffness * (1 - hardening) * state[..., self.plastic]
        return same

    def measure(self, state: np.ndarray) -> np.ndarray:
        return self.linear.measure(self.as_linear(state))

    def elements(self, state: np.ndarray) -> np.ndarray:
        """Each element's deformation, its force, and the deformation that would be left at rest.

        Each has a row per row of `state`.
        """
        values, plastic = self.values(state), state[:, self.plastic]
        stiffness, _, hardening = self.law.properties(values)
        deformation = state[:, self.u] @ self.deformation.T
        force = stiffness * (deformation - (1 - hardening) * plastic)
        return np.array(
            [deformation, force, plastic @ self.at_rest(values[-1]) @ self.deformation.T]
        )

    def at_rest(self, values: np.ndarray) -> np.ndarray:
        """A row of displacements in equilibrium for each element's unit plastic deformation."""
        stiffness, _, hardening = self.law.properties(values)
        forces = self.deformation.T * stiffness * (1 - hardening)
        return np.linalg.solve(self.linear.core.stiffness(values), forces).T
