"""A user's functions as the kernels call them: compiled if they can be, and else in Python."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from polyrate.estimators.compiled.kernels.functions import Functions
from polyrate.estimators.compiled.lowering.user_code import compiled
from polyrate.structures.user_model import UserModel

CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


def obstacle(model: UserModel) -> str:
    """The place that keeps numba from compiling the model, or ''."""
    found = compiled(model.definition, model.places, model.readings)
    return found if isinstance(found, str) else ""


class Binding:
    """For one pass of the kernels. With no model, a blank."""

    def __init__(self, model: UserModel | None) -> None:
        self.model, self._interrupt = model, list[BaseException]()
        if model is None:
            self.functions = Functions(0, 0, *np.zeros((3, 0)))
            return
        states = len(model.states)
        self.given = np.zeros(sum(map(len, model.places[:2])) + len(model.loads))
        self.out = np.zeros(max(states, len(model.readings)))
        found = compiled(model.definition, model.places, model.readings)
        # The kernels get addresses alone, so what lies there is kept alive here.
        self._kept = (
            [self._callback(model.rates, states), self._callback(model.read, len(model.readings))]
            if isinstance(found, str)
            else [function.ctypes for function in found]
        )
        dynamics, sensors = (ctypes.cast(f, ctypes.c_void_p).value or 0 for f in self._kept)
        self.functions = Functions(dynamics, sensors, self.given, self.out, np.zeros(states))

    def _callback(self, function: Callable[[np.ndarray], Sequence[float]], count: int) -> Any:
        given, out, interrupt = self.given, self.out[:count], self._interrupt

        def callback(*_: int) -> int:
            try:
                with np.errstate(all="ignore"):
                    out[:] = function(given)
            except Exception:  # `explain` will meet it again
                return 1
            except BaseException as error:
                interrupt.append(error)
                return 1
            return 0

        return CALLBACK(callback)

    def explain(self) -> str:
        """After a pass that stopped: the fault in the functions' last call, if it had one."""
        if self._interrupt:
            raise self._interrupt[0]
        return self.model.fault(self.given) if self.model and np.isfinite(self.given).all() else ""
