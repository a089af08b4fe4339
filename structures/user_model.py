"""A user's own model, as the state-space model that the filter runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polyrate.schemas.errors import InputError
from polyrate.structures.definition import Definition, located
from polyrate.structures.nonlinear import NonlinearModel, runge_kutta

ACCURATE = 0.4  # the most radians of the fastest motion in a substep
MOST_SUBSTEPS = 1000  # in the fastest sampling interval


class UserModel(NonlinearModel):
    """`sensors` and `outputs` give the model's reading for each of the study's, and `loads` its
    input.

    Attributes:
        states: The names of `state[own]`.
    """

    def __init__(
        self,
        definition: Definition,
        parameters: Sequence[str],
        sensors: dict[str, str],
        outputs: Sequence[str],
        loads: dict[str, str],
        interval: float,
        drifting: Sequence[str] = (),
    ) -> None:
        self.definition, self.interval = definition, interval
        self.states, self.names = list(definition.states), list(definition.parameters)
        self.start = np.array(list(definition.parameters.values()), float)
        self.initial = np.array(list(definition.states.values()), float)
        self.estimated = np.array([self.names.index(name) for name in parameters], int)
        self.lay_out(parameters, len(self.states), list(sensors), list(loads), drifting)
        self.readings = (*sensors.values(), *outputs)
        # The functions' arguments, as places among the states, the loads and the parameters.
        first, second = len(self.states), len(self.states) + len(loads)
        self.places = (
            tuple(range(first)),
            tuple(range(second, second + len(self.names))),
            tuple(first + list(loads.values()).index(name) for name in definition.inputs),
        )
        self._types = definition.argument_types()
        self.longest = interval
        self._check()
        self.longest = self.longest_at(self.initial_state()[None])

    @property
    def driven(self) -> slice:  # type: ignore[override]
        return self.own

    def rates(self, given: np.ndarray) -> Sequence[float]:
        """From the states, the loads and the parameters in one vector, as `read` is."""
        return self.definition.dynamics(*self._arguments(given))

    def read(self, given: np.ndarray) -> Sequence[float]:
        arguments = self._arguments(given)
        return [self.definition.sensors[name](*arguments) for name in self.readings]

    def _arguments(self, given: np.ndarray) -> list[tuple]:
        values = list(given)
        return [
            kind._make([values[i] for i in places])
            for kind, places in zip(self._types, self.places, strict=True)
        ]

    def _given(self, state: np.ndarray) -> np.ndarray:
        return np.concatenate([state[self.own], self.applied @ state, self.values(state)])

    def substep(
        self, values: np.ndarray, own: np.ndarray, loads: np.ndarray, seconds: float
    ) -> np.ndarray:
        def rates(x: np.ndarray, applied: np.ndarray) -> np.ndarray:
            return np.array(self.rates(np.concatenate([x, applied, values])), float)

        return runge_kutta(rates, own, loads, seconds)

    def measure(self, state: np.ndarray) -> np.ndarray:
        readings = [self.read(self._given(row)) for row in np.atleast_2d(state)]
        own = np.reshape(readings, (*state.shape[:-1], -1))[..., : len(self.sensors)]
        return own + state @ self.biases(self.sensors).T

    def longest_at(self, states: np.ndarray) -> float:
        speeds, count = [], len(self.states)
        for given in map(self._given, states):
            steps = 1e-6 * (np.abs(given[:count]) + np.ptp(states[:, self.own], axis=0) + 1e-3)
            nudged = given + steps[:, None] * np.eye(count, len(given))
            with np.errstate(all="ignore"):
                rates = np.array([self.rates(row) for row in [given, *nudged]], float)
            slopes = np.nan_to_num((rates[1:] - rates[0]) / steps[:, None], posinf=0, neginf=0)
            speeds.append(np.abs(np.linalg.eigvals(slopes)).max())
        # A law with a jump, such as dry friction, has no slope at the few states that lie on it.
        substeps = np.quantile(speeds, 0.9, method="lower") * self.interval / ACCURATE
        return self.interval / np.clip(np.ceil(substeps), 1, MOST_SUBSTEPS)

    def _check(self) -> None:
        """Calls every function once, at the start."""
        own, arguments = self.definition, self._arguments(self._given(self.initial_state()))
        calls: list[tuple] = [(own.sensors[name], ()) for name in self.readings]
        for function, shape in [(own.dynamics, (len(self.states),)), *calls]:
            try:
                with np.errstate(all="ignore"):
                    result = function(*arguments)
            except Exception as error:
                raise InputError(located(error, own.file)) from None
            if not _is_real(result, shape):
                line = getattr(getattr(function, "__code__", None), "co_firstlineno", None)
                rule = f"a rate for each state, in the order {', '.join(self.states)}"
                raise InputError(
                    f"{own.file}{f', line {line}' if line else ''}: this function returns "
                    f"{result!r:.60}. It must return {rule if shape else 'one number'}."
                )

    def fault(self, given: np.ndarray) -> str:
        """Why the functions give no numbers here, if so. Raises InputError for a mistake in them,
        as opposed to arithmetic that fails for these values."""
        try:
            with np.errstate(all="raise", under="ignore"):
                results = np.concatenate([self.rates(given), self.read(given)])
            text = "" if np.isfinite(results).all() else f"{self.definition.file} gives NaN."
        except (ArithmeticError, ValueError) as error:
            text = located(error, self.definition.file)
        except Exception as error:
            raise InputError(located(error, self.definition.file)) from None
        values = [f"{n} = {x:.4g}" for a in self._arguments(given) for n, x in a._asdict().items()]  # type: ignore[attr-defined]
        return text and f"{text}\nIt had {', '.join(values)}."


def _is_real(result: Any, shape: tuple[int, ...]) -> bool:
    try:
        return np.shape(result) == shape and np.asarray(result).dtype.kind in "biuf"
    except ValueError:  # of unequal lengths
        return False
